"""A small study, fits with known paths, and plain reference computations."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import gammaln

from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.analysis.record import FRAILTY_VARIANCE, TERM_DRAWS, Diagnostics
from pslib_jax.analysis.result import Fit
from pslib_jax.model import Prior
from tests.data.samples import load_study

EDGES = np.array([0.0, 0.3, 1.0, 2.5, 6.0])
PROFILES = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "z": [0.3, 0.0, -1.2]}, index=["b", "a", "c"])
DESIGN = np.column_stack([np.ones(3), PROFILES])
SMALL = {"breakpoints": [0.3, 1.0, 2.5], "num_particles": 500}


def make_table(count=120, seed=0):
    """Exponential times whose hazard follows x and not z; follow-up ends at time 6."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, count))
    death = rng.exponential(np.exp(1 - x))
    end = np.minimum(rng.exponential(12, count), 6.0)
    return pd.DataFrame({"time": np.minimum(death, end), "dead": death <= end, "x": x, "z": z})


def split_rows(table):
    """The same subjects as shuffled (start, stop] rows, two each."""
    whole = table.assign(id=table.index, start=0.0)
    first = whole.assign(time=0.4 * whole["time"], dead=False)
    second = whole.assign(start=first["time"])
    return pd.concat([first, second], ignore_index=True).sample(frac=1, random_state=0)


def make_fit(table=None, *, paths=None, edges=EDGES, draws=40, seed=1, warnings=(), **reading):
    """A `Fit` with the given paths, or random ones. No sampler runs."""
    table = make_table() if table is None else table
    reading = {"duration_col": "time", "event_col": "dead", "formula": "x + z", **reading}
    study = load_study(table, **reading)
    shape = len(edges) - 1, study.design.shape[1]
    if paths is None:
        rng = np.random.default_rng(seed)
        paths = rng.normal(0, 0.3, shape) + rng.normal(0, 0.15, (draws, *shape)).cumsum(axis=1)
        paths[..., 0] -= 0.5
    return fit_of(study, paths, edges, warnings)


def fit_of(study, paths, edges, warnings=()):
    shape = paths.shape[1:]
    intervals = pd.RangeIndex(1, len(edges), name="interval")
    ess = pd.DataFrame({"filter": 30.0 / intervals, "paths": 35.0}, intervals)
    return Fit(
        names=study.schema.names,
        edges=edges,
        mean=paths.mean(axis=0),
        sd=paths.std(axis=0),
        paths=paths,
        prior=Prior(np.zeros(shape[1]), np.tile(np.eye(shape[1]), (shape[0], 1, 1))),
        log_evidence=-123.25,
        diagnostics=Diagnostics(
            ess=ess,
            mc_error=paths.std(axis=0) / 10,
            log_evidence_error=0.05,
            converged=True,
            num_moves=2,
            warnings=warnings,
        ),
        method="twisted",
        _study=study,
        _settings={"num_particles": len(paths), "seed": 0},
    )


def hazard(path, z, time, edges=EDGES):
    return np.exp(z @ path[sum(time > edge for edge in edges[1:-1])])


def integral(function, start, end, breaks=EDGES):
    inside = [point for point in breaks if start < point < end]
    return quad(function, start, end, points=inside or None, epsabs=1e-12)[0]


def cumulative_hazard(path, z, start, end):
    return integral(lambda time: hazard(path, z, time), start, end)


def over_draws(fit, function):
    """(subjects, draws) of `function(path, z)` for the `PROFILES`."""
    return np.array([[function(path, z) for path in fit.paths] for z in DESIGN])


def log_likelihood(fit, table):
    """(rows, draws) by quadrature."""
    values = np.empty((len(table), len(fit.paths)))
    for place, row in enumerate(table.itertuples()):
        z, start = np.array([1, row.x, row.z]), getattr(row, "start", 0.0)
        for draw, path in enumerate(fit.paths):
            at_exit = row.dead * np.log(hazard(path, z, row.time))
            values[place, draw] = at_exit - cumulative_hazard(path, z, start, row.time)
    return values


def constant_hazard_fit(study, options, progress=None):
    """In place of `fit_study`: the Poisson GLM's estimate of constant effects, as one path.

    `Discount(0.9)` makes it warn and miss, as a collapsed sampler would.
    """
    from statsmodels.api import GLM, families

    model = GLM(
        study.event.astype(float),
        study.design,
        families.Poisson(),
        exposure=study.exit - study.entry,
        freq_weights=study.weights,
    )
    estimate = model.fit(tol=1e-12).params
    if getattr(options.evolution, "factor", None) == 0.9:
        warn("The particles collapsed.", InferenceWarning)
        estimate = estimate + 1
    fit = fit_of(study, np.tile(estimate, (1, len(EDGES) - 1, 1)), EDGES)
    drawn = vars(widened(fit))
    zeros = {name: 0 * drawn[name] for name in TERM_DRAWS if drawn[name] is not None}
    return replace(fit, **zeros)


def widened(fit, variance=None, seed=2):
    """The fit with random draws for its smooths, its strata and, given a variance, its frailty."""
    rng, study, (draws, intervals, _) = np.random.default_rng(seed), fit._study, fit.paths.shape
    parts = {}
    if study.basis.shape[1]:
        parts["_curves"] = rng.normal(0, 0.2 / study.basis.std(), (draws, study.basis.shape[1]))
    if study.schema.strata_cols:
        parts["_strata"] = rng.normal(0, 0.3, (draws, intervals, len(study.schema.strata)))
    if variance is not None:
        parts["_hyperparameters"] = {FRAILTY_VARIANCE: variance * np.linspace(1, 1.5, draws)}
    return replace(fit, **parts)


def over_frailty(function, variance):
    """The mean of a function of a gamma frailty, by quadrature over its logarithm."""
    k = 1 / variance

    def integrand(u):
        return function(np.exp(u)) * np.exp(k * (np.log(k) + u - np.exp(u)) - gammaln(k))

    return quad(integrand, -40 / min(k, 1), 7, points=[-9, -3, -1, 0, 1, 3], epsabs=0, limit=200)[0]
