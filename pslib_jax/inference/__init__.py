"""Posterior inference as pure JAX functions: key first, pytrees in and out, no global state.

A *path* holds the coefficients of every interval, and a *particle* is one weighted draw. A *filter*
visits the intervals in turn, and a *smoother* gives the posterior of the whole path given all the
data. The *evidence* is the marginal likelihood, and the *ESS* is the effective sample size. "The
paper" is Munezero's, which introduced PSLiB (arXiv:1806.07048).

Start with `dense_smoother`, the default sampler of `pslib_jax.fit`, or with `pslib_smoother`, the
paper's method. Compiled code cannot raise an error about values, so read `diagnostics.finite` and
`diagnostics.converged` in the result.

The examples of this package use the names that are defined below.

Examples:
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from pslib_jax import inference, model
    >>> data_key, key, next_key, last_key = jax.random.split(jax.random.key(0), 4)
    >>> edges = jnp.array([0.0, 1.0, 2.0, 3.0])  # 3 intervals
    >>> path = jnp.array([[-1.0, 0.8], [-1.0, 0.4], [-1.0, 0.0]])  # 2 coefficients
    >>> design = jnp.column_stack([jnp.ones(100), jnp.arange(100) % 2])
    >>> onset = model.sample_times(data_key, design, path, edges)
    >>> time, event = jnp.minimum(onset, 3.0), onset <= 3.0
    >>> data = model.risk_sets(design, time, event, edges)
    >>> prior = model.random_walk_prior(jnp.zeros(2), 4.0, 0.1, num_intervals=3)
"""

from pslib_jax.inference.dense.smoother import DensePosterior, dense_smoother
from pslib_jax.inference.evidence import gaussian_evidence
from pslib_jax.inference.paper.backward_filter import backward_filter
from pslib_jax.inference.paper.combination import Marginals, smoothing_step, two_filter_combination
from pslib_jax.inference.paper.forward_filter import Filtered, forward_filter
from pslib_jax.inference.paper.intervals import IntervalData, interval_data
from pslib_jax.inference.paper.linear_bayes import linear_bayes_update
from pslib_jax.inference.paper.online import FilterInfo, FilterState, filter_init, filter_step
from pslib_jax.inference.paper.smoother import pslib_smoother
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics
from pslib_jax.inference.replication import (
    DenseReplications,
    Replications,
    replicate,
    replication_ess,
)
from pslib_jax.inference.twisted.gaussian_filter import discount_prior
from pslib_jax.inference.twisted.learning import LearnedPrior, learn_prior
from pslib_jax.inference.twisted.moves import rejuvenate
from pslib_jax.inference.twisted.smoother import twisted_smoother
from pslib_jax.inference.twisted.variational import GaussianFit, gaussian_fit

__all__ = [
    "DensePosterior",
    "DenseReplications",
    "FilterInfo",
    "FilterState",
    "Filtered",
    "GaussianFit",
    "IntervalData",
    "LearnedPrior",
    "Marginals",
    "Posterior",
    "Replications",
    "SmootherDiagnostics",
    "backward_filter",
    "dense_smoother",
    "discount_prior",
    "filter_init",
    "filter_step",
    "forward_filter",
    "gaussian_evidence",
    "gaussian_fit",
    "interval_data",
    "learn_prior",
    "linear_bayes_update",
    "pslib_smoother",
    "rejuvenate",
    "replicate",
    "replication_ess",
    "smoothing_step",
    "twisted_smoother",
    "two_filter_combination",
]
