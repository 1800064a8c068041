"""Each kind of model beside NUTS on the same posterior, and beside R's point estimate."""

import time
from functools import partial

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import pslib_jax as ps
from experiments.support import harness, joint_nuts, r
from experiments.support.cohorts import cohort
from pslib_jax.inference import replication_ess

SUBJECTS = 1000
_COX = "coxph(Surv(time, event) ~ x + arm{}, d)"
_GAM = "gam(time ~ x + arm + {}, cox.ph(), d, event)"
IN_R = {
    "frailty": _COX.format(" + frailty(family)"),
    "strata": _COX.format(" + strata(site)"),
    "smooth": _GAM.format("s(age)"),
    "surface": _GAM.format("s(east, north)"),
    "offset": _COX.format(" + offset(log(dose))"),
    "ticks": _COX.format(""),
}


def _nuts_rate(fit: ps.Fit, num_draws: int) -> float:
    """The median ESS of the coefficients per CPU second, leaving out warm-up and compilation."""
    with jax.enable_x64(True):
        mcmc = joint_nuts.sampler(fit, ps.Learned(), 1, warmup=num_draws)
        mcmc.warmup(jax.random.key(0))
        kernel = mcmc.sampler

        def step(state: object, _: None) -> tuple:
            moved = kernel.sample(state, (), {})
            return moved, kernel.postprocess_fn((), {})(moved.z)["paths"]

        chain = jax.jit(lambda state: jax.lax.scan(step, state, length=num_draws)[1])
        compiled = chain.lower(mcmc.post_warmup_state).compile()
        before = time.process_time()
        paths = np.asarray(compiled(mcmc.post_warmup_state))
    return float(np.median(effective_sample_size(paths[None])) / (time.process_time() - before))


def compare(feature: str, size: int, num_runs: int, num_draws: int) -> dict[str, float]:
    """Constant effects, as R's models have."""
    study, started = cohort(size, feature, groups=size // 10), time.perf_counter()
    runs = [
        harness.warm_cpu_time(partial(study.fit, static=True, seed=seed))
        for seed in range(num_runs)
    ]
    wall, (fits, seconds) = (time.perf_counter() - started) / num_runs, zip(*runs, strict=True)
    ess = replication_ess(*(np.array([getattr(fit, it) for fit in fits]) for it in ("mean", "sd")))
    ours, nuts = np.median(ess) / np.mean(seconds), _nuts_rate(fits[0], num_draws)
    found = {"ess_per_cpu_second": ours, "nuts": nuts, "ratio": ours / nuts, "seconds": wall}
    return found | ({"r_seconds": r.seconds(IN_R[feature], study.table)} if r.available() else {})
