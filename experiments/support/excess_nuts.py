"""NumPyro's NUTS on an excess hazard. The likelihood is written from docs/excess.md alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median

import pslib_jax as ps
from experiments.support import joint_nuts


def excess_model(fit: ps.Fit) -> Callable[[], None]:
    rows, edges = fit._study, fit.edges
    rates = np.asarray(rows.expected)
    design, effects = joint_nuts.effects_prior(fit, ps.Learned())
    to_entry, to_lower, to_exit = (
        np.clip(times[:, None] - edges[:-1], 0, np.diff(edges))
        for times in (rows.entry, rows.lower, rows.exit)
    )
    exact = np.flatnonzero(rows.event & (rows.lower == rows.exit))
    vague = np.flatnonzero(rows.lower < rows.exit)
    ending = np.searchsorted(edges[1:-1], rows.exit[exact])

    def model() -> None:
        excess = jnp.exp(design @ effects().T)
        whole = excess + rates[:, None]
        within = ((to_exit - to_lower) * whole)[vague].sum(axis=1)
        of_deaths = jnp.log(whole[exact, ending]).sum() + jnp.log(-jnp.expm1(-within)).sum()
        numpyro.factor("likelihood", of_deaths - ((to_lower - to_entry) * excess).sum())

    return model


def reference(fit: ps.Fit, num_draws: int = 12_000) -> dict[str, np.ndarray]:
    """The `joint_nuts.quantities` of a float64 run."""
    with jax.enable_x64(True):
        kernel = NUTS(excess_model(fit), target_accept_prob=0.9, init_strategy=init_to_median)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=num_draws, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return joint_nuts.quantities(mcmc.get_samples())
