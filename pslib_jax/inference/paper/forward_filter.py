"""The paper's forward filter over a whole study. `auxiliary.py` has the equations of its step."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_choice, checked_prior
from pslib_jax.inference.paper.auxiliary import Step
from pslib_jax.inference.paper.guide import Guide, guide_from_fit, twist_at
from pslib_jax.inference.paper.intervals import IntervalData
from pslib_jax.inference.paper.online import (
    FilterInfo,
    FilterState,
    advance,
    filter_init,
    filter_step,
)
from pslib_jax.inference.paper.proposals import Context, Foresight, Proposal
from pslib_jax.inference.twisted.variational import GaussianFit, gaussian_fit
from pslib_jax.model.prior import Prior
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.loops import Progress, compiled, scan_steps
from pslib_jax.smc.weights import effective_size

Lookahead = Literal["predictive", "paper", "future"]


class Filtered(NamedTuple):
    """The history of a forward or a backward filter. `steps` and `guide` are internal.

    Attributes:
        particles: (intervals, particles, coefficients) the draws in each interval.
        log_weights: (intervals, particles) the logs of their weights, which sum to 1 in each
            interval.
        ancestors: (intervals, particles) the index of each particle's parent, in the interval that
            was visited before.
        log_increments: (intervals,) terms that sum to an estimate of the log marginal likelihood.
    """

    particles: Array
    log_weights: Array
    ancestors: Array
    log_increments: Array
    steps: Step
    guide: Guide

    @property
    def ess(self) -> Array:
        """The effective sample size of the weights, of shape (intervals,)."""
        return effective_size(self.log_weights)

    @property
    def ancestor_ess(self) -> Array:
        """The effective sample size of the choice of parents, of shape (intervals,).

        A filter that has collapsed onto one parent can have even weights, but this is then near 1.
        """
        return effective_size(self.steps.log_parent_weights)


def _step(
    inputs: tuple, state: FilterState, j: Array, proposal: Proposal, lookahead: Lookahead
) -> tuple[FilterState, tuple[FilterState, FilterInfo]]:
    keys, data, prior, future = inputs
    j = jnp.asarray(j, jnp.int32)
    if lookahead == "future":
        # The fit of the whole path stands in for the Gaussian that `filter_step` would fit. The
        # parents' weights hold the look-ahead already.
        fit, scale = future.fit, future.fit.chain.scale[j]
        foresight = Foresight(twist_at(future, j - 1), twist_at(future, j), scale @ scale.T)
        context = Context(data, j, prior.cov[j], fit.mean[j], fit.cov[j], j == 0, foresight)
        state, info = advance(keys[j], state, context, fit.converged, proposal, None, "none")
    else:
        interval = IntervalData(data, j)
        state, info = filter_step(
            keys[j], state, interval, prior.cov[j], proposal=proposal, lookahead=lookahead
        )
    return state, (state, info)


@compiled("num_particles", "proposal", "lookahead", "particle_dtype")
def forward_filter(
    key: Array,
    data: Data,
    prior: Prior,
    num_particles: int = 2000,
    *,
    proposal: Proposal = "linear_bayes",
    lookahead: Lookahead = "predictive",
    gaussian: GaussianFit | None = None,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Run the paper's forward filter: each interval's coefficients, given the data up to its end.

    Unless `lookahead` is "future", this is `filter_init` and then a `filter_step` for each of the
    keys `jax.random.split(key, data.num_intervals)`.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        prior: the random walk, a `Prior`. Its covariances must be positive definite.
        num_particles: the number of particles. Static under `jit`.
        proposal: "linear_bayes" to propose from `linear_bayes_update`, or "bootstrap" to propose
            from the random walk. Either way the first interval is proposed from a Gaussian
            approximation. Static under `jit`.
        lookahead: how the parents of the new particles are picked. "predictive" weighs each by the
            likelihood at its proposal's mean, times the random walk's density of a step to there.
            "paper" weighs it by the likelihood at the parent itself, which is too sharp. "future"
            multiplies the target by a Gaussian approximation of the likelihood of all later
            intervals: the particles then follow the posterior given all the data, and no longer the
            filtering distribution. Static under `jit`.
        gaussian: for `lookahead="future"`, the `gaussian_fit` of this data and prior, if it is at
            hand. Otherwise it is computed.
        particle_dtype: the precision of the particles. Default: that of the data. Static under
            `jit`.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `Filtered`, with the weighted particles of every interval.

    Examples:
        >>> forward = inference.forward_filter(key, data, prior, 200)
        >>> forward.particles.shape, forward.ess.shape
        ((3, 200, 2), (3,))
    """
    check_choice("proposal", proposal, *get_args(Proposal))
    check_choice("lookahead", lookahead, *get_args(Lookahead))
    data = as_risk_sets(data)
    prior = checked_prior(data, prior)
    guide, future = None, None
    if lookahead == "future":
        fit = gaussian_fit(data, prior, progress=progress) if gaussian is None else gaussian
        guide = guide_from_fit(prior, fit)
        future = guide.future
    _, (states, infos) = scan_steps(
        _step,
        (jax.random.split(key, data.num_intervals), data, prior, future),
        filter_init(prior.mean, prior.cov[0], num_particles, particle_dtype=particle_dtype),
        data.num_intervals,
        stage="forward filter",
        progress=progress,
        proposal=proposal,
        lookahead=lookahead,
    )
    if guide is None:
        guide = Guide(states.gaussian_mean, states.gaussian_cov, infos.converged.all(), None)
    return Filtered(
        states.particles,
        states.log_weights,
        infos.ancestors,
        infos.log_increment,
        infos.step,
        guide,
    )
