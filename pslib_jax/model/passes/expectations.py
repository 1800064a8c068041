"""Passes over the rows that sum their expected hazards, when the path is Gaussian.

Let x be all of a row's columns, and let interval j's coefficients be N(m_j, V_j). The row's hazard
there is log-normal, so its expected cumulative hazard is

    r_ij = t_ij exp(x' m_j + x' V_j x / 2).

The sums of r, r x and r x x' over the rows give the expected log-likelihood with its gradient and
Hessian. `products.py` has the products of the changing and constant columns. A product with an
indexed column is 0 except at the row's own level.

Nearly all the work is in x' V x and in the sum of r x x', and neither needs many digits: they enter
a log-likelihood only in the sum of V times that sum, which is about the number of unknowns. So a
large pass tries them in float32. The log hazards and the sums of r and r x, which grow with the
study, keep the rows' precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from pslib_jax.model.passes import sparse
from pslib_jax.model.passes.products import Forms, Products
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard
from pslib_jax.model.risk import RiskSets, SparseProducts, in_use, tile_exposures
from pslib_jax.smc.arrays import (
    Array,
    Index,
    add_at,
    add_by_segment,
    add_outer_by_segment,
    compiled_unless_numpy,
    in_place,
    known_true,
    namespace,
    pair_places,
    pair_products,
    products_by_segment,
    quickest_precision,
    stack_over,
    sum_where,
)

_MAX_HALF_VARIANCE = 20.0  # keeps a very diffuse Gaussian from overflowing
_PRIOR_EVENTS = 0.5  # keeps a crude rate above 0
_TINY = 1e-30  # keeps the derivative of a root finite
QUICK_FROM = 2**21  # products of a row's columns, over all rows; a smaller pass has little to gain
MAX_ROUNDING = 0.01  # the largest change in a draw's log-likelihood, from the work in float32
_GROWTH = 64  # of the rounding along a tile whose terms are nearly all the same, the worst case


class Marginals(NamedTuple):
    """The Gaussian of each interval's coefficients."""

    mean: Array  # (J, P)
    cov: Array  # (J, P, P)


class Moments(NamedTuple):
    """For each interval, the sums over its rows.

    The products of two constant columns are shared out among the intervals in proportion to
    `total`. A constant coefficient sees only their sum.
    """

    total: Array  # (J,), of r
    first: Array  # (J, P), of r x
    second: Array  # (J, P, P), of r x x'


class RowHazards(NamedTuple):
    """Each row's cumulative hazard H, as arrays (tiles, T)."""

    mean: Array
    spread: Array  # the sum over intervals of r times the sd of its log


class Tile(NamedTuple):
    """A tile under the Gaussian."""

    active: slice  # the intervals in which it may be at risk
    columns: Columns
    products: Products
    rates: Array  # (active, T)
    half_variances: Array  # (active, T), x' V x / 2


def with_ones(columns: Columns) -> Array:
    """(1 + p + q, T): a row of ones, and the dense columns."""
    xp, (changing, constant, _) = namespace(columns), columns
    return xp.concatenate([xp.ones_like(changing[:1]), changing, constant])


def quick_precision(sets: RiskSets) -> np.dtype:
    """The type in which to try the products of columns."""
    changing, constant, _ = (kind.shape[1] for kind in sets.rows.columns)
    products = sets.rows.weight.size * (changing + constant) ** 2 / 2
    return (
        quickest_precision(sets.rows.weight) if products >= QUICK_FROM else sets.rows.weight.dtype
    )


def _prepared(sets: RiskSets, for_products: DTypeLike) -> SparseProducts | None:
    """The sparse products are in float32, so they serve only a pass that tries that."""
    return sets.products if np.dtype(for_products) != sets.rows.weight.dtype else None


def expected_tile(
    sets: RiskSets, marginals: Marginals, for_products: DTypeLike | None = None
) -> Callable[[Index], Tile]:
    """A function from a tile's index to its expected hazards, in the rows' precision.

    Args:
        for_products: the type of the products of columns, if not the rows' own.
    """
    xp, dtype = namespace(sets.widths, marginals), sets.rows.weight.dtype
    for_products = np.dtype(dtype if for_products is None else for_products)
    changing, constant, indexed = (kind.shape[1] for kind in sets.rows.columns)
    dense, cov = changing + constant, marginals.cov.astype(for_products)
    mean = Coefficients.from_paths(marginals.mean.astype(dtype)[..., None], sets.rows.columns)
    prepared = _prepared(sets, for_products)
    forms = Forms.of_half_variance(cov, changing, constant, prepared)
    if indexed:  # (G, J, 1 + p + q): a level's part in x' V x / 2, as weights of `with_ones`
        alone = xp.diagonal(cov, axis1=1, axis2=2)[:, dense:, None] / 2
        of_levels = xp.concatenate([alone, cov[:, dense:, :dense]], axis=2).swapaxes(0, 1)
    largest_log = np.log(np.finfo(dtype).max).item() / 2

    def at(index: Index) -> Tile:
        rows, active, exposures = tile_exposures(sets, index)
        columns = rows.columns
        matrix = None if prepared is None else sparse.Matrix(prepared, index)
        products = Products(columns, len(exposures), for_products, matrix)
        half = products.weighted(forms, active)
        for place, own in enumerate(columns.indexed):
            vectors = with_ones(columns.with_precision(for_products))
            half += products_by_segment(of_levels[:, active], own, vectors)
            for other in columns.indexed[:place]:
                half += cov[active, dense + own, dense + other]
        half = in_place("minimum", half, _MAX_HALF_VARIANCE)
        log_rates = log_hazard(columns, mean.in_intervals(active))[..., 0]
        log_rates += half
        rates = in_place("exp", in_place("minimum", log_rates, largest_log))
        rates *= exposures
        return Tile(active, columns, products, rates, half)

    return at


class _Sums(NamedTuple):
    """`Moments` while they are being added up, with d = p + q dense columns and G levels."""

    by_level: Array  # (G, J, 1 + d), of r and r x; with no indexed column, G = 1
    products: Forms
    by_two_levels: Array  # (G x G, J), for two different indexed columns


def interval_moments(sets: RiskSets, marginals: Marginals, factors: Array | None = None) -> Moments:
    """The moments, with each row's r multiplied by its entry of `factors` (tiles, T).

    Where float32 would lose too much, as with nearly collinear columns, the pass is made again.
    """
    if (quick := quick_precision(sets)) != sets.rows.weight.dtype:
        moments = _moments(sets, marginals, factors, quick)
        if known_true(rounding_error(moments, marginals.cov, quick) < MAX_ROUNDING):
            return moments
    return precise_moments(sets, marginals, factors)


def rounding_error(moments: Moments, cov: Array, dtype: DTypeLike) -> Array:
    """About the most by which products of this type can change a draw's log-likelihood.

    An entry of an interval's second moment S is off by some eps sqrt(S_pp S_qq), with either sign.
    It meets deviations whose product is about sqrt(V_pp V_qq), so with no V nothing is known.
    """
    xp = namespace(cov)
    size = xp.linalg.norm(xp.einsum("jpp,jpp->j", moments.second, cov))
    return xp.where(size > 0, _GROWTH * np.finfo(np.dtype(dtype)).eps * size, xp.inf)


def precise_moments(sets: RiskSets, marginals: Marginals, factors: Array | None = None) -> Moments:
    """`interval_moments`, wholly in the rows' precision."""
    return _moments(sets, marginals, factors, sets.rows.weight.dtype)


def known_path(path: Array) -> Marginals:
    """The Gaussian that is sure of a path (J, P)."""
    return Marginals(path, namespace(path).zeros((*path.shape, path.shape[1]), path.dtype))


def _moments(
    sets: RiskSets, marginals: Marginals, factors: Array | None, for_products: DTypeLike
) -> Moments:
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals, for_products)
    changing, constant, indexed = (kind.shape[1] for kind in sets.rows.columns)
    count, dense = sets.num_intervals, changing + constant
    levels = sets.num_coefficients - dense

    def add(sums: _Sums, index: Index) -> _Sums:
        active, columns, products, rates, _ = at(index)
        if factors is not None:
            rates *= factors[index].astype(rates.dtype)[None]
        by_level, vectors, by_two_levels = sums.by_level, with_ones(columns), sums.by_two_levels
        if not indexed:
            by_level = add_at(by_level, (0, active), rates @ vectors.T)
        for place, own in enumerate(columns.indexed):
            by_level = add_outer_by_segment(by_level, own, rates, vectors, active)
            for other in columns.indexed[:place]:
                by_two_levels = add_by_segment(by_two_levels, own * levels + other, rates.T, active)
        return _Sums(by_level, products.added_to(sums.products, active, rates), by_two_levels)

    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, marginals.mean.dtype)

    prepared = _prepared(sets, for_products)
    num_pairs = math.comb(changing + 1 + (prepared is not None), 2)
    products = Forms(
        packed=zeros(count, num_pairs),
        square=zeros(count, changing, changing),
        across=zeros(count, changing, constant),
        constant=zeros(constant, constant),
    )
    by_two_levels = zeros(levels**2 if indexed > 1 else 0, count)
    start = _Sums(zeros(max(levels, 1), count, 1 + dense), products, by_two_levels)
    return _as_moments(sum_where(add, start, in_use(sets)), indexed, prepared)


def _as_moments(sums: _Sums, indexed: int, prepared: SparseProducts | None) -> Moments:
    """Lay the sums out over all columns. Each of the indexed ones counts every row once."""
    xp, (_, _, across, constant) = namespace(sums), sums.products
    whole = sums.by_level.sum(axis=0) / max(indexed, 1)
    total, first, second = whole[:, 0], whole[:, 1:], sums.products.among_changing(prepared)
    if len(constant):
        sizes = xp.abs(total) + _TINY
        shared_out = (sizes / sizes.sum())[:, None, None] * constant[None]
        second = xp.block([[second, across], [across.mT, shared_out]])
    if indexed:
        by_level = sums.by_level.swapaxes(0, 1)
        own, border, levels = by_level[..., 0], by_level[..., 1:], by_level.shape[1]
        corner = own[..., None] * xp.eye(levels, dtype=own.dtype)[None]
        if indexed > 1:
            crossed = sums.by_two_levels.T.reshape(-1, levels, levels)
            corner += crossed + crossed.mT
        first = xp.concatenate([first, own], axis=1)
        second = xp.block([[second, border.mT], [border, corner]])
    return Moments(total, first, second)


def crude_stand_in(sets: RiskSets, *others: tuple[RiskSets, Array]) -> tuple[Array, Array]:
    """Where a Gaussian fit starts: a shift (J, P) and a precision (J, P, P) for each interval.

    They pull every row's log hazard to the log of its interval's crude rate, in any unit of time.

    Args:
        others: risk sets of spans, each with factors (tiles, T) on its rows' exposures. A span's
            event is shared among its intervals by the time that it spends in each.
    """
    xp = namespace(sets.widths)
    zero = known_path(xp.zeros(sets.event_sums.shape, sets.widths.dtype))
    (time, first, second), events = precise_moments(sets, zero), sets.event_counts
    every: list[tuple[RiskSets, Array | None]] = [(sets, None), *others]
    for other, factors in others:
        own = precise_moments(other, zero, factors)
        time, first, second = time + own.total, first + own.first, second + own.second
        lengths = expected_row_hazards(other, zero).mean
        shares = other.rows.event / xp.where(lengths > 0, lengths, 1).astype(other.rows.event.dtype)
        events = events + precise_moments(other, zero, shares).total
    rate = (events + _PRIOR_EVENTS) / xp.where(time > 0, time, 1)
    shift, precision = (rate * xp.log(rate))[:, None] * first, rate[:, None, None] * second
    if not sets.rows.columns.constant.size:
        return shift, precision
    # The products of constant columns are only shared out among the intervals, so they must be
    # weighted row by row. Otherwise collinear columns could get a precision below 0.
    crude = zero._replace(mean=xp.pad(xp.log(rate)[:, None], ((0, 0), (0, first.shape[1] - 1))))
    parts = [precise_moments(own, crude, factors).second for own, factors in every]
    return shift, sum(parts[1:], parts[0])


@compiled_unless_numpy()
def third_moments(sets: RiskSets, marginals: Marginals) -> Array:
    """(J, P, P, P): for each interval, the sum of r x x x. Only for few columns."""
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals)
    count, width = marginals.mean.shape

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        matrix = tile.columns.as_matrix(width)
        products = pair_products(matrix)
        return add_at(total, tile.active, (tile.rates[:, None] * matrix[None]) @ products.T)

    zeros = xp.zeros((count, width, width * (width + 1) // 2), marginals.mean.dtype)
    return sum_where(add, zeros, in_use(sets))[..., pair_places(width)]


def expected_row_hazards(sets: RiskSets, marginals: Marginals) -> RowHazards:
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals)

    def of_tile(index: Index) -> RowHazards:
        tile = at(index)
        spread = tile.rates * xp.sqrt(2 * xp.maximum(tile.half_variances, _TINY))
        return RowHazards(
            *(it.sum(axis=0).astype(marginals.mean.dtype) for it in (tile.rates, spread))
        )

    return stack_over(of_tile, xp.arange(len(sets.reach)))
