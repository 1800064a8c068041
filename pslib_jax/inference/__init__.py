"""Posterior inference as pure JAX functions: key first, pytrees in and out, no global state."""

from pslib_jax.inference.backward_filter import backward_filter
from pslib_jax.inference.combination import Marginals, smoothing_step, two_filter_combination
from pslib_jax.inference.evidence import gaussian_evidence
from pslib_jax.inference.forward_filter import Filtered, forward_filter
from pslib_jax.inference.gaussian_filter import discount_prior
from pslib_jax.inference.learning import LearnedPrior, learn_prior
from pslib_jax.inference.linear_bayes import linear_bayes_update
from pslib_jax.inference.moves import rejuvenate
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics
from pslib_jax.inference.pslib import pslib_smoother
from pslib_jax.inference.replication import Replications, replicate, replication_ess
from pslib_jax.inference.twisted import twisted_smoother
from pslib_jax.inference.variational import GaussianFit, gaussian_fit

__all__ = [
    "Filtered",
    "GaussianFit",
    "LearnedPrior",
    "Marginals",
    "Posterior",
    "Replications",
    "SmootherDiagnostics",
    "backward_filter",
    "discount_prior",
    "forward_filter",
    "gaussian_evidence",
    "gaussian_fit",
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
