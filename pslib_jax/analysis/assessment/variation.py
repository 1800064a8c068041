"""Does an effect change over time? A Bayes factor for each term, and the size of the change.

One Gaussian fit, in which every term may change, gives a stand-in for the likelihood. Under it the
evidence for any drift has a closed form.
"""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, log_expit, logsumexp, ndtri

from pslib_jax._errors import InferenceWarning, Warnings, collected, repeat, warn
from pslib_jax.analysis.assessment.change_prior import (
    Axes,
    changing_terms,
    drift_scale,
    event_clock,
    initial_along,
    term_axes,
)
from pslib_jax.analysis.imputation.pooling import mean_by_rubin
from pslib_jax.analysis.imputation.tables import each_table
from pslib_jax.analysis.prediction.predictor import at_mean
from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.analysis.robust.evidence import discounted, noise_of_means, score_covariance
from pslib_jax.analysis.sampling.gaussian.stages import fit_gaussian, has_many_rows
from pslib_jax.analysis.sampling.placement import choose_placement
from pslib_jax.analysis.sampling.prior_blocks import CAUCHY_TAIL, ModelPrior, learned_blocks
from pslib_jax.analysis.sampling.problem import PosedProblem, pose
from pslib_jax.analysis.sampling.progress import blas_threads, pace_dense, stage_bar
from pslib_jax.analysis.terms.effects import varying_in
from pslib_jax.analysis.terms.kinds import coefficients_of
from pslib_jax.analysis.terms.term import Blocks
from pslib_jax.inference.dense.gaussian import Start
from pslib_jax.inference.dense.scale_posterior import log_evidence_change, log_scale_posterior
from pslib_jax.model.blocks import FIRST_LOG_SCALE, block_indices, log_scale_prior
from pslib_jax.model.passes.expectations import Marginals
from pslib_jax.smc.arrays import Array, invert

ALL = "all covariates"

_GRID = np.linspace(-14, 6, 401)  # log(drift / its prior's scale); its first point stands for none
_DRAWS_FOR_GUESS, _LEAST_SCORE_VARIANCE = 500, 1e-6
_DECISIVE = np.log(3)
# Of the Gaussian fit. In a large study the stand-in hardly depends on where it was fitted.
_TOLERANCE, _TOLERANCE_IF_LARGE = 1e-3, 2.0
_PASSES_AS_PARTICLES = 600  # the Gaussian fit costs about as much as weighing so many
_WIDE = 4.0  # a drift that leaves the size of a change to the data


_tables: WeakKeyDictionary[FitRecord, tuple[pd.DataFrame, Warnings]] = WeakKeyDictionary()


class _Spectrum(NamedTuple):
    """Some unknowns, over a reference scale, along their principal axes."""

    axes: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    scale: float


def time_variation(fit: FitRecord) -> pd.DataFrame:
    """Weigh, for each term, the evidence that its effect changes over time.

    The evidence comes from a Gaussian approximation under a prior of its own, whatever the fit's
    `evolution`. The columns of the result are:

    - `log_bayes_factor`: of a changing effect against a constant one.
    - `probability_varying`: the probability that it changes, from even prior odds.
    - `drift_sd`: if it changes, the posterior median of the standard deviation of its change from
      the first interval to the last.
    - `verdict`: "varies" above odds of 3, "constant" below 1/3, and otherwise "unclear".
    - `late_vs_early`: the hazard ratio in the later half of the events over that in the earlier
      half, with the 95% interval `late_vs_early_lower` to `late_vs_early_upper`.

    Under robust intervals, each term's evidence is divided by its design effect. After
    `fit_imputed`, the probability is the mean over the tables, and `late_vs_early` follows Rubin's
    rules.

    Returns:
        A data frame indexed by term, with a last row for all the covariates together. The row
        `Intercept` is about the hazard of the average subject.

    Examples:
        >>> fit.time_variation()[["probability_varying", "verdict"]].round(2)
                        probability_varying   verdict
        term
        Intercept                      0.15  constant
        arm                            0.35   unclear
        age                            0.36   unclear
        all covariates                 0.30   unclear
    """
    if fit not in _tables:
        with (
            jax.enable_x64(True),
            np.errstate(all="ignore"),
            blas_threads(0),
            collected() as raised,
        ):
            _tables[fit] = _table(fit), raised
    table, raised = _tables[fit]
    repeat(raised)
    return table.copy()


def _integrate(log_density: np.ndarray) -> tuple[float, float]:
    """The log Bayes factor and the median drift / scale, from prior x evidence on the grid."""
    without = log_density[0] - log_scale_prior(_GRID[0], np.ones(()))
    total, step = logsumexp(log_density), _GRID[1] - _GRID[0]
    median = np.interp(0.5, np.exp(log_density - total).cumsum(), _GRID + step / 2)
    return float(total + np.log(step) - without), float(np.exp(median))


def _change(
    spectrum: _Spectrum, term: Blocks, own: Axes, contrast: np.ndarray, per_unit: float
) -> np.ndarray:
    """The log of late against early, and its interval, under a prior too wide to shrink it.

    A term of several columns gives its clearest contrast, with Scheffe's interval.
    """
    share, count = np.minimum(spectrum.variance, 1), len(own.columns)
    kept = 1 / (1 - share + share * (spectrum.scale * term.units[0] / _WIDE) ** 2)
    loadings = np.kron(np.eye(count), contrast @ term.profiles) @ spectrum.axes
    loadings *= spectrum.scale * term.units[0]
    mean = loadings @ (spectrum.mean * kept)
    cov = (loadings * spectrum.variance * kept) @ loadings.T
    if count == 1:
        weights = own.directions[:, own.columns[0]] / per_unit
    else:
        best = np.linalg.pinv(cov) @ mean
        options = (best / np.linalg.norm(best))[None] if own.pairs is None else own.pairs
        weights = options[
            np.argmax((options @ mean) ** 2 / ((options @ cov) * options).sum(axis=1))
        ]
        weights = weights * np.sign(weights @ mean)
    return weights @ mean + np.sqrt(chdtri(count, 0.05) * (weights @ cov @ weights)) * np.array(
        [0, -1, 1]
    )


def _guess(fit: FitRecord, problem: PosedProblem, num_scales: int) -> Start:
    """The fit's posterior, in the sampler's coordinates."""
    effects, constant, indexed = (it[..., 0] for it in coefficients_of(problem.terms, at_mean(fit)))
    to_sampler = problem.scaling.to_sampler
    mean = np.hstack([effects @ to_sampler.T, np.tile(constant, (len(effects), 1)), indexed])
    centred = (fit.paths[:_DRAWS_FOR_GUESS] - fit.mean).swapaxes(0, 1) @ to_sampler.T
    cov = np.zeros((*mean.shape, problem.width))
    cov[:, problem.effects, problem.effects] = centred.mT @ centred / centred.shape[1]
    score = None
    if FRAILTY_VARIANCE in fit._hyperparameters:
        scores = -ndtri(np.exp(-np.sqrt(fit._hyperparameters[FRAILTY_VARIANCE])))
        score = np.asarray(scores.mean()), np.clip(scores.var(), _LEAST_SCORE_VARIANCE, 1)
    return Start(Marginals(mean, cov), np.full(num_scales, FIRST_LOG_SCALE), score)


def _rows(fit: FitRecord, problem: PosedProblem, axes: dict[str, Axes]) -> dict[str, list[float]]:
    places, contrast = event_clock(problem)
    every = (*changing_terms(problem, axes, places), *learned_blocks(problem, None))
    unknown = ModelPrior(initial_along(fit, problem, axes).as_prior(), every)
    from_fit = has_many_rows(problem) and unknown.group_blocks() is None
    with stage_bar(None) as tick:
        fitted = fit_gaussian(
            problem,
            unknown,
            CAUCHY_TAIL,
            choose_placement(None, 0),
            pace_dense(problem, sum(term.size for term in every), _PASSES_AS_PARTICLES, tick),
            tolerance=_TOLERANCE_IF_LARGE if from_fit else _TOLERANCE,
            whole=axes,
            guess=_guess(fit, problem, len(unknown.scale_names)) if from_fit else None,
        )
    data, tiers, prior, gaussian, *_ = fitted
    of_scores = score_covariance(problem, fitted) if problem.study.schema.robust else None
    terms = tiers.joint.learned[: len(axes)]
    if not gaussian.converged:
        warn(
            "The Gaussian fit did not settle, so the Bayes factors are rough. Merge rare levels, "
            "or use fewer intervals.",
            InferenceWarning,
        )
    shift, precision, _ = gaussian.position
    leading = data.num_leading
    unknowns = {name: at[0] for name, at in zip(axes, block_indices(prior, leading), strict=False)}
    varying = varying_in(fit)[problem.scaling.order]
    moving = tuple(name for name, own in axes.items() if varying[own.columns].any())

    @cache
    def posterior(tested: tuple[str, ...]) -> tuple[Array, ...]:
        """With the fit's static terms held so, but for the tested, which share a scale."""
        scales = gaussian.whitened.scales.copy()
        largest = max((scales[unknowns[name][0]] for name in tested), default=0)
        for name, at in unknowns.items():
            scales[at] = largest if name in tested else scales[at] * (name in moving)
        kept = np.flatnonzero(scales)
        cov = invert(
            np.eye(len(kept)) + (precision * np.outer(scales, scales))[np.ix_(kept, kept)]
        )[0]
        return scales, kept, cov @ (scales * shift)[kept], cov

    def weigh(names: list[str]) -> tuple[_Spectrum, list[float]]:
        tested = tuple(name for name in names if len(names) > 1 or name not in moving)
        scales, kept, mean, cov = posterior(tested)
        own = np.concatenate([unknowns[name] for name in names])
        at, scale = np.searchsorted(kept, own), scales[own[0]]
        variance, turn = np.linalg.eigh(np.nan_to_num(cov[np.ix_(at, at)]))
        along = np.asarray(mean[at] @ turn)
        if of_scores is not None:
            whitened = (of_scores * np.outer(scales, scales))[np.ix_(kept, kept)]
            noise = noise_of_means(whitened, np.nan_to_num(cov[:, at]) @ turn, at)
            along, variance = discounted(along, variance, noise)
        spectrum = _Spectrum(turn, along, variance, float(scale))
        mode = np.log([scale])
        log_evidence = log_evidence_change(spectrum.mean[None], variance[None], _GRID - mode)
        density = log_scale_posterior(log_evidence, mode, _GRID - mode, prior.tail)[0]
        log_factor, median = _integrate(np.asarray(density))
        return spectrum, [log_factor, drift_scale(names[0]) * median]

    rows = {}
    for term, (name, own) in zip(terms, axes.items(), strict=True):
        spectrum, evidence = weigh([name])
        change = _change(spectrum, term, own, contrast, problem.scaling.scale[own.columns[0]])
        rows[name] = [*evidence, *np.exp(change)]
    if len(axes) > 1:
        rows[ALL] = weigh(list(axes)[1:])[1] + [np.nan] * 3
    return rows


def _rows_of(fit: FitRecord) -> dict[str, list[float]]:
    problem = pose(fit._study, fit.edges, np.ones(len(fit.names), bool))
    axes = term_axes(problem)
    if problem.num_intervals > 1:
        return _rows(fit, problem, axes)
    # One interval can show no change.
    return {name: [0, 0, np.nan, np.nan, np.nan] for name in [*axes, *[ALL] * (len(axes) > 1)]}


def _pooled(by_table: np.ndarray) -> np.ndarray:
    """The columns (5, terms) from those of imputed tables (tables, 5, terms)."""
    factors, drifts, change, lower, upper = by_table.swapaxes(0, 1)
    odds = logsumexp(log_expit(factors), axis=0) - logsumexp(log_expit(-factors), axis=0)
    log_changes = mean_by_rubin(np.log(change), np.log(upper / lower) / 2)
    return np.vstack([odds, drifts.mean(axis=0), np.exp(log_changes)])


def _table(fit: FitRecord) -> pd.DataFrame:
    rows, *others = map(_rows_of, each_table(fit))
    by_table = np.array([list(it.values()) for it in (rows, *others)]).mT
    factors, drifts, change, lower, upper = _pooled(by_table) if others else by_table[0]
    verdicts = np.select(
        [factors > _DECISIVE, factors < -_DECISIVE], ["varies", "constant"], "unclear"
    )
    columns = {
        "log_bayes_factor": factors,
        "probability_varying": expit(factors),
        "drift_sd": drifts,
        "verdict": verdicts,
        "late_vs_early": change,
        "late_vs_early_lower": lower,
        "late_vs_early_upper": upper,
    }
    return pd.DataFrame(columns, index=pd.Index(list(rows), name="term"))
