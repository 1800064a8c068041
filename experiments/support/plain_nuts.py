"""NUTS as a NumPyro user would run it: default settings, float32, either parametrisation."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

PARAMETRISATIONS = ("centred", "non-centred")


def make_kernel(dense: Sequence[np.ndarray], parametrisation: str) -> NUTS:
    """`dense` holds the fields of `nuts.Dense`."""
    design, exposure, events, prior_mean, prior_cov = dense
    roots = np.linalg.cholesky(prior_cov)
    columns, times, sums = (a.astype(np.float32) for a in (design.T, exposure.T, events.T @ design))

    def model() -> None:
        if parametrisation == "centred":
            flat = dist.ImproperUniform(dist.constraints.real, (), sums.shape)
            path = jnp.asarray(numpyro.sample("path", flat))
            steps = jnp.diff(path, axis=0, prepend=prior_mean[None])
            noise = jnp.einsum("jpq,jq->jp", np.linalg.inv(roots), steps)
            numpyro.factor("prior", -(noise**2).sum() / 2)
        else:
            noise = jnp.asarray(
                numpyro.sample("noise", dist.Normal().expand(sums.shape).to_event(2))
            )
            path = prior_mean + jnp.einsum("jpq,jq->jp", roots, noise).cumsum(axis=0)
            numpyro.deterministic("path", path)
        numpyro.factor("data", (sums * path).sum() - (times * jnp.exp(path @ columns)).sum())

    start = {"path" if parametrisation == "centred" else "noise": jnp.zeros(sums.shape)}
    return NUTS(model, init_strategy=init_to_value(values=start))


def timed_runs(
    dense: Sequence[np.ndarray],
    parametrisation: str,
    num_warmup: int,
    num_runs: int,
    num_draws: int,
) -> tuple[np.ndarray, float]:
    """Consecutive stretches (runs, draws, J, p) of one chain, and the CPU seconds of one stretch.

    Warm-up and compilation are not counted.
    """
    kernel = make_kernel(dense, parametrisation)
    mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=1, progress_bar=False)
    mcmc.warmup(jax.random.key(0))

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)["path"]

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=num_runs * num_draws)[1])
    compiled = chain.lower(mcmc.post_warmup_state).compile()
    before = time.process_time()
    paths = np.asarray(compiled(mcmc.post_warmup_state))
    seconds = time.process_time() - before
    return paths.reshape(num_runs, num_draws, *paths.shape[1:]), seconds / num_runs
