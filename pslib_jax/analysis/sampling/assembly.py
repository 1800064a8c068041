"""From a study to its record: pose the problem, sample, judge, return to the user's scale."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.record import NORMAL_SCORES, Diagnostics, FitRecord
from pslib_jax.analysis.sampling.checks import prior_findings, sampler_findings
from pslib_jax.analysis.sampling.dense_run import Weighted
from pslib_jax.analysis.sampling.prior_blocks import num_unknowns
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import Problem, pose
from pslib_jax.analysis.sampling.progress import blas_threads, stage_bar
from pslib_jax.analysis.sampling.run import Sampled, check_unknowns, fits_dense, sample
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.analysis.sampling.settings import check_method, check_size, describe, varying_columns
from pslib_jax.data.study.partition import resolve_edges
from pslib_jax.data.study.study import Study
from pslib_jax.inference.dense.quantiles import controlled_quantiles
from pslib_jax.model import Prior
from pslib_jax.model.expectations import third_moments

_CUBIC_WORK = 3e8  # beyond this, the cubic term would cost more than the draws that it saves


def sample_study(study: Study, settings: ModelOptions, progress: bool | None) -> FitRecord:
    """The posterior of a study, under options that are already checked."""
    check_method(settings, study)
    edges = resolve_edges(settings.breakpoints, study)
    varying = varying_columns(study, settings.static)
    problem, findings = _with_clock_if_it_fits(pose(study, edges, varying))
    check_unknowns(problem, settings.evolution)
    check_size(settings, problem.num_intervals, problem.width)
    with jax.enable_x64(True), stage_bar(progress) as tick:
        sampled = sample(problem, settings, tick)
    with blas_threads(0):
        return _assemble(problem, settings, sampled, findings)


def _with_clock_if_it_fits(problem: Problem) -> tuple[Problem, list[str]]:
    """A coarse clock alone does not stop a model that only the chain can hold."""
    unknowns, schema = num_unknowns(problem), problem.study.schema
    if "lower" not in problem.columns or schema.lower_col or fits_dense(problem, unknowns):
        return problem, []
    exact = replace(problem, columns={k: v for k, v in problem.columns.items() if k != "lower"})
    return exact, [
        f"The times are in ticks of {schema.resolution:g}, but with {unknowns:,} unknowns the "
        "model is too large for the grouped likelihood, so they were taken as exact. That pulls "
        "effects towards 0. Make more terms static, or use fewer intervals."
    ]


def _interval_ends(problem: Problem, weighted: Weighted) -> dict[str, np.ndarray]:
    """The record's quantiles, on the user's scale."""
    (target, draws), scaling, third = weighted[:2], problem.scaling, None
    terms = problem.visits + problem.num_intervals * len(draws.log_weights)
    # Draws with scales of their own are too far from their twins to gain from the cubic term.
    if terms * problem.width**3 < _CUBIC_WORK and not target.transport.blocks:
        third = third_moments(target.data.survived, weighted.marginals)
    quantiles, error = controlled_quantiles(
        target.transport, draws, scaling.to_user, third, NORMAL_SCORES
    )
    quantiles = quantiles + scaling.coefficients(target.transport.centre[:, : len(scaling.order)])
    steady = ~problem.varying  # rounding must not make a constant effect vary
    return {"_quantiles": np.where(steady, quantiles[:, :1], quantiles), "_quantile_error": error}


def _assemble(
    problem: Problem, settings: ModelOptions, sampled: Sampled, findings: list[str]
) -> FitRecord:
    """Drop the padding, judge the run and return to the user's scale."""
    (prior, posterior, hyperparameters, weighted, notes), study = sampled, problem.study
    report, count, scaling = posterior.diagnostics, problem.num_intervals, problem.scaling
    if not report.finite:
        raise DataError(
            "The fit broke down: the hazard overflows under this prior. Leave initial at its "
            "default, use a smaller step covariance or a higher discount factor, or look for "
            "extreme covariate values."
        )
    size, curves = len(scaling.order), study.basis.shape[1]
    mean, sd, error = (it[:count, :size] for it in (posterior.mean, posterior.sd, report.mc_error))
    paths = posterior.paths[:, :count, :size]
    initial_mean = np.asarray(prior.mean)
    cov = np.asarray(prior.cov)[:count]
    ess = pd.DataFrame(
        {stage: np.asarray(values[:count], np.float64) for stage, values in report.ess.items()},
        index=pd.RangeIndex(1, count + 1, name="interval"),
    )
    names = np.array(study.schema.names)[scaling.order]
    left_to_us = isinstance(settings.evolution, Learned), settings.initial is None
    # Dense weights are exact under any Gaussian, so only a plugged-in mode needs it.
    settled = bool(report.converged) or (
        weighted is not None and getattr(settings.evolution, "integrate", True)
    )
    findings += sampler_findings(
        ess, error / np.where(sd > 0, sd, np.inf), settled, settings.method
    )
    findings += prior_findings(names, paths, sd, initial_mean, cov[0], *left_to_us)

    user_paths = scaling.coefficients(paths)
    user_sd, squares = scaling.sd(sd, user_paths), scaling.to_user.T**2
    diagnostics = Diagnostics(
        ess=ess,
        mc_error=user_sd * np.sqrt(error**2 @ squares / np.maximum(sd**2 @ squares, 1e-300)),
        log_evidence_error=float(
            np.hypot(report.log_evidence_error, weighted.subsample_error if weighted else 0)
        ),
        converged=bool(report.converged),
        num_moves=int(report.num_moves),
        warnings=tuple(findings),
        pareto_k=float(getattr(posterior, "pareto_k", np.nan)),
        notes=(*study.schema.notes, *notes),
        subsample_error=weighted.subsample_error if weighted else 0.0,
    )
    extras: dict[str, Any] = (
        _interval_ends(problem, weighted) if weighted and not report.num_moves else {}
    )
    if curves:
        extras["_curves"] = posterior.paths[:, 0, size : size + curves]
    if problem.num_strata:
        extras["_strata"] = posterior.paths[..., size + curves :]
    user_order = {f"{name} drift": place for place, name in enumerate(study.schema.names)}
    return FitRecord(
        names=study.schema.names,
        edges=problem.edges,
        mean=scaling.coefficients(mean),
        sd=user_sd,
        paths=user_paths,
        prior=Prior._make((scaling.to_user @ initial_mean, congruent(scaling.to_user, cov))),
        log_evidence=float(posterior.log_evidence),
        diagnostics=diagnostics,
        method=settings.method,
        _study=study,
        _settings=describe(settings),
        _hyperparameters=dict(
            sorted(hyperparameters.items(), key=lambda it: user_order.get(it[0], size))
        ),
        **extras,
    )
