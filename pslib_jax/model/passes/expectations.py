"""Passes over the rows that sum their expected hazards, when the path is Gaussian.

Let x be all of a row's columns, and let interval j's coefficients be N(m_j, V_j). The row's hazard
there is log-normal, so its expected cumulative hazard is

    r_ij = t_ij exp(x' m_j + x' V_j x / 2).

The sums of r, r x and r x x' over the rows give the expected log-likelihood with its gradient and
Hessian. Each kind of column is summed in its own way:

- A product with a changing column is needed in every interval. All intervals share a tile's
  products, so a few large matrix products do the work.
- A product of two constant columns is needed only once, for all time.
- A product with an indexed column is 0 except at the row's own level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pslib_jax.model.predictor import Coefficients, Columns, log_hazard
from pslib_jax.model.risk import RiskSets, in_use, tile_exposures
from pslib_jax.smc.arrays import (
    Array,
    Index,
    add_at,
    add_by_segment,
    compiled_unless_numpy,
    in_place,
    namespace,
    pair_products,
    stack_over,
    sum_where,
)

_MAX_HALF_VARIANCE = 20.0  # keeps a very diffuse Gaussian from overflowing
_PRIOR_EVENTS = 0.5  # keeps a crude rate above 0
_TINY = 1e-30  # keeps the derivative of a root finite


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


def _pair_places(leading: int, size: int) -> np.ndarray:
    """(size, size): where `pair_products` puts each pair that has one of the leading rows."""
    left, right = np.triu_indices(leading, m=size)
    places = np.zeros((size, size), int)
    places[left, right] = places[right, left] = np.arange(len(left))
    return places


class _Pairs:
    """The products a_i b_k, k >= i, of a tile's columns b = (1, changing, constant), where a stops
    after the changing ones. They are held only if that takes less room than doing without."""

    def __init__(self, columns: Columns, num_intervals: int) -> None:
        xp = namespace(columns)
        ones = xp.ones((1, columns.changing.shape[1]), columns.changing.dtype)
        self.dense = xp.concatenate([ones, columns.changing, columns.constant])
        self.leading = self.dense[: 1 + len(columns.changing)]
        self.held = None
        if 2 * num_intervals > 2 * len(self.dense) - len(self.leading):
            self.held = pair_products(self.dense, len(self.leading))

    def weighted(self, forms: Array, packed: Array) -> Array:
        """(J, T): the products, summed with each interval's weights.

        `forms` (J, a, b) is upper triangular, and `packed` (J, pairs) holds the same numbers.
        """
        if self.held is not None:
            return packed @ self.held
        stacked = forms.reshape(-1, len(self.dense)) @ self.dense
        return (stacked.reshape(len(forms), *self.leading.shape) * self.leading[None]).sum(axis=1)

    def summed(self, rates: Array) -> Array:
        """(J, pairs): the products, summed over the rows with weights (J, T)."""
        if self.held is not None:
            return rates @ self.held.T
        weighted = (rates[:, None] * self.leading[None]).reshape(-1, rates.shape[1])
        sums = (weighted @ self.dense.T).reshape(len(rates), len(self.leading), len(self.dense))
        return sums[:, *np.triu_indices(len(self.leading), m=len(self.dense))]


class Tile(NamedTuple):
    """A tile under the Gaussian."""

    active: slice  # the intervals in which it may be at risk
    columns: Columns
    pairs: _Pairs
    rates: Array  # (active, T)
    half_variances: Array  # (active, T), x' V x / 2


def expected_tile(sets: RiskSets, marginals: Marginals) -> Callable[[Index], Tile]:
    """A function from a tile's index to its expected hazards, in the rows' precision."""
    xp, dtype = namespace(sets.widths, marginals), sets.rows.weight.dtype
    changing, constant, _ = (kind.shape[1] for kind in sets.rows.columns)
    dense = changing + constant
    mean, cov = (array.astype(dtype) for array in marginals)
    coefficients = Coefficients.from_paths(mean[..., None], sets.rows.columns)
    # In x' V x / 2 a square counts half, and any other pair once. The column of ones has no part.
    halves = np.triu(np.ones((1 + changing, 1 + dense))) - np.eye(1 + changing, 1 + dense) / 2
    forms = xp.pad(cov[:, :changing, :dense], ((0, 0), (1, 0), (1, 0))) * halves.astype(dtype)[None]
    packed = forms[:, *np.nonzero(halves)]
    among_constant = cov[0, changing:dense, changing:dense] / 2
    largest_log = np.log(np.finfo(dtype).max).item() / 2

    def at(index: Index) -> Tile:
        rows, active, exposures = tile_exposures(sets, index)
        columns = rows.columns
        pairs = _Pairs(columns, len(exposures))
        half = pairs.weighted(forms[active], packed[active])
        if constant:
            half += ((among_constant @ columns.constant) * columns.constant).sum(axis=0)[None]
        for own in columns.indexed:
            with_dense = cov[active, :dense, dense:].take(own, axis=2)
            half += xp.einsum("jdt,dt->jt", with_dense, pairs.dense[1:])
            for other in columns.indexed:
                half += cov[active, dense + own, dense + other] / 2
        half = in_place("minimum", half, _MAX_HALF_VARIANCE)
        log_rates = log_hazard(columns, coefficients.in_intervals(active))[..., 0]
        log_rates += half
        rates = in_place("exp", in_place("minimum", log_rates, largest_log))
        rates *= exposures
        return Tile(active, columns, pairs, rates, half)

    return at


class _Sums(NamedTuple):
    """`Moments` while they are being added up, with d = 1 + p + q dense columns and G levels."""

    pairs: Array  # (J, pairs)
    constant: Array  # (q, q)
    by_level: Array  # (G, J, d)
    by_two_levels: Array  # (G x G, J), for two different indexed columns


def interval_moments(sets: RiskSets, marginals: Marginals, factors: Array | None = None) -> Moments:
    """The moments, with each row's r multiplied by its entry of `factors` (tiles, T)."""
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals)
    changing, constant, _ = (kind.shape[1] for kind in sets.rows.columns)
    count, dense = sets.num_intervals, 1 + changing + constant
    levels = sets.num_coefficients - changing - constant

    def add(sums: _Sums, index: Index) -> _Sums:
        active, columns, pairs, rates, _ = at(index)
        if factors is not None:
            rates = rates * factors[index].astype(rates.dtype)[None]
        of_pairs, of_constant, by_level, by_two_levels = sums
        of_pairs = add_at(of_pairs, active, pairs.summed(rates))
        if constant:
            weighted = columns.constant * rates.sum(axis=0)[None]
            of_constant = add_at(of_constant, slice(None), weighted @ columns.constant.T)
        for place, own in enumerate(columns.indexed):
            terms = (rates[:, None] * pairs.dense[None]).transpose(2, 0, 1)
            by_level = add_by_segment(by_level, own, terms, active)
            for other in columns.indexed[:place]:
                by_two_levels = add_by_segment(by_two_levels, own * levels + other, rates.T, active)
        return _Sums(of_pairs, of_constant, by_level, by_two_levels)

    num_pairs = len(np.triu_indices(1 + changing, m=dense)[0])
    shapes = (count, num_pairs), (constant, constant), (levels, count, dense), (levels**2, count)
    zeros = _Sums(*(xp.zeros(shape, marginals.mean.dtype) for shape in shapes))
    return _as_moments(sum_where(add, zeros, in_use(sets)), 1 + changing)


def _as_moments(sums: _Sums, leading: int) -> Moments:
    """Lay the sums out as one symmetric matrix for each interval, over (1, x)."""
    xp, (levels, count, dense) = namespace(sums), sums.by_level.shape
    places = _pair_places(leading, dense)
    sizes = xp.abs(sums.pairs[:, 0]) + _TINY
    shared_out = (sizes / sizes.sum())[:, None, None] * sums.constant[None]
    constant = xp.pad(shared_out, ((0, 0), (leading, 0), (leading, 0)))
    is_constant = np.arange(dense) >= leading
    matrix = xp.where(np.outer(is_constant, is_constant)[None], constant, sums.pairs[:, places])
    if levels:
        border = sums.by_level.swapaxes(0, 1)
        crossed = sums.by_two_levels.T.reshape(count, levels, levels)
        corner = crossed + crossed.mT + border[..., :1] * xp.eye(levels, dtype=border.dtype)[None]
        matrix = xp.block([[matrix, border.mT], [border, corner]])
    return Moments(matrix[:, 0, 0], matrix[:, 0, 1:], matrix[:, 1:, 1:])


def crude_stand_in(sets: RiskSets, *others: tuple[RiskSets, Array]) -> tuple[Array, Array]:
    """Where a Gaussian fit starts: a shift (J, P) and a precision (J, P, P) for each interval.

    They pull every row's log hazard to the log of its interval's crude rate, in any unit of time.

    Args:
        others: further risk sets, each with factors (tiles, T) on its rows' exposures.
    """
    xp, shape = namespace(sets.widths), sets.event_sums.shape
    at_zero = Marginals(*(xp.zeros(it, sets.widths.dtype) for it in (shape, (*shape, shape[1]))))
    (time, first, second), events = interval_moments(sets, at_zero), sets.event_counts
    for other, factors in others:
        own = interval_moments(other, at_zero, factors)
        time, first, second = time + own.total, first + own.first, second + own.second
        events = events + other.event_counts
    rate = (events + _PRIOR_EVENTS) / xp.where(time > 0, time, 1)
    return (rate * xp.log(rate))[:, None] * first, rate[:, None, None] * second


@compiled_unless_numpy()
def third_moments(sets: RiskSets, marginals: Marginals) -> Array:
    """(J, P, P, P): for each interval, the sum of r x x x. Only for few columns."""
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals)
    count, width = marginals.mean.shape

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        matrix = tile.columns.as_matrix(width)
        products = pair_products(matrix, width)
        return add_at(total, tile.active, (tile.rates[:, None] * matrix[None]) @ products.T)

    places = _pair_places(width, width)
    zeros = xp.zeros((count, width, width * (width + 1) // 2), marginals.mean.dtype)
    return sum_where(add, zeros, in_use(sets))[..., places]


def expected_row_hazards(sets: RiskSets, marginals: Marginals) -> RowHazards:
    xp, at = namespace(sets.widths, marginals), expected_tile(sets, marginals)

    def of_tile(index: Index) -> RowHazards:
        tile = at(index)
        spread = tile.rates * xp.sqrt(2 * xp.maximum(tile.half_variances, _TINY))
        return RowHazards(
            *(it.sum(axis=0).astype(marginals.mean.dtype) for it in (tile.rates, spread))
        )

    return stack_over(of_tile, xp.arange(len(sets.reach)))
