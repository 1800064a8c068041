"""A sample of each risk set, for the time survived.

A particle's deviation d multiplies a row's hazard in an interval by exp(y), with y linear in d.
Under the Gaussian fit y is N(0, 2h), and the quadratic that is closest to exp(y) is

    exp(h) (1 - h + y + y^2 / 2).

Summed over all rows, that quadratic needs only the moments that the Gaussian fit already has. For
an expected hazard r, the remainder has a variance of about (4 / 3) r^2 h^3.

Under an excess hazard, h stays large late in follow-up, but most of y is then common to the rows.
So the y of a *level* row m is taken out exactly, and only the rest is expanded. For the covariance
V of d, and with the row's own part z = x - m,

    exp(y - h) = exp(m' d - m' V m / 2) exp(z' (d - V m) - z' V z / 2).

The last factor has the form of the first expansion, to which all this comes if m is 0.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from pslib_jax.inference.dense.samples.picks import (
    TILE,
    Population,
    chances,
    gathered,
    inverse_chances,
    systematic,
    variance_of_sum,
)
from pslib_jax.model.likelihood import CentredLikelihood, Unsampled, event_term
from pslib_jax.model.passes.cells import Cells
from pslib_jax.model.passes.expectations import expected_tile, precise_moments, quick_precision
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard
from pslib_jax.model.risk import RiskSets, exposure
from pslib_jax.smc.arrays import (
    Array,
    Index,
    Key,
    in_place,
    namespace,
    set_at,
    stack_over,
    true_places,
    uniform,
)


class Sample(NamedTuple):
    """S rows for each interval, with padding. Each array is (J, S)."""

    sets: RiskSets  # a tile for each interval, whose rows are at risk only there
    at_centre: Array  # the hazards r exp(-h)
    half_variances: Array  # h
    chances: Array


def pick_cells(key: Key, population: Population, densities: Array) -> tuple[Array, Array]:
    """Which rows are picked in each interval, as bits (tiles, J, T / 8), and how many (J,)."""
    sets, marginals, *_ = population
    xp, (count, tile_size) = namespace(sets.widths), sets.rows.weight.shape
    at = expected_tile(sets, marginals, quick_precision(sets))
    starts = uniform(key, (count, sets.num_intervals), "float32")

    def of_tile(index: Index) -> tuple[Array, Array]:
        tile = at(index)
        chance = chances(densities[tile.active, None], tile.rates, tile.half_variances)
        blank = xp.zeros((sets.num_intervals, tile_size), bool)
        picks = set_at(blank, tile.active, systematic(chance, starts[index, tile.active]))
        bits = xp.packbits(picks, axis=1)
        return bits, xp.bitwise_count(bits).sum(axis=1, dtype=np.int32)

    picked, counts = stack_over(of_tile, xp.arange(count))
    return picked, counts.sum(axis=0)


def _as_risk_sets(sets: RiskSets, picked: Array, size: int) -> RiskSets:
    xp, intervals = namespace(picked), namespace(picked).arange(sets.num_intervals, dtype=np.int32)

    def places_in(interval: Index) -> Array:
        picks = xp.unpackbits(picked[:, interval], axis=1, count=sets.rows.weight.shape[1])
        return true_places(picks > 0, size)

    places = stack_over(places_in, intervals)
    rows, only = gathered(sets.rows, places), xp.broadcast_to(intervals[:, None], places.shape)
    times = xp.where(places >= 0, exposure(rows, only, sets.widths[:, None]), 0)
    rows = rows._replace(first=only, last=only, first_exposure=times, last_exposure=times)
    return sets._replace(rows=rows, reach=only[:, :2], products=None)


def sample_of(population: Population, picked: Array, densities: Array, size: int) -> Sample:
    """The picked rows. `size` is S, a multiple of `TILE`."""
    xp, sets = namespace(picked), _as_risk_sets(population.sets, picked, size)
    at = expected_tile(sets, population.marginals)

    def of_tile(index: Index) -> tuple[Array, Array]:
        tile = at(index)  # all its intervals but one have no hazard
        half = xp.where(tile.rates > 0, tile.half_variances, 0)
        return tile.rates.sum(axis=0), half.sum(axis=0)

    rates, half = stack_over(of_tile, xp.arange(sets.num_intervals))
    return Sample(sets, rates * xp.exp(-half), half, chances(densities[:, None], rates, half))


def _as_cells(sample: Sample, dtype: DTypeLike) -> Cells:
    xp, (count, size) = namespace(sample.chances), sample.chances.shape

    def cut(array: Array) -> Array:
        """From (J, m, S) to (tiles, m, TILE)."""
        parts = array.reshape(count, array.shape[1], size // TILE, TILE).swapaxes(1, 2)
        return parts.reshape(count * size // TILE, array.shape[1], TILE)

    # In a single interval a constant column is like any other, and saves no exponential.
    changing, constant, indexed = sample.sets.rows.columns.with_precision(dtype)
    columns = Columns(xp.concatenate([changing, constant], axis=1), constant[:, :0], indexed)
    rates = cut((sample.at_centre * inverse_chances(sample.chances)).astype(dtype)[:, None])
    starts = xp.repeat(xp.arange(count, dtype=np.int32), size // TILE)
    return Cells(Columns(*map(cut, columns)), rates, starts, xp.any(rates > 0, axis=2))


def _of_level(population: Population) -> tuple[Array, Array]:
    """V m (J, P), and m' V m / 2 (J,)."""
    level = population.level
    shift = namespace(level).einsum("jpq,jq->jp", population.marginals.cov, level)
    return shift, (shift * level).sum(axis=1) / 2


def sampled_likelihood(
    population: Population, sample: Sample, dtype: DTypeLike
) -> CentredLikelihood:
    """The event term less the hazard survived, for particles of this type."""
    xp, (sets, marginals, moments, level) = namespace(sample.chances), population
    # The sample gives its rows' whole hazard, so the quadratic is left to stand for the others.
    sampled = precise_moments(sample.sets, marginals, inverse_chances(sample.chances))
    total, first, second = population.about_level(jax.tree.map(xp.subtract, moments, sampled))
    shift, half_variance = _of_level(population)
    pull, factor = xp.einsum("jpq,jq->jp", second, shift), xp.exp(-half_variance)
    constant = total - ((first - pull / 2) * shift).sum(axis=1)
    constant -= (second * marginals.cov).sum(axis=(1, 2)) / 2
    unsampled = Unsampled(
        level, factor * constant, factor[:, None] * (first - pull), factor[:, None, None] * second
    )
    cells = _as_cells(sample, dtype)
    hazard = cells.rates.sum(dtype=total.dtype) + unsampled.constant.sum()
    return CentredLikelihood(
        constant=event_term(sets, marginals.mean) - hazard,
        hazard=hazard,
        slope=sets.event_sums.astype(dtype),
        curvature=None,
        unsampled=Unsampled(*(it.astype(dtype) for it in unsampled)),
        survived=cells,
        spans=None,
    )


def variance_of_cells(population: Population, sample: Sample, probes: Array) -> Array:
    """The variance of the sampled sum of remainders, averaged over some deviations (J, P, K)."""
    xp, dtype = namespace(probes), probes.dtype
    coefficients = Coefficients.from_paths(probes, sample.sets.rows.columns)
    shifts, of_levels = (it.astype(dtype) for it in _of_level(population))
    common = xp.einsum("jp,jpk->jk", population.level.astype(dtype), probes)

    def of_interval(index: Index) -> Array:
        columns = sample.sets.rows.tile(index).columns.with_precision(dtype)
        half = sample.half_variances[index].astype(dtype)[:, None]
        y = log_hazard(columns, coefficients.in_intervals(index))
        remainders = xp.exp(y)
        shift = Coefficients.from_paths(shifts[index][None, :, None], columns).in_intervals(0)
        tilt = log_hazard(columns, shift) - 2 * of_levels[index]  # z' V m
        y -= common[index][None]
        quadratic = in_place("square", in_place("add", y, 1 - tilt))  # twice 1 - h + y + y^2 / 2
        quadratic += 1 - 2 * (half - of_levels[index] - tilt)
        quadratic *= xp.exp(common[index] - of_levels[index])[None]
        remainders -= in_place("multiply", quadratic, xp.exp(half) / 2)
        remainders *= sample.at_centre[index].astype(dtype)[:, None]
        return variance_of_sum(sample.chances[index], remainders)

    return stack_over(of_interval, xp.arange(len(sample.chances))).sum()
