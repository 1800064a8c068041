"""Does an effect change over time? A Bayes factor for each term, varying against constant."""

import jax
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit, logsumexp

from pslib_jax import inference
from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.sampling.problem import pose
from pslib_jax.analysis.sampling.progress import pace_gaussian, stage_bar
from pslib_jax.analysis.sampling.random_walk import Initial, random_walk, step_scales
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.analysis.sampling.settings import varying_columns

_GRID = np.arange(-6, 4.1, 2 / 3)  # log(step sd / the hyperprior's scale)
_NEGLIGIBLE = 15.0
_DECISIVE = np.log(3)


def _integrate(log_ratios: np.ndarray) -> tuple[float, float]:
    """Average an evidence ratio, known at the start of the grid, over the half-Cauchy prior.

    Returns its logarithm, and the posterior median of sd / scale.
    """
    grid = _GRID[: len(log_ratios)]
    bounds = np.linspace(grid[0], grid[-1], 1001)
    mass = np.diff(2 / np.pi * np.arctan(np.exp(bounds)), prepend=0)
    points = np.append(bounds[0], (bounds[1:] + bounds[:-1]) / 2)
    terms = np.log(mass) + CubicSpline(grid, log_ratios)(points)
    total = logsumexp(terms)
    return float(total), float(np.exp(np.interp(0.5, np.exp(terms - total).cumsum(), bounds)))


def time_variation(fit: FitRecord) -> pd.DataFrame:
    """Weigh, for each term, the evidence that its effect changes over time.

    Returns:
        A frame indexed by term, with the columns `log_bayes_factor` (varying against
        constant), `probability_varying`, `drift_sd` and `verdict`.
    """
    study = fit._study
    varying = varying_columns(study, fit._settings["static"])
    rows, unsettled = {}, []
    with jax.enable_x64(True), stage_bar(None) as tick:
        problem = pose(study, fit.edges, varying)
        data, matrix, order = problem.data, problem.scaling.to_sampler, problem.scaling.order
        initial = Initial(
            matrix @ np.asarray(fit.prior.mean), congruent(matrix, np.asarray(fit.prior.cov[0]))
        )
        scales, progress = step_scales(problem), pace_gaussian(problem, tick)
        learned = inference.learn_prior(data, *initial, scales * varying[order], progress=progress)

        for term, columns in study.schema.terms.items():
            own, gaussian = np.isin(order, columns), learned.gaussian
            evidence: list[float] = []
            for ratio in (0, *np.exp(_GRID)):
                step_sd = np.where(own, ratio * scales, np.asarray(learned.step_sd))
                prior = random_walk(problem, initial, np.diag(step_sd**2))
                gaussian = inference.gaussian_fit(data, prior, start=gaussian, progress=progress)
                evidence.append(float(gaussian.log_evidence))
                if len(evidence) > 4 and evidence[-1] < max(evidence) - _NEGLIGIBLE:
                    break
                if not gaussian.converged and term not in unsettled:
                    unsettled.append(term)
            log_factor, median = _integrate(np.array(evidence[1:]) - evidence[0])
            rows[term] = log_factor, median * scales[own][0] * np.sqrt(problem.num_intervals - 1)

    if unsettled:
        warn(
            f"The Gaussian fit did not settle for {', '.join(unsettled)}, so those Bayes factors "
            "are rough. Merge rare levels, or use fewer intervals.",
            InferenceWarning,
        )
    factors, drifts = np.array(list(rows.values())).T
    verdicts = np.select(
        [factors > _DECISIVE, factors < -_DECISIVE], ["varies", "constant"], "unclear"
    )
    return pd.DataFrame(
        {
            "log_bayes_factor": factors,
            "probability_varying": expit(factors),
            "drift_sd": drifts,
            "verdict": verdicts,
        },
        index=pd.Index(list(rows), name="term"),
    )
