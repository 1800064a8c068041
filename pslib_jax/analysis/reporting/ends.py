"""The ends of the credible intervals for coefficients, and for their averages over time.

They come from the fit's pulled draws if it has any (see `controls.py`), and else from its paths.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from pslib_jax.analysis.prediction.bands import check_probability, credible_interval
from pslib_jax.analysis.record import NORMAL_SCORES, FitRecord
from pslib_jax.analysis.reporting.controls import controlled_ends


class Ends(NamedTuple):
    """Each is (2, ...), the lower end first."""

    values: np.ndarray
    errors: np.ndarray  # the Monte Carlo errors; NaN without pulled draws


class _Quantities(NamedTuple):
    """N quantities: n for each of some coefficients, but only one for a constant coefficient.

    So the ends of a constant effect are exactly alike in every interval and period.
    """

    columns: range
    is_constant: np.ndarray  # (columns,)
    shares: np.ndarray | None  # (columns, n, J). Without them, the quantities are the intervals.

    def gather(self, by_interval: np.ndarray) -> np.ndarray:
        """(N, ...) from an array (p, J, ...)."""
        parts = []
        for place, values in enumerate(by_interval[self.columns.start :]):
            if self.is_constant[place]:
                parts.append(values[:1])
            elif self.shares is None:
                parts.append(values)
            else:
                parts.append(self.shares[place].astype(values.dtype) @ values)
        return np.concatenate(parts)

    def places(self, count: int) -> np.ndarray:
        """(columns, n): where each coefficient's quantities lie among the N."""
        own = np.where(self.is_constant[:, None], 0, np.arange(count))
        sizes = own[:, -1] + 1
        return own + (sizes.cumsum() - sizes)[:, None]


_kept: WeakKeyDictionary[FitRecord, dict[float, Ends]] = WeakKeyDictionary()


def path_ends(fit: FitRecord, level: float) -> Ends:
    """(2, J, p) for each coefficient in each interval. They are shared, so do not write to them."""
    check_probability(level, "level")
    known = _kept.setdefault(fit, {})
    if level not in known:
        known[level] = Ends(*(it.mT for it in _ends(fit, level, range(len(fit.names)), None)))
    return known[level]


def average_ends(fit: FitRecord, level: float, shares: np.ndarray) -> Ends:
    """(2, p - 1, n) for n averages of each effect, given the intervals' shares (p - 1, n, J)."""
    check_probability(level, "level")
    if not len(shares):
        return Ends(*np.empty((2, 2, *shares.shape[:2])))
    return _ends(fit, level, range(1, len(fit.names)), shares)


def combination_ends(fit: FitRecord, level: float, weights: np.ndarray) -> np.ndarray:
    """(2, N) for N sums over the intervals and the coefficients, given their weights (N, J, p)."""
    check_probability(level, "level")
    if (pulled := fit._pulled) is None:
        return drawn_ends(fit, np.tensordot(weights, fit.paths, ((1, 2), (1, 2))), level)
    in_units = weights.mT * np.asarray(pulled.units)[:, None]  # (N, p, J)
    units = np.abs(in_units).sum(axis=(1, 2))
    shares = (in_units / units[:, None, None]).astype(pulled.deviations.dtype)
    values, directions, fields = (
        np.tensordot(shares, np.asarray(it), 2)
        for it in (pulled.deviations, pulled.directions, pulled.fields)
    )
    ends, _ = controlled_ends(pulled, values, directions, fields, float(ndtri((1 + level) / 2)))
    return np.asarray(np.tensordot(weights.mT, np.asarray(pulled.centre), 2) + units * ends)


def _ends(fit: FitRecord, level: float, columns: range, shares: np.ndarray | None) -> Ends:
    quantities = _Quantities(columns, _is_constant(fit.paths)[columns], shares)
    places = quantities.places(len(fit.mean) if shares is None else shares.shape[1])
    score = float(ndtri((1 + level) / 2))
    if (pulled := fit._pulled) is not None:
        centre, values, directions, fields = (
            quantities.gather(np.asarray(it))
            for it in (pulled.centre, pulled.deviations, pulled.directions, pulled.fields)
        )
        ends, errors = controlled_ends(pulled, values, directions, fields, score)
        units = np.asarray(pulled.units)[columns, None]
        return Ends(centre[places] + units * ends[:, places], units * errors[:, places])

    ends = drawn_ends(fit, quantities.gather(fit.paths.T), level)[:, places]
    if fit._quantiles is not None and score <= NORMAL_SCORES[-1]:
        tabulated = _tabulated(quantities.gather(fit._quantiles.T), score)[:, places]
        is_tabulated = quantities.is_constant | (shares is None)
        ends = np.where(is_tabulated[:, None], tabulated, ends)
    return Ends(ends, np.full_like(ends, np.nan))


def drawn_ends(fit: FitRecord, draws: np.ndarray, level: float) -> np.ndarray:
    """(2, N) from (N, K). Robust draws are Gaussian, so their sd gives steadier ends."""
    if not fit._study.schema.robust:
        return credible_interval(draws, level)
    reach = ndtri((1 + level) / 2) * draws.std(axis=-1)
    return np.asarray(draws.mean(axis=-1) + np.stack([-reach, reach]))


def _is_constant(paths: np.ndarray) -> np.ndarray:
    """(p,) whether each coefficient is the same in all intervals, in every draw."""
    found = (paths[0] == paths[0, 0]).all(axis=0)  # one draw rules most out
    if found.any():
        found &= (paths == paths[:, :1]).all(axis=0).all(axis=0)
    return found


def _tabulated(table: np.ndarray, score: float) -> np.ndarray:
    """(2, N) from quantiles (N, `NORMAL_SCORES`), which a fit of format 2 may hold."""
    weights = [np.interp([-score, score], NORMAL_SCORES, it) for it in np.eye(len(NORMAL_SCORES))]
    return np.einsum("qe,nq->en", weights, table)
