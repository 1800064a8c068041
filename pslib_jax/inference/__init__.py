"""Posterior inference as pure JAX functions: key first, pytrees in and out, no global state."""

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
