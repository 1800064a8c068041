"""A sample of each risk set in place of all its rows, for large studies.

A particle's deviation d multiplies a row's hazard in an interval by exp(y), with y linear in d.
Under the Gaussian fit y is N(0, 2h), and the quadratic that is closest to exp(y) is

    exp(h) (1 - h + y + y^2 / 2).

Summed over all rows, that quadratic needs only the moments that the Gaussian fit already has. Only
the remainder needs rows, and its sum is estimated from a sample, each row weighted by one over its
chance of being picked. This is the difference estimator of survey sampling, as Quiroz, Kohn,
Villani and Tran (2019, JASA 114) use it for likelihoods.

A row's chance follows the remainder's size, about r h^(3/2) for an expected hazard r. Rare levels,
outliers and heavy weights are therefore always in. The sample grows until the error that it makes
in a log weight is small.
"""

from typing import NamedTuple

import jax
import numpy as np

from pslib_jax.inference.dense.draws import Target, draw_noise
from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.transport import transport
from pslib_jax.model.likelihood import CentredLikelihood, event_term, span_cells
from pslib_jax.model.passes.cells import Cells
from pslib_jax.model.passes.expectations import Moments, Tile, expected_tile, interval_moments
from pslib_jax.model.predictor import Coefficients, log_hazard
from pslib_jax.model.risk import RiskSets, at_risk, exposure
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import (
    Array,
    Index,
    Key,
    compiled_unless_numpy,
    fold_in,
    namespace,
    set_at,
    stack_over,
    to_host,
    true_places,
    uniform,
)

MAX_ERROR = 0.04  # the sd of a log weight's error, which bounds a mean's in posterior sds
_FIRST_SIZE = 1024  # rows wanted from each interval
_MARGIN = 1.4  # on the growth in size that the last error calls for
_LARGEST_SHARE = 0.5  # of all the rows at risk; a larger sample would save nothing
_HIGHER_POWERS = 3  # allows for the remainder's terms beyond the cubic, where h is not small
_TILE = 256
_PROBES = 128  # particles that measure the error


class _Sampled(NamedTuple):
    """The rows of a sample's tiles. Each field is (tiles, T)."""

    expected: Array  # r
    half_variances: Array  # h
    chances: Array


def _all_rows(gaussian: DenseGaussian) -> Moments:
    assert gaussian.survived is not None
    return gaussian.survived


def _chances(gaussian: DenseGaussian, tile: Tile, size: Array | float) -> Array:
    """(intervals, T): chances that pick about `size` rows from each interval."""
    xp, (total, _, second) = namespace(tile.rates), _all_rows(gaussian)
    total, second = total[tile.active], second[tile.active]
    # The sum of r h is known from the moments, and gives roughly that of r h^(3/2).
    sum_r_h = xp.abs(xp.einsum("jpq,jpq->j", second, gaussian.marginals.cov[tile.active])) / 2
    per_unit = xp.nan_to_num(size * xp.sqrt(total) / sum_r_h**1.5).astype(tile.rates.dtype)
    half = xp.maximum(tile.half_variances, 0)
    remainder = tile.rates * half * xp.sqrt(half) * (1 + _HIGHER_POWERS * half)
    return xp.minimum(per_unit[:, None] * remainder, 1)


@compiled_unless_numpy()
def _pick(
    key: Key, sets: RiskSets, gaussian: DenseGaussian, size: Array | float
) -> tuple[Array, Array]:
    """Whether each row is picked in each interval (tiles, J, T), and each interval's count."""
    xp, (count, tile_size) = namespace(sets.widths), sets.rows.weight.shape
    at, starts = (
        expected_tile(sets, gaussian.marginals),
        uniform(key, at_risk(sets).shape, "float32"),
    )

    def of_tile(index: Index) -> tuple[Array, Array]:
        tile = at(index)
        # Systematic sampling: a row is picked where the running sum passes a whole number.
        start = starts[index, tile.active, None].astype(tile.rates.dtype)
        passed = xp.floor(start + xp.cumsum(_chances(gaussian, tile, size), axis=1))
        is_picked = xp.diff(passed, axis=1, prepend=0 * start) > 0
        picks = set_at(xp.zeros((sets.num_intervals, tile_size), bool), tile.active, is_picked)
        return picks, picks.sum(axis=1, dtype=np.int32)

    picked, counts = stack_over(of_tile, xp.arange(count))
    return picked, counts.sum(axis=0)


def _as_risk_sets(sets: RiskSets, picked: Array, tiles_each: int) -> RiskSets:
    """The picked rows, in `tiles_each` tiles for each interval. Each is at risk only there."""
    xp, count = namespace(picked), sets.num_intervals
    places = stack_over(lambda j: true_places(picked[:, j], tiles_each * _TILE), xp.arange(count))
    places = places.reshape(-1, _TILE)
    tile, position = xp.divmod(xp.maximum(places, 0), picked.shape[2])
    rows = jax.tree.map(lambda array: xp.moveaxis(array[tile, ..., position], 1, -1), sets.rows)
    interval = xp.repeat(xp.arange(count, dtype=np.int32), tiles_each)[:, None]
    times = xp.where(places >= 0, exposure(rows, interval, sets.widths[interval]), 0)
    only = xp.broadcast_to(interval, places.shape)
    rows = rows._replace(first=only, last=only, first_exposure=times, last_exposure=times)
    return sets._replace(rows=rows, reach=xp.concatenate([interval, interval], axis=1))


def _describe(sample: RiskSets, gaussian: DenseGaussian, size: Array | float) -> _Sampled:
    xp, at = namespace(sample.widths), expected_tile(sample, gaussian.marginals)

    def of_tile(index: Index) -> _Sampled:
        tile = at(index)
        half = xp.where(tile.rates > 0, tile.half_variances, 0)
        by_interval = tile.rates, half, _chances(gaussian, tile, size)
        return _Sampled(*(values.sum(axis=0) for values in by_interval))  # all but one are 0

    return stack_over(of_tile, xp.arange(len(sample.reach)))


def _error(cells: Cells, rows: _Sampled, probes: Array) -> Array:
    """The sd of the sampled sum of remainders, averaged over some deviations (J, P, K)."""
    xp = namespace(probes)
    coefficients = Coefficients.from_paths(probes, cells.columns)

    def variance_of_tile(index: Index) -> Array:
        columns = jax.tree.map(lambda kind: kind[index], cells.columns)
        half = rows.half_variances[index].astype(probes.dtype)[:, None]
        chance = rows.chances[index].astype(probes.dtype)[:, None]
        y = log_hazard(columns, coefficients.in_intervals(cells.start[index]))
        remainder = xp.exp(y) - xp.exp(half) * (1 - half + y + y**2 / 2)
        weighted = xp.where((chance > 0) & (chance < 1), cells.rates[index].T * remainder, 0)
        return ((1 - chance) * weighted**2).sum(axis=0).mean()

    return xp.sqrt(stack_over(variance_of_tile, xp.arange(len(cells.rates))).sum())


@compiled_unless_numpy("tiles_each")
def _sampled_target(
    key: Key,
    data: SurvivalData,
    gaussian: DenseGaussian,
    proposal: Proposal,
    picked: Array,
    size: Array | float,
    tiles_each: int,
) -> tuple[CentredLikelihood, Array]:
    """The likelihood that visits only the picked rows, and its error."""
    xp, sets, dtype = namespace(picked), data.survived, proposal.mean.dtype
    sample, (centre, cov) = _as_risk_sets(sets, picked, tiles_each), gaussian.marginals
    rows = _describe(sample, gaussian, size)
    weights = 1 / xp.where(rows.chances > 0, rows.chances, xp.inf)
    rates = (weights * rows.expected * xp.exp(-rows.half_variances)).astype(dtype)[:, None]
    columns = sample.rows.columns.with_precision(dtype)
    cells = Cells(columns, rates, sample.reach[:, 0], (rates > 0).any(axis=2))

    # The sample gives its rows' whole hazard, so the quadratic is left to stand for the others.
    sampled = interval_moments(sample, gaussian.marginals, weights)
    total, first, second = jax.tree.map(xp.subtract, _all_rows(gaussian), sampled)
    hazard = rates.sum(dtype=centre.dtype) + total.sum() - (second * cov).sum() / 2
    likelihood = CentredLikelihood(
        constant=event_term(sets, centre) - hazard,
        slope=(sets.event_sums - first).astype(dtype),
        curvature=second.astype(dtype),
        survived=cells,
        spans=span_cells(data, centre, dtype),
    )
    probes = transport(proposal, draw_noise(key, proposal, _PROBES))[0].deviations
    return likelihood, _error(cells, rows, probes)


def sampled_target(
    key: Key, data: SurvivalData, gaussian: DenseGaussian, proposal: Proposal, visits: int
) -> tuple[Target, float] | None:
    """The target from a sample, and its error; or None if the sample would be too large.

    The host decides on the sample's size, so this cannot run under `jit`. The data have no frailty.

    Args:
        visits: the rows at risk, summed over the intervals.
    """
    size, attempt, most = float(_FIRST_SIZE), 1, _LARGEST_SHARE * visits
    while size * data.num_intervals < most:
        picked, on_device = _pick(fold_in(key, attempt), data.survived, gaussian, size)
        counts = to_host(on_device)
        if not 0 < counts.sum() < most:
            break
        tiles_each = -(-int(counts.max()) // _TILE)
        likelihood, found = _sampled_target(
            fold_in(key, 0), data, gaussian, proposal, picked, size, tiles_each
        )
        if (error := float(to_host(found))) <= MAX_ERROR:
            return Target(data, proposal, likelihood), error
        size, attempt = size * _MARGIN * (error / MAX_ERROR) ** 2, attempt + 1
    return None
