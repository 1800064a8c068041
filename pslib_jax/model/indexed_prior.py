"""A prior for many indexed coefficients, held in a size that does not grow with their number.

Each of G *groups*, such as strata, adds to its rows' log hazard in interval j

    alpha_j[g] = sum over r of profiles[j, r] s_r u_gr.

The u are standard normal, given that each component r sums to zero over the groups. The first
profile is constant, and its component is the group's *level*. The others make its *shape* over
time. The level has one scale s, and the shape's components share another.

A `BlockPrior` can say the same, but its basis would have (J x G) x (G x R) entries.
"""

from typing import NamedTuple

from pslib_jax.model.blocks import BlockPrior
from pslib_jax.smc.arrays import Array


class GroupBlocks(NamedTuple):
    """What all groups share."""

    profiles: Array  # (J, R), at scales of 1
    owners: Array  # (C, R), 1 where an unknown scale governs a component. C is 0, 1 or 2.


class GroupedPrior(NamedTuple):
    """A `BlockPrior` for the effects and smooths, and a compact one for many strata.

    `prepare` makes it, and `dense_smoother` takes it. Its fields are not part of the interface.
    """

    joint: BlockPrior  # of the changing and the constant columns
    groups: GroupBlocks
