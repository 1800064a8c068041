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
        particles: (J, K, p).
        log_weights: (J, K), normalised.
        ancestors: (J, K), each particle's parent in the interval that was visited before.
        log_increments: (J,), which sum to an estimate of the log evidence.
    """

    particles: Array
    log_weights: Array
    ancestors: Array
    log_increments: Array
    steps: Step
    guide: Guide

    @property
    def ess(self) -> Array:
        """(J,) ESS of the weights."""
        return effective_size(self.log_weights)

    @property
    def ancestor_ess(self) -> Array:
        """(J,) ESS of the choice of parents. A dead filter can have even weights, but not this."""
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
    """Weighted particles for beta_j given the data up to interval j.

    The prior's covariances must be positive definite. Unless `lookahead` is "future", this is
    `filter_init` and then a `filter_step` for each of the keys `jax.random.split(key, J)`.

    Args:
        proposal: "linear_bayes", or "bootstrap" to propose from the random walk. Either way the
            first interval is proposed from a Gaussian fit.
        lookahead: parents are picked by "predictive", L_j(m) p(m | parent) at the proposal mean
            m, or by the "paper"'s L_j(parent), which is too sharp. "future" multiplies the target
            by a Gaussian fit's likelihood of all later intervals: the particles then follow the
            posterior given all the data, and no longer the filtering distribution.
        num_particles, gaussian, particle_dtype, progress: see `twisted_smoother`.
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
