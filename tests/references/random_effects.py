"""NUTS for an intercept and a slope in each centre, crossed with an intercept for each surgeon.

The density is written from the table and from docs/random_effects.md. It takes from the fit only
the cut points and the prior of the coefficients, which the options give.
"""

from functools import partial

import numpy as np

import pslib_jax as ps
from experiments.studies.centres import trial
from experiments.support.studies import Study

NUM_DRAWS = 20_000
OPTIONS = {"breakpoints": [1, 2.5], "resolution": 0, "evolution": ps.RandomWalk([0.1, 0.02, 0])}
# The slope's covariate and the number of centres. Few are fitted jointly, and many one by one.
DESIGNS = {"centres": ("arm", 10), "many_centres": ("age", 60)}


def study(slope, centres):
    table = trial(360, centres, seed=5, surgeon_sd=0.4, surgeons=8).table
    formula = f"arm + age + random(centre) + random(centre, {slope}) + random(surgeon)"
    return Study(table, {"duration_col": "time", "event_col": "event", "formula": formula})


def draws_of(fit):
    """A fit's draws, under the names of the reference."""
    effects = np.hstack(list(fit._term_draws.values()))
    sds = np.column_stack([fit._hyperparameters[f"{name} sd"] for name in fit._term_draws])
    return {"paths": fit.paths, "effects": effects, "sds": sds}


def draws(slope, centres, fit):
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS

    table = study(slope, centres).table
    time, event, x = (table[name].to_numpy(float) for name in ("time", "event", slope))
    centre, surgeon = table["centre"].to_numpy(), table["surgeon"].to_numpy()
    design = np.column_stack([np.ones(len(table)), table["arm"], table["age"]])
    exposure = np.clip(time[:, None] - fit.edges[:-1], 0, np.diff(fit.edges))
    deaths = event[:, None] * ((fit.edges[:-1] < time[:, None]) & (time[:, None] <= fit.edges[1:]))
    spread = 1.0
    if slope == "age":
        mass = (time / time.sum() + event / event.sum()) / 2
        x = x - mass @ x
        spread = np.sqrt(mass @ x**2)
    first_root = np.linalg.cholesky(fit.prior.cov[0])
    step_sds = np.sqrt(np.einsum("jpp->jp", fit.prior.cov[1:]))

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    def model():
        first = fit.prior.mean + first_root @ normal("first", 3)
        paths = jnp.vstack([first, step_sds * normal("steps", *step_sds.shape)]).cumsum(axis=0)
        half_t = dist.FoldedDistribution(dist.StudentT(5.0)).expand([3])
        sds = numpyro.sample("scales", half_t) * np.array([1.0, 0.5 / spread, 1.0])
        intercepts, slopes = sds[0] * normal("u", centres), sds[1] * normal("v", centres)
        surgeons = sds[2] * normal("w", surgeon.max() + 1)
        shared = intercepts[centre] + slopes[centre] * x + surgeons[surgeon]
        log_hazard = design @ paths.T + shared[:, None]
        numpyro.factor("follow_up", (deaths * log_hazard - exposure * jnp.exp(log_hazard)).sum())
        numpyro.deterministic("paths", paths)
        numpyro.deterministic("sds", sds)
        numpyro.deterministic("effects", jnp.concatenate([intercepts, slopes, surgeons]))

    with jax.enable_x64(True):
        kernel = NUTS(model, target_accept_prob=0.95)
        chain = MCMC(kernel, num_warmup=1000, num_samples=NUM_DRAWS, progress_bar=False)
        chain.run(jax.random.key(0), extra_fields=["diverging"])
        assert not chain.get_extra_fields()["diverging"].any()
        return {name: np.asarray(chain.get_samples()[name]) for name in ("paths", "effects", "sds")}


CASE_FIELDS = {
    name: (partial(study, *design), OPTIONS, partial(draws, *design))
    for name, design in DESIGNS.items()
}
