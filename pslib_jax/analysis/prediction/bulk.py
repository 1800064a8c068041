"""Cumulative hazards of very many subjects, in single precision and in pieces that fit the cache.

The work is an exponential for each subject, interval and draw. Centred covariates keep the rounding
near 1e-6 of the hazard, a thousandth of the Monte Carlo error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.predictor import MOST_TERMS, centred, path_width
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.rates import SAFE_EXPONENT, exponential
from pslib_jax.model.curves.hazards import to_survival
from pslib_jax.model.curves.intervals import exposure
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard

LEAST_WORK = 2e8  # subjects x intervals x draws
SUBJECTS, COLUMNS, ELEMENTS = 64, 1200, 2**22  # at once: subjects, intervals x draws, results


def suits(query: Query, quantity: str) -> bool:
    return (
        quantity in ("survival", "cumulative_hazard")
        and len(query.rows) * len(query.fit.mean) * query.num_draws > LEAST_WORK
        and path_width(query.fit) <= MOST_TERMS
        and (query.frailty is None or bool((query.enrolled >= query.alive).all()))
    )


def curves(query: Query, quantity: str) -> Callable[[np.ndarray], Callable[..., np.ndarray]]:
    """From positions among the subjects to their curve, as a function of times."""
    columns, paths = centred(query.fit, query.rows, query.draws)
    typical = paths[:, 0].mean(axis=1)  # goes with the exposure, in double precision
    paths[:, 0] -= typical[:, None]
    unsafe = np.abs(paths).max(axis=(0, 2)) @ np.abs(columns.changing) > SAFE_EXPONENT
    unsafe |= np.abs(typical).max() > SAFE_EXPONENT / 3
    columns = Columns.from_design(np.where(unsafe, 0, columns.changing).T.astype(np.float32, "C"))
    power, scale = exponential()
    paths *= scale
    batches = split(query.num_draws, len(typical), COLUMNS)
    tiles = [paths[..., it].swapaxes(0, 1).astype(np.float32, "C") for it in batches]  # (P, J, k)

    def curve(at: np.ndarray, times: np.ndarray) -> np.ndarray:
        if unsafe[at].any():
            return np.asarray(getattr(query.hazards(at), quantity)(times))
        spent = exposure(query.alive[at], times[:, None, None] + query.zero[at], query.fit.edges)
        needed = np.flatnonzero(spent.any(axis=(0, 2)))
        used = slice(needed[0], needed[-1] + 1) if len(needed) else slice(1)
        spent = (spent.transpose(2, 0, 1) * np.exp(typical))[..., used].astype(np.float32, "C")
        rows = columns.of_rows(at)
        total = np.empty((len(at), len(times), query.num_draws), np.float32)
        for batch, tile in zip(batches, tiles, strict=True):
            # Each pair of an interval and a draw counts as a draw, which makes one large product.
            pairs = tile[:, used].reshape(len(tile), -1)
            rates = np.asarray(log_hazard(rows, Coefficients(pairs, pairs[:0], pairs[:0])))
            power(rates, out=rates)
            np.matmul(spent, rates.reshape(len(at), spent.shape[2], -1), out=total[..., batch])
        total = total.transpose(1, 0, 2)
        if query.frailty is not None:
            total = query.frailty(query.group[at]).cumulative_hazard(total)
        return to_survival(total) if quantity == "survival" else total

    return lambda at: partial(curve, at)
