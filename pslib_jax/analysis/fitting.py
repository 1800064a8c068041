"""`fit`: from a table to a posterior."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, InferenceWarning
from pslib_jax.analysis.diagnostics import Diagnostics
from pslib_jax.analysis.engine import sample
from pslib_jax.analysis.layout import Layout, lay_out
from pslib_jax.analysis.priors import Evolution, Normal
from pslib_jax.analysis.progress import stage_bar
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.scaling import congruent
from pslib_jax.analysis.settings import Settings, check_settings, check_size, varying_columns
from pslib_jax.analysis.trust import prior_findings, sampler_findings
from pslib_jax.data.partition import resolve_edges
from pslib_jax.data.study import Study, load_study
from pslib_jax.inference import Posterior
from pslib_jax.model import Prior


def fit(
    data: Any,
    duration_col: str,
    event_col: str | None = None,
    *,
    formula: str | None = None,
    entry_col: str | None = None,
    id_col: str | None = None,
    weights_col: str | None = None,
    event_value: Any = None,
    missing: Literal["error", "drop"] = "error",
    origin_col: str | None = None,
    time_unit: str | None = None,
    breakpoints: Any = None,
    evolution: Evolution | None = None,
    initial: Normal | None = None,
    static: Sequence[str] = (),
    method: Literal["twisted", "pslib"] = "twisted",
    num_particles: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit a piecewise exponential hazard whose coefficients follow a random walk.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the time at which each row ends.
        event_col: whether it ends in the event. If left out, every row does.
        formula: the covariates, as in "age + C(stage)". Every other column by default. A formula
            is code: take it only from someone you trust.
        entry_col: the time of delayed entry, or the start of (start, stop] rows.
        id_col: the subject, where a subject has several rows.
        weights_col: frequency weights.
        event_value: the value, or values, of `event_col` that mean the event.
        missing: "drop" drops the rows with missing covariates, with a warning.
        origin_col: the date from which time is counted, where the times are dates.
        time_unit: the unit for dates and timedeltas; days by default.
        breakpoints: interior cut points, `EqualEvents`, `EqualWidth` or `AtEvents`. By default,
            intervals with equal numbers of events: the square root of the events, at most 30.
        evolution: `Learned()`, the default, `Discount(factor)` or `RandomWalk(cov)`.
        initial: the first interval's prior. The default is weak, and follows the data's units.
        static: terms whose effect is constant in time.
        method: "twisted", or "pslib" for the paper's three filters.
        num_particles: the number of particles, and of joint paths in the result.
        seed: the same seed gives the same result.
        progress: whether long work shows a progress bar; by default, on a terminal.

    Raises:
        DataError: for a mistake in the table or in an argument.

    Warns:
        InferenceWarning: when the result should not be trusted as it stands.
    """
    settings = check_settings(evolution, initial, static, method, num_particles, seed)
    study = load_study(
        data,
        duration_col=duration_col,
        event_col=event_col,
        formula=formula,
        entry_col=entry_col,
        id_col=id_col,
        weights_col=weights_col,
        event_value=event_value,
        missing=missing,
        origin_col=origin_col,
        time_unit=time_unit,
    )
    return _fit(study, breakpoints, settings, progress)


def fit_study(
    study: Study,
    *,
    breakpoints: Any = None,
    evolution: Evolution | None = None,
    initial: Normal | None = None,
    static: Sequence[str] = (),
    method: str = "twisted",
    num_particles: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """`fit` for rows that are already read and encoded."""
    settings = check_settings(evolution, initial, static, method, num_particles, seed)
    return _fit(study, breakpoints, settings, progress)


def _fit(study: Study, breakpoints: Any, settings: Settings, progress: bool | None) -> Fit:
    names = study.schema.names
    edges = resolve_edges(breakpoints, study)
    varying = varying_columns(study, settings.static)
    check_size(settings, len(edges) - 1, len(names))
    with jax.enable_x64(True), stage_bar(progress) as tick:
        layout = lay_out(study, edges, varying)
        prior, posterior = jax.device_get(sample(layout, settings, names, varying, tick))
    result = _assemble(study, edges, settings, layout, prior, posterior)
    for message in result.diagnostics.warnings:
        warnings.warn(message, InferenceWarning, stacklevel=3)
    return result


def _assemble(
    study: Study,
    edges: np.ndarray,
    settings: Settings,
    layout: Layout,
    prior: Prior,
    posterior: Posterior,
) -> Fit:
    """Drop the padding, judge the run and return to the user's scale."""
    report, count, matrix = posterior.diagnostics, layout.num_intervals, layout.scaling.to_user
    if not report.finite:
        raise DataError(
            "The fit broke down: the hazard overflows under this prior. Leave initial at its "
            "default, use a smaller step covariance or a higher discount factor, or look for "
            "extreme covariate values."
        )
    mean, sd, error, cov = (
        np.asarray(array[:count])
        for array in (posterior.mean, posterior.sd, report.mc_error, prior.cov)
    )
    paths, initial_mean = np.asarray(posterior.paths[:, :count]), np.asarray(prior.mean)
    relative_error = error / np.where(sd > 0, sd, np.inf)
    ess = pd.DataFrame(
        {stage: np.asarray(values[:count], np.float64) for stage, values in report.ess.items()},
        index=pd.RangeIndex(1, count + 1, name="interval"),
    )
    names = np.array(study.schema.names)[layout.scaling.order]
    findings = (
        *sampler_findings(ess, relative_error, bool(report.converged), settings.method),
        *prior_findings(names, paths, sd, initial_mean, cov[0]),
    )

    user_paths = layout.scaling.coefficients(paths)
    user_sd = layout.scaling.sd(sd, user_paths)
    squares = matrix.T**2
    user_error = user_sd * np.sqrt(error**2 @ squares / np.maximum(sd**2 @ squares, 1e-300))
    diagnostics = Diagnostics(
        ess=ess,
        mc_error=user_error,
        log_evidence_error=float(report.log_evidence_error),
        converged=bool(report.converged),
        num_moves=int(report.num_moves),
        warnings=findings,
    )
    return Fit(
        names=study.schema.names,
        edges=edges,
        mean=layout.scaling.coefficients(mean),
        sd=user_sd,
        paths=user_paths,
        prior=Prior._make((matrix @ initial_mean, congruent(matrix, cov))),
        log_evidence=float(posterior.log_evidence),
        diagnostics=diagnostics,
        method=settings.method,
        _study=study,
        _settings=settings.describe(),
    )
