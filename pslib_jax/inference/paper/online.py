"""The paper's forward filter, one interval at a time.

The model (Munezero, arXiv:1806.07048, sections 2.2 and 3.1) is

    beta_1 ~ N(mean, initial_cov),    beta_j ~ N(beta_{j-1}, U_j),

with the likelihood L_j(beta_j) in interval j. A step makes the update

    p(beta_j | intervals 1..j)  is proportional to
        L_j(beta_j)  x  integral of N(beta_j; b, U_j) p(b | intervals 1..j-1) db

twice. First it fits a Gaussian N(mu_j, Sigma_j) to L_j(beta_j) N(beta_j; mu_{j-1}, Sigma_{j-1} +
U_j). Then it moves and weighs the particles, as `auxiliary.py` sets out. The Gaussian proposes the
first interval's particles, and it gives the paper's discounted steps

    U_j = (1 / phi - 1) Sigma_{j-1}.

Sigma does not come from the particles, so the model does not depend on the seed.
"""

from typing import NamedTuple, get_args

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from pslib_jax.inference.arguments import check_choice
from pslib_jax.inference.paper.auxiliary import (
    OwnProposal,
    Resampler,
    Step,
    StepLookahead,
    auxiliary_step,
    equal_particles,
)
from pslib_jax.inference.paper.intervals import IntervalData
from pslib_jax.inference.paper.proposals import Context, Proposal
from pslib_jax.inference.twisted.variational import Problem, solve
from pslib_jax.model.prior import as_matrix
from pslib_jax.model.risk import RiskSets, one_interval
from pslib_jax.model.survival import as_risk_sets
from pslib_jax.smc.gaussian import psd_root
from pslib_jax.smc.loops import compiled
from pslib_jax.smc.weights import effective_size, weighted_moments


class FilterState(NamedTuple):
    """What the forward filter carries from one interval to the next. Its size does not grow.

    Attributes:
        particles: (particles, coefficients) draws of the latest interval's coefficients, given the
            data so far. Before the first step they are copies of the prior mean.
        log_weights: (particles,) the logs of their weights, which sum to 1.
        log_evidence: the log of an unbiased estimate of the marginal likelihood of the data so far.
            Once a step has broken down, it is no longer finite.
        gaussian_mean: (coefficients,) the mean of a deterministic Gaussian approximation of the
            same distribution.
        gaussian_cov: (coefficients, coefficients) its covariance. Before the first step the two are
            those of the first interval's prior.
        num_intervals: how many intervals the filter has seen.
    """

    particles: Array
    log_weights: Array
    log_evidence: Array
    gaussian_mean: Array
    gaussian_cov: Array
    num_intervals: Array


class FilterInfo(NamedTuple):
    """What one `filter_step` found, and how it went. `step` is internal.

    Attributes:
        mean: (coefficients,) the mean of the weighted particles.
        sd: (coefficients,) their standard deviation.
        log_increment: the log of the estimated density of this interval's data, given the earlier
            data.
        ess: the effective sample size of the weights.
        ancestor_ess: the effective sample size of the choice of parents. A filter that has
            collapsed onto one parent can have even weights, but this is then near 1.
        ancestors: (particles,) the index of each particle's parent.
        step_cov: (coefficients, coefficients) the covariance of the step as it was used, with any
            discounting. In the first step it is `initial_cov`.
        converged: whether the Gaussian approximation settled.
    """

    mean: Array
    sd: Array
    log_increment: Array
    ess: Array
    ancestor_ess: Array
    ancestors: Array
    step_cov: Array
    converged: Array
    step: Step


@compiled("num_particles", "particle_dtype")
def filter_init(
    mean: ArrayLike,
    initial_cov: ArrayLike,
    num_particles: int = 2000,
    *,
    particle_dtype: DTypeLike | None = None,
) -> FilterState:
    """Start a forward filter, which `filter_step` then takes through one interval at a time.

    Args:
        mean: (coefficients,) the prior mean of the first interval's coefficients. For a `Prior`,
            give its `mean`.
        initial_cov: their covariance: a number (one variance for all), a diagonal or a matrix. For
            a `Prior`, give `cov[0]`.
        num_particles: the number of particles. Static under `jit`.
        particle_dtype: the precision of the particles. Default: that of `mean`. Static under `jit`.

    Returns:
        The `FilterState` before any data.

    Examples:
        >>> inference.filter_init(prior.mean, prior.cov[0], 200).particles.shape
        (200, 2)
    """
    if hasattr(mean, "_fields"):
        raise TypeError(
            f"filter_init takes the mean and the covariance of beta_1, not a {type(mean).__name__}"
            ": each later step's covariance comes with its interval. For a Prior, give prior.mean "
            "and prior.cov[0]. A BlockPrior is not a random walk, and needs dense_smoother."
        )
    centre = jnp.asarray(mean)
    dtype = centre.dtype if jnp.issubdtype(centre.dtype, jnp.floating) else jnp.result_type(float)
    centre = centre.astype(dtype)
    cov = as_matrix(initial_cov, centre)
    particles, log_weights = equal_particles(centre, num_particles, particle_dtype)
    return FilterState(particles, log_weights, jnp.zeros((), dtype), centre, cov, jnp.int32(0))


@compiled("proposal", "resampler", "lookahead")
def filter_step(
    key: Array,
    state: FilterState,
    interval: IntervalData,
    step_cov: ArrayLike | None = None,
    *,
    discount: float | Array | None = None,
    proposal: Proposal | OwnProposal = "linear_bayes",
    resampler: Resampler | None = None,
    lookahead: StepLookahead = "predictive",
) -> tuple[FilterState, FilterInfo]:
    """Take the forward filter through one more interval. It needs nothing of the later ones.

    Works under `jit`, `vmap` and `lax.scan`. The last three options are static, so define your own
    functions once, outside a Python loop.

    Args:
        key: a JAX random key, a new one for each step.
        state: the result of `filter_init`, or of the step before.
        interval: this interval's data, from `interval_data` or as `IntervalData(data, j)`.
        step_cov: the covariance of the random walk's step into this interval: a number, a diagonal
            or a matrix. No step leads into the first interval, where `initial_cov` takes its place.
        discount: the paper's phi, between 0 and 1. It adds `1 / discount - 1` times
            `state.gaussian_cov` to the step's covariance, as `discount_prior` does. Give it,
            `step_cov` or both: the sum must be positive definite.
        proposal: "linear_bayes" or "bootstrap", as in `forward_filter`, or a function
            `proposal(key, parents, context)`. For each of the resampled parents
            (particles, coefficients) it draws one particle, and returns them in the same shape,
            with their normalised log densities (particles,). That density must be positive
            everywhere. `context` has `step_cov`, `is_first`, this interval's `gaussian_mean` and
            `gaussian_cov`, and the `data` and `position` that `interval_log_likelihood` and
            `linear_bayes_update` take.
        resampler: systematic by default, or a function `resampler(key, weights, count)` that
            returns `count` indices, among which `k` occurs `count * weights[k]` times on average.
        lookahead: "predictive" or "paper", as in `forward_filter`, or "none" to pick the parents by
            their weights. With your own proposal, "predictive" uses the linear Bayes mean.

    Returns:
        The new `FilterState`, and a `FilterInfo` with this interval's estimates and diagnostics.

    Examples:
        >>> state = inference.filter_init(prior.mean, prior.cov[0], 200)
        >>> for j, step_key in enumerate(jax.random.split(key, 3)):
        ...     interval = inference.IntervalData(data, j)
        ...     state, info = inference.filter_step(step_key, state, interval, prior.cov[j])
        >>> int(state.num_intervals), info.mean.shape
        (3, (2,))
    """
    if not callable(proposal):
        check_choice("proposal", proposal, *get_args(Proposal))
    if resampler is not None and not callable(resampler):
        raise TypeError(f"resampler must be a function of (key, weights, K), not {resampler!r}")
    check_choice("lookahead", lookahead, *get_args(StepLookahead))
    data, position = _checked_interval(state, interval)

    mean = state.gaussian_mean.astype(data.widths.dtype)
    cov = state.gaussian_cov.astype(data.widths.dtype)
    is_first = state.num_intervals == 0
    step = jnp.where(is_first, cov, _step_covariance(mean, cov, step_cov, discount))
    # Compiled code cannot raise, so an interval that the data lack must spoil the evidence.
    step = jnp.where((position >= 0) & (position < data.num_intervals), step, jnp.nan)

    predicted_cov = jnp.where(is_first, 0, cov) + step
    fit = solve(Problem(one_interval(data, position), mean, psd_root(predicted_cov)[None]))
    context = Context(data, position, step, fit.mean[0], fit.cov[0], is_first)
    converged = jnp.asarray(fit.converged)
    return advance(key, state, context, converged, proposal, resampler, lookahead)


def advance(
    key: Array,
    state: FilterState,
    context: Context,
    converged: Array,
    proposal: Proposal | OwnProposal,
    resampler: Resampler | None,
    lookahead: StepLookahead,
) -> tuple[FilterState, FilterInfo]:
    """The particles' half of a step, once the interval's Gaussian is known."""
    new = auxiliary_step(
        key, state.particles, state.log_weights, context, proposal, resampler, lookahead
    )
    dtype = state.gaussian_mean.dtype  # which the carry of a scan must keep
    state = FilterState(
        particles=new.particles,
        log_weights=new.log_weights,
        log_evidence=state.log_evidence + new.log_increment.astype(dtype),
        gaussian_mean=context.gaussian_mean.astype(dtype),
        gaussian_cov=context.gaussian_cov.astype(dtype),
        num_intervals=state.num_intervals + 1,
    )
    mean, sd = weighted_moments(new.particles, new.log_weights)
    info = FilterInfo(
        mean=mean,
        sd=sd,
        log_increment=new.log_increment,
        ess=effective_size(new.log_weights),
        ancestor_ess=effective_size(new.step.log_parent_weights),
        ancestors=new.ancestors,
        step_cov=context.step_cov,
        converged=converged,
        step=new.step,
    )
    return state, info


def _checked_interval(state: FilterState, interval: IntervalData) -> tuple[RiskSets, Array]:
    if not isinstance(interval, IntervalData):
        raise TypeError(
            f"filter_step takes one interval, not a {type(interval).__name__}. Build it with "
            "interval_data(design, time, event, start, stop), which cuts off the follow-up outside "
            "the interval as risk_sets does not. Interval j of a whole study is "
            "IntervalData(data, j)."
        )
    position = jnp.asarray(interval.position)
    if position.ndim or not jnp.issubdtype(position.dtype, jnp.integer):
        raise ValueError(
            "filter_step takes one interval, whose position is a whole number, not "
            f"{position.dtype} of shape {position.shape}. Use lax.scan for stacked intervals."
        )
    data = as_risk_sets(interval.data)
    if state.gaussian_mean.shape != (data.num_coefficients,):
        raise ValueError(
            f"the interval has {data.num_coefficients} coefficients, but the filter's mean has "
            f"the shape {state.gaussian_mean.shape}"
        )
    return data, position.astype(jnp.int32)


def _step_covariance(
    mean: Array, cov: Array, step_cov: ArrayLike | None, discount: float | Array | None
) -> Array:
    """U_j, given the last Gaussian N(mean, cov). A discount outside (0, 1] gives NaN."""
    if step_cov is None and discount is None:
        raise TypeError("filter_step needs step_cov or discount, to say how far the effects move")
    step = as_matrix(0.0 if step_cov is None else step_cov, mean)
    if discount is None:
        return step
    phi = jnp.asarray(discount, cov.dtype)
    inflation = jnp.where((phi > 0) & (phi <= 1), 1 / phi - 1, jnp.nan)
    return step + inflation * (cov + cov.T) / 2
