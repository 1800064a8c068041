"""The model, its priors and the computation, in sentences for a methods section."""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from pslib_jax._version import __version__
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.analysis.reporting.facts import monte_carlo_errors
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.analysis.sampling import prior_blocks, random_walk
from pslib_jax.analysis.sampling.settings import varying_columns
from pslib_jax.model.families import frailty_variance


def methods(fits: Sequence[FitRecord], say: Wording, level: float) -> list[str]:
    """Paragraphs about one fit, or about those of competing causes."""
    paragraphs = _model(fits, say), _priors(fits), _computation(fits), _summaries(fits, level)
    return [" ".join(sentences) for sentences in paragraphs]


def joined(items: Sequence[Any]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def _varying(fit: FitRecord) -> np.ndarray:
    return varying_columns(fit._study, fit._settings.get("static", ())) & (len(fit.mean) > 1)


def _model(fits: Sequence[FitRecord], say: Wording) -> Iterator[str]:
    fit = fits[0]
    study, schema, varying = fit._study, fit._study.schema, _varying(fit)
    what = "hazard" if len(fits) == 1 else f"hazard of each of {len(fits)} competing causes"
    yield (
        f"We modelled the {what} with a Bayesian piecewise exponential model, which held it "
        f"constant within each of {joined([len(it.mean) for it in fits])} intervals of time"
        f"{', respectively' * (len(fits) > 1)}."
    )
    terms = {say.term(name): varying[list(at)].any() for name, at in list(schema.terms.items())[1:]}
    yield f"The log hazard depended on {joined(list(terms))}." if terms else "It had no covariates."
    moving = ["the log baseline hazard"] if varying[0] else []
    steady = [name for name, moves in terms.items() if not moves]
    if len(steady) < len(terms):
        moving.append("the other coefficients" if steady else "every coefficient")
    if steady:
        yield f"The effect{'s' * (len(steady) > 1)} of {joined(steady)} did not change over time."
    if moving:
        evolution = str(fit._settings.get("evolution"))
        order = "second" if "order=2" in evolution else "first"
        widths = ", whose steps grew with the time that they spanned" * ("widths=True" in evolution)
        yield (
            f"From one interval to the next, {joined(moving)} followed a {order}-order Gaussian "
            f"random walk{widths}."
        )
    for smooth in schema.smooths:
        kind = "natural cubic spline" if len(smooth.linear) == 1 else "thin-plate spline"
        yield (
            f"The effect of {joined([say.expression(it) for it in smooth.variables])} was a linear "
            f"term plus a penalised {kind} with {smooth.loadings.shape[1]} basis functions, which "
            "was constant over time."
        )
    for offset in schema.offset_formulas:
        yield f"The offset {say.expression(offset[7:-1])} was added to the log hazard."
    if fit._strata is not None:
        yield (
            f"Each of {len(schema.strata):,} strata, by {joined([*map(say, schema.strata_cols)])}, "
            "had its own baseline hazard, shrunk towards a common one."
        )
    if schema.frailty:
        yield (
            f"Those with the same {say(schema.frailty)} ({len(study.groups):,} groups) shared a "
            f"gamma frailty of mean 1{', one for each cause' * (len(fits) > 1)}."
        )
    if len(study) > len(study.subjects):
        yield "A subject could contribute several periods at risk."
    elif study.entry.any():
        yield "Subjects were at risk only from their entry (left truncation)."
    if schema.resolution:
        yield f"Times were recorded in steps of {say.duration(schema.resolution)}."
    if any((it._study.lower < it._study.exit).any() for it in fits):
        yield "An event known only to lie in a span of time was treated as interval censored."
        if len(fits) > 1:
            yield (
                "The time at risk in a span that another cause ended was estimated from a first "
                "round of fits, which is an approximation."
            )
    if schema.weights_col:
        yield f"Rows were weighted by {say(schema.weights_col)}, as frequencies."


def _integrated(fit: FitRecord) -> bool:
    return any(
        np.ptp(it) > 0 for name, it in fit._hyperparameters.items() if name != FRAILTY_VARIANCE
    )


def _priors(fits: Sequence[FitRecord]) -> Iterator[str]:
    fit = fits[0]
    varying, evolution = _varying(fit), str(fit._settings.get("evolution"))
    per = "per standard deviation of a covariate, or between the two values of a binary one"
    if initial := fit._settings.get("initial"):
        yield f"The coefficients of the first interval had the normal prior {initial}."
    else:
        yield (
            "In the first interval, the log hazard of the average subject had a normal prior "
            "around the log of the crude event rate, with standard deviation "
            f"{random_walk.BASELINE_SD:g}."
        )
        if len(fit.names) > 1:
            yield (
                "Each log hazard ratio had a normal prior with mean 0 and standard deviation "
                f"{random_walk.EFFECT_SD:g}, {per}."
            )
    if varying.any() and evolution.startswith("Discount"):
        factor = evolution.partition("=")[2].rstrip(")")
        yield f"The covariance of each step was set by a discount factor of {factor}."
    elif varying.any() and evolution.startswith("RandomWalk"):
        yield f"The covariance of each step was fixed, as {evolution}."
    kinds = {_integrated(it): it for it in fits}
    for integrated, it in kinds.items():
        if scales := list(_scales(it, integrated, evolution.startswith("Learned"))):
            law = f"half-t priors with {prior_blocks.TAIL:g} degrees of freedom"
            law = law if integrated else "half-Cauchy priors"
            use = "integrated over" if integrated else "fixed at their approximate posterior mode"
            some = "For some causes, the" if len(kinds) > 1 else "The"
            yield (
                f"{some} standard deviations of the following had {law}, and were {use}: "
                f"{'; '.join(scales)}."
            )
    if fit._study.schema.frailty:
        mean = np.sqrt(frailty_variance(np.zeros(()))) / np.log(2)  # from its median
        fixed = np.ptp(fit._hyperparameters.get(FRAILTY_VARIANCE, [0, 1])) == 0
        yield (
            f"The frailty's standard deviation had an exponential prior with mean {mean:.3g}, and "
            f"was {'fixed at its approximate posterior mode' if fixed else 'integrated over'}."
        )


def _scales(fit: FitRecord, integrated: bool, learned: bool) -> Iterator[str]:
    varying = _varying(fit)
    problem: Any = SimpleNamespace(varying=varying)
    drifts = random_walk.drift_scales(problem, integrated)
    if learned and varying[0]:
        yield f"the overall change in the log baseline hazard (scale {drifts[0]:.2g})"
    if learned and varying[1:].any():
        yield f"the overall change in each standardised coefficient (scale {drifts[1]:.2g})"
    if fit._study.schema.smooths:
        yield f"each spline's departure from its linear term (scale {prior_blocks.ROUGHNESS:g})"
    if fit._strata is not None:
        yield f"the strata's levels of log hazard (scale {prior_blocks.STRATA_SD:g})"
        if len(fit.mean) > 1:
            yield f"their change over time (scale {prior_blocks.STRATA_DRIFT:g})"


def _computation(fits: Sequence[FitRecord]) -> Iterator[str]:
    fit = fits[0]
    how = "a particle smoother guided by a Gaussian approximation"
    if fit.method == "pslib":
        how = "the particle smoother with linear Bayes proposals (PSLiB)"
    elif all(np.isfinite(it.diagnostics.pareto_k) for it in fits):
        how = "importance sampling from an approximation built on a Gaussian fit"
    moves = ", followed by Hamiltonian moves" * any(it.diagnostics.num_moves for it in fits)
    yield f"We drew {len(fit.paths):,} samples from the posterior by {how}{moves}."
    if any(it.diagnostics.subsample_error for it in fits):
        error = max(it.diagnostics.subsample_error for it in fits)
        yield (
            "The weights used a sample of each risk set, which added an error of at most "
            f"{error:.2g} posterior standard deviations."
        )
    means, typical, _ = np.max([monte_carlo_errors(it) for it in fits], axis=0)
    yield (
        f"The Monte Carlo standard error was at most {means:.2g} posterior standard deviations for "
        f"a coefficient's mean, and typically {typical:.2g} for the end of a 95% interval."
    )
    yield f"The results were tabulated with pslib_jax {__version__}."


def _summaries(fits: Sequence[FitRecord], level: float) -> Iterator[str]:
    fit = fits[0]
    yield f"Intervals are equal-tailed {100 * level:g}% credible intervals (CrI)."
    if _varying(fit)[1:].any():
        yield (
            "A hazard ratio is the exponential of the posterior mean of a coefficient's average "
            "over follow-up, with each interval weighted by its information, as in Cox's estimate."
        )
    yield (
        "Standardised curves average the predictions for the study's subjects, with their "
        "covariates at entry; their intervals take this population as fixed."
    )
    if fit._study.schema.frailty:
        yield "Hazard ratios are conditional on the frailty, and curves are averaged over it."
    if start := first_entry(fit):
        yield f"Curves are for those free of the event at the first entry, time {start:.4g}."
