"""From a study to its record: pose the problem, sample, judge, return to the user's scale."""

import jax
import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.record import Diagnostics, FitRecord
from pslib_jax.analysis.sampling.checks import prior_findings, sampler_findings
from pslib_jax.analysis.sampling.problem import Problem, pose
from pslib_jax.analysis.sampling.progress import stage_bar
from pslib_jax.analysis.sampling.run import sample
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.analysis.sampling.settings import check_size, describe, varying_columns
from pslib_jax.data.study.partition import resolve_edges
from pslib_jax.data.study.study import Study
from pslib_jax.inference import Posterior
from pslib_jax.model import Prior


def sample_study(study: Study, settings: ModelOptions, progress: bool | None) -> FitRecord:
    """The posterior of a study, under options that are already checked."""
    names = study.schema.names
    edges = resolve_edges(settings.breakpoints, study)
    varying = varying_columns(study, settings.static)
    check_size(settings, len(edges) - 1, len(names))
    with jax.enable_x64(True), stage_bar(progress) as tick:
        problem = pose(study, edges, varying)
        prior, posterior = jax.device_get(sample(problem, settings, names, varying, tick))
    return _assemble(study, edges, settings, problem, prior, posterior)


def _assemble(
    study: Study,
    edges: np.ndarray,
    settings: ModelOptions,
    problem: Problem,
    prior: Prior,
    posterior: Posterior,
) -> FitRecord:
    """Drop the padding, judge the run and return to the user's scale."""
    report, count, matrix = posterior.diagnostics, problem.num_intervals, problem.scaling.to_user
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
    names = np.array(study.schema.names)[problem.scaling.order]
    findings = (
        *sampler_findings(ess, relative_error, bool(report.converged), settings.method),
        *prior_findings(names, paths, sd, initial_mean, cov[0]),
    )

    user_paths = problem.scaling.coefficients(paths)
    user_sd = problem.scaling.sd(sd, user_paths)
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
    return FitRecord(
        names=study.schema.names,
        edges=edges,
        mean=problem.scaling.coefficients(mean),
        sd=user_sd,
        paths=user_paths,
        prior=Prior._make((matrix @ initial_mean, congruent(matrix, cov))),
        log_evidence=float(posterior.log_evidence),
        diagnostics=diagnostics,
        method=settings.method,
        _study=study,
        _settings=describe(settings),
    )
