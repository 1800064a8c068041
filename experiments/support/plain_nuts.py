"""NUTS as a NumPyro user would run it: default settings, float32, either parametrisation."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_value

import pslib_jax as ps
from experiments.support import joint_nuts, nuts

PARAMETRISATIONS = ("centred", "non-centred")


def _likelihood(design: np.ndarray, exposure: np.ndarray, events: np.ndarray) -> Callable[..., Any]:
    columns, times, sums = (a.astype(np.float32) for a in (design.T, exposure.T, events.T @ design))
    return lambda path: (sums * path).sum() - (times * jnp.exp(path @ columns)).sum()


def make_kernel(dense: Sequence[np.ndarray], parametrisation: str) -> NUTS:
    """`dense` holds the fields of `nuts.Dense`."""
    design, exposure, events, prior_mean, prior_cov = dense
    roots = np.linalg.cholesky(prior_cov)
    likelihood, shape = _likelihood(design, exposure, events), prior_cov.shape[:2]

    def model() -> None:
        if parametrisation == "centred":
            flat = dist.ImproperUniform(dist.constraints.real, (), shape)
            path = jnp.asarray(numpyro.sample("paths", flat))
            steps = jnp.diff(path, axis=0, prepend=prior_mean[None])
            noise = jnp.einsum("jpq,jq->jp", np.linalg.inv(roots), steps)
            numpyro.factor("prior", -(noise**2).sum() / 2)
        else:
            noise = jnp.asarray(numpyro.sample("noise", dist.Normal().expand(shape).to_event(2)))
            path = prior_mean + jnp.einsum("jpq,jq->jp", roots, noise).cumsum(axis=0)
            numpyro.deterministic("paths", path)
        numpyro.factor("data", likelihood(path))

    start = {"paths" if parametrisation == "centred" else "noise": jnp.zeros(shape)}
    return NUTS(model, init_strategy=init_to_value(values=start))


def learning_kernel(fit: ps.Fit) -> NUTS:
    """For the default prior, with the drifts among the unknowns. It moves standardised effects."""
    design, effects = joint_nuts.effects_prior(fit, ps.Learned())
    dense = nuts.dense_model(fit)
    likelihood = _likelihood(design, dense.exposure, dense.events)
    return NUTS(lambda: numpyro.factor("data", likelihood(effects())), init_strategy=init_to_median)


def timed_runs(
    kernel: NUTS,
    num_warmup: int,
    num_runs: int,
    num_draws: int,
) -> tuple[np.ndarray, float]:
    """Consecutive stretches (runs, draws, J, p) of one chain, and the CPU seconds of one stretch.

    Warm-up and compilation are not counted.
    """
    mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=1, progress_bar=False)
    mcmc.warmup(jax.random.key(0))

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)["paths"]

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=num_runs * num_draws)[1])
    compiled = chain.lower(mcmc.post_warmup_state).compile()
    before = time.process_time()
    paths = np.asarray(compiled(mcmc.post_warmup_state))
    seconds = time.process_time() - before
    return paths.reshape(num_runs, num_draws, *paths.shape[1:]), seconds / num_runs
