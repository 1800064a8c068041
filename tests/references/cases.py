"""The posteriors that have a kept NUTS run. Add a `Case`, then run `make references`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.studies import registry
from experiments.studies.curves import curves_by_sex
from experiments.support import excess_nuts, joint_nuts, nuts, studies
from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling import prior_blocks
from pslib_jax.analysis.terms import effects, smooths, strata
from tests.references import random_effects


def data_and_edges(fit):
    """The cut points, and a few random projections of each of the study's arrays."""
    arrays = {name: it for name, it in vars(fit._study).items() if isinstance(it, np.ndarray)}
    probes = np.random.RandomState(0).normal(size=(3, len(fit._study.exit)))  # a frozen stream
    return {"edges": fit.edges, **{name: probes @ it for name, it in arrays.items()}}


def data_and_prior(fit):
    return {**data_and_edges(fit), "prior_mean": fit.prior.mean, "prior_cov": fit.prior.cov}


def fixed_prior_draws(fit):
    paths, _, divergences = nuts.reference(fit, 20_000)
    assert not divergences
    return {"paths": paths}


class Case(NamedTuple):
    """One posterior.

    Attributes:
        study: makes the `studies.Study`.
        options: for `ps.fit`. No default may decide the cut points, the clock or the evolution,
            except where the case is about that default.
        draws: from a fit to the named draws (N, ...) of one long chain. It runs only when the
            reference is made.
        pins: from a fit to named arrays that settle the posterior, whatever the seed. Where the
            fit averages over its variances `prior` is random: use `data_and_edges` and the scales
            of the hyperprior.
    """

    study: Callable
    options: dict
    draws: Callable = fixed_prior_draws
    pins: Callable = data_and_prior

    def fit(self, **sampler):
        assert {"breakpoints", "resolution", "evolution"} <= self.options.keys()
        return self.study().fit(**self.options, **sampler)


def trace(discount):
    """As in the paper: 30 deaths to an interval."""
    deaths = np.sort(studies.trace().table.query("event == 1")["time"])
    options = {"breakpoints": deaths[29:900:30], "evolution": ps.Discount(discount)}
    return Case(studies.trace, {**options, "resolution": 0})


def plugged_in(name, cuts):
    options = {"breakpoints": cuts, "evolution": ps.Learned(integrate=False), "resolution": 0}
    return Case(partial(studies.survset, name), options)


def joint(study, cuts, evolution, num_draws=8000, **options):
    """With the variances and any frailties among the unknowns."""

    def draws(fit):
        return joint_nuts.reference(fit, evolution, num_draws, default_cuts=cuts is None)

    def pins(fit):
        scales = [effects._TOTAL_DRIFT, prior_blocks.TAIL, smooths.roughness_scale(fit._study)]
        if fit._strata is not None:
            scales += [strata.BETWEEN_SD, strata.BETWEEN_DRIFT]
        return {**data_and_edges(fit), "scales": np.array(scales)}

    options |= {"breakpoints": cuts, "evolution": evolution}
    return Case(study, {"resolution": 0, **options}, draws, pins)


def simulated(features, evolution=None, size=200, groups=30, strata=4, **options):
    return joint(
        partial(cohort, size, features, groups=groups, strata=strata),
        [1, 2, 3, 5],
        evolution or ps.Learned(),
        **options,
    )


def slow_start():
    """A hazard that rises from 0 as the fourth power of time, so the first events are sparse."""
    rng, size = np.random.default_rng(0), 400
    x, end = rng.normal(size=size), rng.uniform(0.5, 2, size)
    time = (rng.exponential(size=size) * np.exp(-0.3 * x)) ** (1 / 5)
    table = pd.DataFrame({"time": np.minimum(time, end), "event": time <= end, "x": x})
    return studies.Study(table, {"duration_col": "time", "event_col": "event"})


def excess(size, unit, cuts, **options):
    """A registry whose excess hazard is far below the population's late in follow-up."""

    def study():
        table = registry.registry(size, unit=unit)
        columns = {"duration_col": "time", "event_col": "event", "expected_col": "rate"}
        return studies.Study(table, columns | {"formula": "age + advanced"})

    return joint(study, cuts, ps.Learned(), **options)._replace(draws=excess_nuts.reference)


JOINT = {
    "excess": excess(400, "years", [0.25, 0.5, 1, 2, 3, 4, 5, 6, 8]),
    "excess_ticks": excess(300, "months", [6, 12, 24, 48, 84], resolution=1, rounding="down"),
    "heart_joint": joint(partial(studies.survset, "heart"), [5, 16, 51, 96, 343], ps.Learned()),
    "sparse_events": joint(slow_start, None, ps.Learned()),
    "order_2": simulated("entry", ps.Learned(order=2, widths=True)),
    "visits": simulated("visits entry weights"),
    "ticks": simulated("ticks offset", resolution=1),
    # NUTS mixes slowly here, and a shorter run cannot tell the ends of intervals from a Gaussian's.
    "few_groups": simulated("frailty", groups=10, static=True, num_draws=40_000),
    "pairs": simulated("frailty visits", groups=100),
    "strata": simulated("strata"),
    "many_strata": simulated("strata smooth entry visits", strata=70),
    "smooths": simulated("smooth surface", static=True),
    "curves_by_group": joint(partial(curves_by_sex, 150), [1, 2, 3, 5], ps.Learned()),
    "everything": simulated("frailty strata smooth offset entry weights ticks", resolution=1),
}
CASES = {
    **JOINT,
    **{name: Case(*fields) for name, fields in random_effects.CASE_FIELDS.items()},
    "trace_0.5": trace(0.5),
    "trace_0.9": trace(0.9),
    "heart": plugged_in("heart", [5, 16, 35, 51, 72, 96, 207, 343]),
    "ovarian": plugged_in("ovarian", [268, 431]),
}
