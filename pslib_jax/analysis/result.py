"""The result of a fit. Each method is a function of the module that does that job."""

from dataclasses import dataclass

from pslib_jax.analysis.assessment import forecasts, residuals, scores, variation
from pslib_jax.analysis.prediction import contrasts, curves, histories, lifetimes
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting import arrays, inference_data, printing, variances
from pslib_jax.analysis.reporting.figures import checks, effects, forest, kaplan_meier, survival
from pslib_jax.analysis.reporting.hazard_ratios import hazard_ratios
from pslib_jax.analysis.reporting.page.report import report
from pslib_jax.analysis.reporting.standardized import standardize
from pslib_jax.analysis.reporting.summary import summary
from pslib_jax.analysis.storage import saving


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FitRecord):
    """A fitted model, as `fit` and `load` return it. Immutable, and on the scale of the data.

    In interval `j`, that is in `(edges[j], edges[j + 1]]`, the hazard of covariates `z` is
    `exp(z @ path[j])`, times the factors of any smooth, offset, stratum, random effect and frailty.
    Under robust intervals, `sd` and `paths` have the spread of the sandwich estimator.

    Attributes:
        names: the names of the coefficients, with `Intercept` first.
        edges: (intervals + 1,) the ends of the intervals.
        mean: (intervals, coefficients) the posterior means.
        sd: (intervals, coefficients) the posterior standard deviations.
        paths: (draws, intervals, coefficients) equally weighted joint draws, in random order.
        prior: the prior that was used. `prior.mean` (coefficients,) and `prior.cov[0]` describe
            `path[0]`, and `prior.cov[j]` is the covariance of the step from `path[j - 1]` to
            `path[j]`.
        log_evidence: the log marginal likelihood; NaN under robust intervals. After `fit_imputed`,
            its mean over the tables.
        diagnostics: a `Diagnostics`, with effective sample sizes, Monte Carlo errors and warnings.
        method: the sampler that ran: "dense", "twisted" or "pslib". A fit that was saved when
            "twisted" named the default has that name, whichever of the first two ran.
    """

    __repr__ = printing.as_text
    _repr_html_ = printing.as_html
    summary = summary
    hazard_ratios = hazard_ratios
    hyperparameters = variances.hyperparameters
    frailties = variances.frailties
    random_effects = variances.random_effects
    standardize = standardize

    predict_survival_function = curves.predict_survival_function
    predict_hazard = curves.predict_hazard
    predict_cumulative_hazard = curves.predict_cumulative_hazard
    predict_event_count = curves.predict_event_count
    predict_median = lifetimes.predict_median
    predict_percentile = lifetimes.predict_percentile
    predict_restricted_mean = lifetimes.predict_restricted_mean
    predict_survival_along = histories.predict_survival_along
    predict_contrast = contrasts.predict_contrast
    design = arrays.design
    arrays = arrays.arrays

    log_predictive_density = scores.log_predictive_density
    waic = scores.waic
    loo = inference_data.loo
    residuals = residuals.residuals
    brier_score = forecasts.brier_score
    calibration = forecasts.calibration
    time_variation = variation.time_variation

    plot = effects.plot
    plot_forest = forest.plot_forest
    plot_survival = survival.plot_survival
    plot_standardized = survival.plot_standardized
    plot_kaplan_meier = kaplan_meier.plot_kaplan_meier
    plot_calibration = checks.plot_calibration
    plot_ess = checks.plot_ess
    report = report

    save = saving.save
    to_arviz = inference_data.to_arviz
