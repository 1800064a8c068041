"""Weighted draws. A draw's importance weight is

    w = prior x likelihood / proposal,

with every constant in it, so the mean weight is an unbiased estimate of the evidence. The weight is
a function of the draw's noise z. The posterior of z is therefore N(z; 0, I) w(z), which is the form
that `smc/hamiltonian.py` can move.
"""

import sys
from typing import NamedTuple

from pslib_jax.inference.dense.indexed.transport import IndexedTarget, weigh_indexed
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.transport import Particles, UnderStandIn, path_deviations, transport
from pslib_jax.model.likelihood import CentredLikelihood, centre_likelihood, log_likelihood_change
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import (
    Array,
    Key,
    compiled_unless_numpy,
    map_batches,
    namespace,
    on_accelerator,
)
from pslib_jax.smc.gaussian import balanced_normal

# A batch of particles keeps a cell's temporaries in a CPU's cache, and all rows' hazards in memory.
_NUMBERS_IN_CACHE, _NUMBERS_IN_MEMORY, _NUMBERS_ON_ACCELERATOR = 2**18, 2**24, 2**28
_LEAST_TILE, _LEAST_BATCH = 256, 16
_COPIES_OF_SPANS = 8  # the temporaries of the integral over a frailty


class Target(NamedTuple):
    """All that a weight depends on."""

    data: SurvivalData
    proposal: Proposal
    likelihood: CentredLikelihood  # around the proposal's centre

    @property
    def num_cells(self) -> int:
        return self.likelihood.survived.rates.size

    @property
    def num_group_draws(self) -> int:
        """The noise that a particle needs beyond the proposal's."""
        return 0


AnyTarget = Target | IndexedTarget


class Draws(NamedTuple):
    """K weighted particles, along every last axis."""

    noise: Array
    log_weights: Array
    particles: Particles
    # (J, P, K): each particle's *twin*, the deviation that the Gaussian fit alone makes of the same
    # noise. The twins' distribution is known exactly, so they show the sampling error.
    twins: Array
    under_stand_in: UnderStandIn


@compiled_unless_numpy()
def build_target(data: SurvivalData, proposal: Proposal) -> Target:
    """The target whose likelihood visits every row."""
    return Target(data, proposal, centre_likelihood(data, proposal.centre, proposal.mean.dtype))


def weigh(target: AnyTarget, noise: Array) -> tuple[Array, Particles, UnderStandIn]:
    """The log weights (K,) of some noise, and the particles that it leads to."""
    if isinstance(target, IndexedTarget):
        return weigh_indexed(target, noise)
    xp, (data, proposal, likelihood) = namespace(noise), target
    particles, log_ratio, under_stand_in = transport(proposal, noise)
    change = log_likelihood_change(
        data, likelihood, particles.deviations, particles.frailty_variance
    )
    total = likelihood.constant + proposal.log_det + change + log_ratio.astype(change.dtype)
    return xp.where(xp.isfinite(total), total, -xp.inf), particles, under_stand_in


def batch_size(target: AnyTarget) -> int:
    """How many particles to weigh at once."""
    if isinstance(target, IndexedTarget):
        return target.batch_size
    spans, (tiles, _, tile_size) = target.likelihood.spans, target.likelihood.survived.rates.shape
    rows_held = 0 if target.data.groups is None else tiles * tile_size
    rows_held += 0 if spans is None else _COPIES_OF_SPANS * spans.rates[:, 0].size
    if on_accelerator(target.proposal):
        in_cache, in_memory = sys.maxsize, _NUMBERS_ON_ACCELERATOR
    else:
        in_cache, in_memory = _NUMBERS_IN_CACHE // max(tile_size, _LEAST_TILE), _NUMBERS_IN_MEMORY
    return max(min(in_cache, in_memory // max(rows_held, 1)), _LEAST_BATCH)


@compiled_unless_numpy("count", "further")
def draw_noise(key: Key, proposal: Proposal, count: int, further: int = 0) -> Array:
    """The noise of `count` particles. It sums to zero, which cancels most of a mean's error.

    Each has `further` numbers after the proposal's own.
    """
    return balanced_normal(key, (proposal.noise_size + further, count), proposal.mean.dtype, axis=1)


@compiled_unless_numpy()
def weighted_draws(target: AnyTarget, noise: Array) -> Draws:
    proposal = target.proposal
    is_gaussian = proposal.scale_maps is None and proposal.widening is None and not proposal.fine
    is_gaussian &= proposal.skew is None and not target.num_group_draws

    def of_batch(noise: Array) -> tuple[Array, Particles, Array, UnderStandIn]:
        log_weights, particles, under_stand_in = weigh(target, noise)
        joint = noise[: len(proposal.mean)]
        twins = particles.deviations if is_gaussian else path_deviations(proposal, joint)
        return log_weights, particles, twins, under_stand_in

    return Draws(noise, *map_batches(of_batch, noise, batch_size(target)))
