"""A prior for many indexed coefficients, held in a size that is linear in their number.

Each of G *groups*, such as strata, adds to its rows' log hazard in interval j

    alpha_j[g] = sum over r of profiles[j, r] s_r u_gr.

The u are standard normal, given that each component r sums to zero over the groups. The first
profile is constant, and its component is the group's *level*. The others make its *shape* over
time. The level has one scale s, and the shape's components share another.

Random effects differ in three ways. They do not sum to zero. They are constant in time, so one
*period* stands for all the intervals. And each component after the level is a slope, which has a
scale of its own and multiplies a covariate. The rows of a group that agree in those covariates are
a *pattern*, and pattern i of group g has

    alpha[i] = sum over r of loadings[i, r] profiles[0, r] s_r u_gr.

The data's last indexed column picks each row's pattern. A stratum is a single pattern.

A `BlockPrior` can say the same, but its basis would have (J x G) x (G x R) entries.
"""

from typing import NamedTuple

from pslib_jax.model.blocks import BlockPrior
from pslib_jax.smc.arrays import Array


class Patterns(NamedTuple):
    """The U patterns of the groups that have random effects."""

    groups: Array  # (U,)
    loadings: Array  # (U, R): 1 for the level, and the covariate for a slope
    counts: Array  # (G,), of the patterns in each group


class GroupBlocks(NamedTuple):
    """What all groups share."""

    profiles: Array  # (periods, R), at scales of 1. There are J periods, or 1.
    owners: Array  # (C, R), 1 where an unknown scale governs a component
    patterns: Patterns | None = None  # None for strata


class GroupedPrior(NamedTuple):
    """A `BlockPrior` for the effects and smooths, and a compact one for many strata or groups.

    `prepare` makes it, and `dense_smoother` takes it. Its fields are not part of the interface.
    """

    joint: BlockPrior  # of the columns of the path
    groups: GroupBlocks
