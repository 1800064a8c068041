"""Picking rows with unequal chances, and gathering the picked ones into tiles."""

from typing import NamedTuple

import jax

from pslib_jax.model.passes.expectations import Marginals, Moments
from pslib_jax.model.risk import RiskSets, Rows
from pslib_jax.smc.arrays import Array, in_place, namespace, on_every_device

TILE = 256  # rows of a sample that meet a batch of particles at once
_TINY = 1e-20
_HIGHER_POWERS = 3  # allows for the remainder's terms beyond the cubic, where h is not small


class Population(NamedTuple):
    """All the time survived, under the Gaussian fit."""

    sets: RiskSets
    marginals: Marginals
    moments: Moments
    level: Array  # (J, P), the mean row, or 0: see `survived.py`

    @classmethod
    def of(
        cls, sets: RiskSets, marginals: Marginals, moments: Moments, is_vague: bool = False
    ) -> "Population":
        """`is_vague` says that an interval's mean log hazard may be so however many its rows."""
        total = namespace(moments).maximum(moments.total, _TINY)[:, None]
        return cls(sets, marginals, moments, moments.first / total * is_vague)

    def about_level(self, moments: Moments) -> Moments:
        """Some rows' moments, with the level taken off their columns."""
        total, first, second = moments
        own = first - total[:, None] * self.level
        across = first[:, :, None] * self.level[:, None] + self.level[:, :, None] * own[:, None]
        return Moments(total, own, second - across)

    def remainder_sizes(self, about_level: bool = False) -> Array:
        """(J,): roughly each interval's sum of r h^(3/2), from those of r and of r h."""
        xp = namespace(self.moments)
        total, _, second = self.about_level(self.moments) if about_level else self.moments
        sum_r_h = xp.abs(xp.einsum("jpq,jpq->j", second, self.marginals.cov)) / 2
        return xp.nan_to_num(sum_r_h**1.5 / xp.sqrt(total))

    def densities(self, size: Array | float) -> Array:
        """(J,): the chance for each unit of r h^(3/2) that picks about `size` rows an interval."""
        return size / namespace(self.moments).maximum(self.remainder_sizes(), _TINY)


def chances(density: Array, rates: Array, half_variances: Array) -> Array:
    """The chances of rows with these r and h, in the type of the h. The arguments broadcast."""
    xp, half = namespace(rates), namespace(rates).maximum(half_variances, 0)
    found = xp.sqrt(half)
    found *= half
    found *= 1 + _HIGHER_POWERS * half
    found *= rates.astype(half.dtype, copy=False)
    found *= density.astype(half.dtype)
    return in_place("minimum", found, 1)


def systematic(chance: Array, starts: Array) -> Array:
    """Which are picked along the last axis: where the running sum passes a whole number."""
    xp, chance = namespace(chance), on_every_device(chance)
    passed = on_every_device(xp.cumsum(chance, axis=-1))
    passed += starts.astype(chance.dtype)[..., None]
    passed = in_place("floor", passed)
    rises = xp.concatenate([passed[..., :1] > 0, passed[..., 1:] > passed[..., :-1]], axis=-1)
    return rises | (chance >= 1)  # rounding must not lose a row that is certain


def inverse_chances(chance: Array) -> Array:
    """The weights of picked rows. Padding, whose chance is 0, gets none."""
    xp = namespace(chance)
    return 1 / xp.where(chance > 0, chance, xp.inf)


def variance_of_sum(chance: Array, remainders: Array) -> Array:
    """The variance of a weighted sum over picked rows (T,), averaged over K cases (T, K).

    This is the estimate for independent picks. Systematic ones do a little better.
    """
    xp, chance = namespace(chance), chance.astype(remainders.dtype)
    is_random = (chance > 0) & (chance < 1)
    squares = xp.einsum("tk,tk->t", remainders, remainders) / remainders.shape[1]
    return xp.where(is_random, (1 - chance) * inverse_chances(chance) ** 2 * squares, 0).sum()


def variance_of_rounding(terms: Array) -> Array:
    """That of a sum of terms which are each right to their last digit."""
    return ((namespace(terms).finfo(terms.dtype).eps * terms) ** 2).sum()


def gathered(rows: Rows, places: Array) -> Rows:
    """New tiles of the rows at these flat places (tiles, T). A place of -1 is for the caller to
    blank."""
    xp = namespace(places)
    tile, position = xp.divmod(xp.maximum(places, 0), rows.weight.shape[1])
    return jax.tree.map(lambda array: xp.moveaxis(array[tile, ..., position], 1, -1), rows)
