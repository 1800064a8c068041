"""NumPyro's NUTS on the joint posterior of a default fit: paths, variances and frailties.

The density follows docs/model.md and shares no code with the samplers. It takes from a fit only
the encoded rows and the cut points, and it samples the frailties where the package integrates. For
default cut points it also takes the package's rule for the sizes of the baseline's steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import pslib_jax as ps
from pslib_jax.data.study.sparse_steps import baseline_steps


def _overlap(start: np.ndarray, stop: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.maximum(
        np.minimum(stop[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1]), 0
    )


def _walk_cov(edges: np.ndarray, entry: float, evolution: ps.Learned) -> np.ndarray:
    """The covariance (J, J) of a walk of drift 1."""
    ends = np.append(min(entry, edges[1]), edges[1:])
    gaps = np.diff((ends[1:] + ends[:-1]) / 2) if evolution.widths else np.ones(len(edges) - 2)
    places = np.append(0, np.cumsum(gaps)) / gaps.sum()
    if evolution.order == 1:
        return np.minimum.outer(places, places)
    kinks = np.maximum(places[:, None] - places[1:-1], 0)
    bends = (kinks * (gaps[1:] + gaps[:-1])) @ kinks.T
    return (np.outer(places, places) + bends / bends[-1, -1]) / 2


def _sparse_walk_cov(fit: ps.Fit) -> np.ndarray:
    """The same for the baseline under the defaults, whose steps grow where events are sparse."""
    rows = fit._study
    middle = (rows.lower + rows.exit) / 2
    variances = baseline_steps(fit.edges, rows.entry, middle, rows.event, rows.weights) ** 2
    places = np.append(0, np.cumsum(variances)) / variances.sum()
    return np.minimum.outer(places, places)


def _root(cov: np.ndarray, rank: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :rank]


def _scale(name: str, size: float) -> Any:
    return numpyro.sample(name, dist.FoldedDistribution(dist.StudentT(5, 0, size)))


def _white(name: str, *shape: int) -> Any:
    return numpyro.sample(f"_{name}", dist.Normal().expand(shape))


def effects_prior(
    fit: ps.Fit, evolution: ps.Learned, default_cuts: bool = False
) -> tuple[np.ndarray, Callable[[], Any]]:
    """The standardised design, and a model of its coefficients' path (J, p) with their drifts.

    NUTS moves each walk's principal components over its drift. Without that division it is
    several times slower on TRACE.
    """
    rows, (count, size) = fit._study, fit.mean.shape
    time, events = rows.weights * (rows.exit - rows.entry), rows.weights * rows.event
    mass = (time / time.sum() + events / events.sum()) / 2
    centre = np.append(0, (mass @ rows.design)[1:])
    binary = np.array([len(np.unique(column)) == 2 for column in rows.design.T])
    unit = np.where(
        binary, np.ptp(rows.design, axis=0), np.sqrt(mass @ (rows.design - centre) ** 2)
    )
    moving = np.flatnonzero(np.ptp(fit.paths[0], axis=0) > 0)
    effect_drift = min(1, 1.5 / np.sqrt(max(len(moving) - 1, 1)))
    drift_scale = np.where(moving == 0, 2, effect_drift)
    start = np.append(np.log(events.sum() / (time @ np.exp(rows.offset))), np.zeros(size - 1))
    components = _root(_walk_cov(fit.edges, rows.entry.min(), evolution), count - 1)
    of_baseline = components
    if default_cuts and evolution == ps.Learned():
        of_baseline = _root(_sparse_walk_cov(fit), count - 1)

    def model() -> Any:
        drifts = jnp.stack(
            [_scale(f"{fit.names[c]} drift", s) for c, s in zip(moving, drift_scale, strict=True)]
        )
        steps = _white("steps", count - 1, len(moving))
        walks = jnp.where(moving == 0, of_baseline @ steps, components @ steps) * drifts
        walks = jnp.zeros((count, size)).at[:, moving].set(walks)
        # The data fix a path's average better than its start, so that is what NUTS moves.
        level = numpyro.sample("_level", dist.Normal().expand([size]).mask(False))
        path = start + level + walks - walks.mean(axis=0)
        numpyro.factor(
            "first",
            dist.Normal(start, np.append(5, np.full(size - 1, 2.5))).log_prob(path[0]).sum(),
        )
        numpyro.deterministic("paths", (path / unit).at[:, 0].add(-path @ (centre / unit)))
        return path

    return (rows.design - centre) / unit, model


def _between(rows: Any, columns: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """An orthonormal basis (strata, m) of the strata's mean columns, apart from the basis `taken`.

    Every row must be a subject.
    """
    members = np.eye(len(rows.schema.strata))[rows.stratum].T * rows.weights
    means = members @ columns / members.sum(axis=1, keepdims=True)
    means -= means.mean(axis=0)
    means -= taken @ (taken.T @ means)
    cov = np.atleast_2d(np.cov(columns.T, aweights=rows.weights, bias=True))
    values, vectors = np.linalg.eigh(means @ np.linalg.pinv(cov) @ means.T)
    return vectors[:, values > 0.04]


def _between_strata(fit: ps.Fit) -> tuple[np.ndarray, np.ndarray]:
    """The directions (m, strata) of all the covariates, and of those whose effects change."""
    rows, moving = fit._study, np.ptp(fit.paths[0], axis=0)[1:] > 0
    columns = [rows.design[:, 1:], rows.offset[:, None]]
    for smooth in rows.schema.smooths:
        basis = rows.basis[:, smooth.columns]
        axes = np.linalg.svd(np.cov(basis.T, aweights=rows.weights))[0]
        columns.append(basis @ axes[:, : 3 * len(smooth.variables)])
    changing = np.zeros((len(rows.schema.strata), 0))
    if moving.any():
        changing = _between(rows, rows.design[:, 1:][:, moving], changing)
    every = np.hstack([changing, _between(rows, np.hstack(columns), changing)])
    return np.sqrt(len(every)) * every.T, np.sqrt(len(every)) * changing.T


def joint_model(
    fit: ps.Fit, evolution: ps.Learned, default_cuts: bool = False
) -> Callable[[], None]:
    rows, edges, count = fit._study, fit.edges, len(fit.mean)
    design, effects = effects_prior(fit, evolution, default_cuts)
    cov, centring = _walk_cov(edges, rows.entry.min(), evolution), np.eye(count) - 1 / count
    survived, span = _overlap(rows.entry, rows.lower, edges), _overlap(rows.lower, rows.exit, edges)
    vague = np.flatnonzero(rows.lower < rows.exit)
    exact = np.flatnonzero(rows.event & (rows.lower == rows.exit))
    ending = np.maximum(np.searchsorted(edges, rows.exit * (1 - 1e-12)) - 1, 0)
    every, changing = _between_strata(fit) if fit._strata is not None else ((), ())

    def model() -> None:
        path = effects()
        log_rates = design @ path.T + rows.offset[:, None]
        if smooths := rows.schema.smooths:
            events_a_curve = rows.weights @ rows.event / len(smooths)
            parts = [
                _scale(f"{it.name} roughness", np.clip(events_a_curve / 200, 0.05, 0.5))
                * _white(it.name, rows.basis[:, it.columns].shape[1])
                for it in smooths
            ]
            log_rates += (rows.basis @ numpyro.deterministic("curves", jnp.concatenate(parts)))[
                :, None
            ]
        if (strata := len(rows.schema.strata)) > 1:
            rank = int(3 * np.sqrt(rows.weights @ rows.event / strata) + 1e-9)
            shapes = _root(centring @ cov @ centring, min(count - 1, max(2, rank)))
            own = _scale("strata drift", 1) * shapes @ _white("shapes", shapes.shape[1], strata)
            own += _scale("strata sd", 1) * _white("levels", strata)
            if len(every):
                own += 2.5 / np.sqrt(len(every)) * _white("between", len(every)) @ every
            if len(changing):
                steps = _white("between steps", min(shapes.shape[1], 5), len(changing))
                own += 1.5 / np.sqrt(len(changing)) * shapes[:, :5] @ steps @ changing
            log_rates += numpyro.deterministic("strata", own - own.mean(axis=1, keepdims=True)).T[
                rows.stratum
            ]
        if len(rows.groups):
            # Below this the gamma's log density is lost in rounding, and traps the chain.
            sd = jnp.hypot(numpyro.sample("_sd", dist.Exponential(1)), 1e-3)
            shape = 1 / numpyro.deterministic("frailty variance", sd**2)
            # The log frailties over their sd, which keeps NUTS out of the funnel.
            logs = sd * (scaled := _white("frailties", len(rows.groups)))
            gamma = dist.Gamma(shape, shape).log_prob(jnp.exp(logs)) + logs + jnp.log(sd)
            numpyro.factor("gamma", (gamma - dist.Normal().log_prob(scaled)).sum())
            log_rates += logs[rows.group, None]
        rates = jnp.exp(log_rates)
        total = rows.weights[exact] @ log_rates[exact, ending[exact]] - rows.weights @ (
            survived * rates
        ).sum(axis=1)
        total += rows.weights[vague] @ jnp.log(
            -jnp.expm1(-(span[vague] * rates[vague]).sum(axis=1))
        )
        numpyro.factor("likelihood", total)

    return model


def sampler(
    fit: ps.Fit,
    evolution: ps.Learned,
    num_draws: int,
    warmup: int = 500,
    default_cuts: bool = False,
) -> MCMC:
    model = joint_model(fit, evolution, default_cuts)
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    return MCMC(kernel, num_warmup=warmup, num_samples=num_draws, progress_bar=False)


def quantities(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each as (draws, numbers). Variances go on a square-root scale, where they are tamer."""
    flat = {
        name: np.asarray(it).reshape(len(it), -1)
        for name, it in draws.items()
        if it is not None and name[0] != "_"
    }
    return {
        name: it if name in ("paths", "curves", "strata") else np.sqrt(it)
        for name, it in flat.items()
    }


def draws_of(fit: ps.Fit) -> dict[str, np.ndarray]:
    strata = fit._strata if fit._strata_profiles is None else fit._strata_profiles @ fit._strata
    return quantities(
        {"paths": fit.paths, "curves": fit._curves, "strata": strata, **fit._hyperparameters}
    )


def reference(
    fit: ps.Fit, evolution: ps.Learned, num_draws: int, default_cuts: bool = False
) -> dict[str, np.ndarray]:
    """The `quantities` of a float64 run."""
    with jax.enable_x64(True):
        mcmc = sampler(fit, evolution, num_draws, default_cuts=default_cuts)
        mcmc.run(jax.random.key(0))
        return quantities(mcmc.get_samples())
