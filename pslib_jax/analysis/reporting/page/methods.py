"""The model, its priors and the computation, in sentences for a methods section."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pslib_jax._version import __version__
from pslib_jax.analysis.assessment.prior_sensitivity import has_sparse_steps
from pslib_jax.analysis.imputation.tables import each_table
from pslib_jax.analysis.imputation.wording import pooling_sentences
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import monte_carlo_errors
from pslib_jax.analysis.reporting.page.sensitivity import FACTOR
from pslib_jax.analysis.reporting.population import fitted_population
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.analysis.robust.wording import methods_sentences
from pslib_jax.analysis.sampling.prior_blocks import TAIL
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.analysis.terms.term import Drifts, joined
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of

_CAUSES = re.compile(r"\b((?:each|some|another|the \d+) )cause")  # as the terms word it, too
_SAMPLERS = {
    "dense": "importance sampling from an approximation built on a Gaussian fit",
    "twisted": "a particle smoother guided by a Gaussian approximation",
    "pslib": "the particle smoother with linear Bayes proposals (PSLiB)",
}


def methods(
    fits: Sequence[FitRecord],
    say: Wording,
    level: float,
    has_curves: bool = True,
    of_transitions: bool = False,
) -> list[str]:
    """Paragraphs about one fit, or about those of competing causes or of transitions."""
    paragraphs = (
        _model(fits, say, of_transitions),
        _priors(fits),
        _computation(fits),
        _summaries(fits, level, has_curves),
    )
    texts = [" ".join(sentences) for sentences in paragraphs]
    return [_CAUSES.sub(r"\1transition", text) for text in texts] if of_transitions else texts


def _model(fits: Sequence[FitRecord], say: Wording, of_transitions: bool) -> Iterator[str]:
    fit = fits[0]
    study, schema = fit._study, fit._study.schema
    kinds = "transitions" if of_transitions else "competing causes"
    what = "hazard" if len(fits) == 1 else f"hazard of each of {len(fits)} {kinds}"
    yield (
        f"We modelled the {what} with a Bayesian piecewise exponential model, which held it "
        f"constant within each of {joined([len(it.mean) for it in fits])} intervals of time"
        f"{', respectively' * (len(fits) > 1)}."
    )
    for term in terms_of(study):
        yield from term.describe_model(fits, say)
    if any(map(has_sparse_steps, fits)):
        yield (
            "Where events were sparse, the steps of the log baseline hazard grew with the time "
            "between events."
        )
    if not of_transitions:  # which have a paragraph of their own
        yield from _follow_up(fit._study)
    yield from _clocks(fits, say)
    if schema.weights_col and not schema.robust:
        yield f"Rows were weighted by {say(schema.weights_col)}, as frequencies."


def _follow_up(study: Study) -> Iterator[str]:
    shape = shape_of(study)
    if shape.is_one_cause:
        yield "In the model of each cause, the competing causes ended the time at risk."
    if shape.is_recurrent:
        yield "Events could recur: a subject stayed at risk after each, on the same time scale."
    elif shape.has_periods:
        yield "A subject could contribute several periods at risk."
    if shape.are_successive:
        yield "Events could recur, and time started again from 0 after each."
    elif shape.has_spells:
        yield "A subject could contribute several spells at risk, side by side."
    is_tied = study.schema.robust or study.schema.frailty is not None
    if (shape.is_recurrent or shape.has_spells) and not is_tied:
        yield "The events of one subject were taken as independent."
    if shape.has_late_entry:
        yield "Subjects were at risk only from their entry (left truncation)."


def _clocks(fits: Sequence[FitRecord], say: Wording) -> Iterator[str]:
    study = fits[0]._study
    if changing := shape_of(study).changing:
        yield f"Each period had its own value of {joined(map(say, changing))}."
    if ticks := sorted({it._study.schema.resolution for it in fits} - {0}):
        steps = " or, for some causes, ".join(map(say.duration, ticks))
        yield f"Times were recorded in steps of {steps}, and read as the notes above say."
    if any((it._study.lower < it._study.exit).any() for it in fits):
        yield "An event known only to lie in a span of time was treated as interval censored."
        if len(fits) > 1:
            yield (
                "The time at risk in a span that another cause ended was estimated from a first "
                "round of fits, which is an approximation."
            )


def _integrated(fit: FitRecord) -> bool:
    """Whether the scales of the prior's blocks were drawn, and not plugged in."""
    others = {name for term in terms_of(fit._study) for name in term.likelihood_names}
    scales = each_table(fit)[0]._hyperparameters  # imputed tables plug in different values
    return any(np.ptp(it) > 0 for name, it in scales.items() if name not in others)


def _priors(fits: Sequence[FitRecord]) -> Iterator[str]:
    for term in terms_of(fits[0]._study):
        yield from term.describe_prior(fits[0])
    kinds = {_integrated(fit): fit for fit in fits}
    for integrated, fit in kinds.items():
        drifts: Drifts = "given"
        if str(fit._settings.get("evolution")).startswith("Learned"):
            drifts = "integrated" if integrated else "plugged in"
        terms = terms_of(fit._study)
        if scales := [text for term in terms for text in term.describe_scales(fit, drifts)]:
            law = f"half-t priors with {TAIL:g} degrees of freedom"
            law = law if integrated else "half-Cauchy priors"
            use = "integrated over" if integrated else "fixed at their approximate posterior mode"
            some = "For some causes, the" if len(kinds) > 1 else "The"
            yield (
                f"{some} standard deviations of the following had {law}, and were {use}: "
                f"{'; '.join(scales)}."
            )


def _sampler(fit: FitRecord) -> str:
    """What ran. A saved fit may say "twisted" for the dense sampler, which alone has a Pareto k."""
    saved_dense = fit.method == "twisted" and np.isfinite(fit.diagnostics.pareto_k)
    return _SAMPLERS.get("dense" if saved_dense else fit.method, fit.method)


def _computation(fits: Sequence[FitRecord]) -> Iterator[str]:
    fit = fits[0]
    how = " or, for some causes, by ".join(dict.fromkeys(map(_sampler, fits)))
    moves = ", followed by Hamiltonian moves" * any(it.diagnostics.num_moves for it in fits)
    is_robust = fit._study.schema.robust
    adjusted = ", and then adjusted them to be robust" * is_robust
    sds = "standard errors" if is_robust else "posterior standard deviations"
    yield f"We drew {len(fit.paths):,} samples from the posterior by {how}{moves}{adjusted}."
    yield from pooling_sentences(fit)
    if any(it.diagnostics.subsample_error for it in fits):
        error = max(it.diagnostics.subsample_error for it in fits)
        yield (
            "The weights used a sample of each risk set, which added an error of at most "
            f"{error:.2g} {sds}."
        )
    means, typical, _ = np.max([monte_carlo_errors(it) for it in fits], axis=0)
    yield (
        f"The Monte Carlo error was at most {means:.2g} {sds} for "
        f"a coefficient's mean, and typically {typical:.2g} for the end of a 95% interval."
    )
    yield f"The results were tabulated with pslib_jax {__version__}."


def _summaries(fits: Sequence[FitRecord], level: float, has_curves: bool) -> Iterator[str]:
    fit = fits[0]
    if fit._study.schema.robust:
        yield f"Intervals are equal-tailed {100 * level:g}% robust confidence intervals (CI)."
        yield from methods_sentences(fit._study)
        if fit._hyperparameters:
            yield "Only the intervals of the scales, under Details, were left as they were drawn."
    else:
        yield f"Intervals are equal-tailed {100 * level:g}% credible intervals (CrI)."
    for term in terms_of(fit._study):
        yield from term.describe_summaries(fit)
    if has_curves:
        over = fitted_population(fit._study).over
        yield (
            f"Standardised curves average the predictions for {over}. "
            "Their intervals take this population as fixed."
        )
        if start := first_entry(fit):
            yield f"They are for those free of the event at the first entry, time {start:.4g}."
    yield (
        "To show the influence of the prior, we fitted the model again with each of its standard "
        f"deviations and scales, fixed ones too, divided by {FACTOR:g}, "
        f"and then multiplied by {FACTOR:g}."
    )
    if fit._study.schema.frailty is not None:
        yield "The frailty's prior was changed by reweighting the draws of those fits."
