"""The facts about a fit's data, model and sampler, a line each."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np

from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.ends import path_ends
from pslib_jax.analysis.reporting.variances import hyperparameters
from pslib_jax.analysis.reporting.wording import interval_text
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.data.messages import counted
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import copies_of

_END_ERROR = 2.67  # of a normal's 97.5% quantile from n draws, in sds / sqrt(n)
_ROBUST_END_ERROR = 1.96 / math.sqrt(2)  # the same for 1.96 sds, as an sd errs by 1 / sqrt(2 n)


def facts(fit: FitRecord) -> list[tuple[str, str]]:
    """Names and texts. Every note has the name "note"."""
    notes = (("note", text) for text in fit.diagnostics.notes)
    return [*_of_study(fit), *_of_sampler(fit), *notes]


def _of_study(fit: FitRecord) -> Iterator[tuple[str, str]]:
    study, schema = fit._study, fit._study.schema
    yield "formula", str(schema.formula)
    yield "data", _of_table(study)
    unit = f" {schema.time_unit}" if schema.time_unit else ""
    yield "intervals", f"{len(fit.mean)}, from {fit.edges[0]:.4g} to {fit.edges[-1]:.4g}{unit}"
    for term in terms_of(study):
        yield from term.facts(lambda name: interval_text(*hyperparameters(fit).loc[name]))
    if start := first_entry(fit):
        yield "predictions", f"for those alive at the first entry, {start:.4g}{unit}"


def _of_table(study: Study) -> str:
    counts = count(study)
    subjects = f"{counted(counts.rows, 'row')} (periods, with no id_col to say whose)"
    if counts.subjects is not None:
        subjects = counted(counts.subjects, "subject")
    text = f"{subjects}, {counted(counts.events, 'event')}"
    if spans := round(copies_of(study) @ (study.lower < study.exit)):
        text += f" ({spans:,} known only within a span of time)"
    if study.other_cause is not None and study.other_cause.any():
        text += f", {round(copies_of(study) @ study.other_cause):,} of other causes"
    if counts.subjects not in (None, counts.rows):
        text += f", {counted(counts.rows, 'row')}"
    if study.schema.robust:
        text += ", before weighting" * (study.schema.weights_col is not None)
    elif np.any(study.weights != 1):
        text += f", total weight {study.weights.sum():,.6g}"
    return text


def _of_sampler(fit: FitRecord) -> Iterator[tuple[str, str]]:
    report, settings = fit.diagnostics, {"method": fit.method, **fit._settings}
    if settings.get("evolution") == "Learned()" and _is_format_1(fit):
        settings["evolution"] = "Learned(integrate=False)"
    shown = [
        textwrap.shorten(f"{name}={value}", 70, placeholder=" ...")
        for name, value in settings.items()
        if value not in (None, [], ()) and name != "formula"
    ]
    yield "settings", ", ".join(shown)
    if not fit._study.schema.robust:
        error = report.log_evidence_error
        yield "log evidence", f"{fit.log_evidence:.2f} (Monte Carlo error {error:.2g})"
    means, typical, ends = monte_carlo_errors(fit)
    text = f"{len(fit.paths):,}, with Monte Carlo error at most {ends:.2g} sd in the ends of 95%"
    yield "draws", f"{text} intervals (typically {typical:.2g}), and {means:.2g} sd in means"
    if math.isfinite(report.pareto_k):
        moves = f", mended by {counted(report.num_moves, 'move')}" if report.num_moves else ""
        yield "Pareto k", f"{report.pareto_k:.2f}{moves}"
    if report.subsample_error:
        yield (
            "risk sets",
            f"sampled, which adds an error of at most {report.subsample_error:.2g} sd",
        )


def _is_format_1(fit: FitRecord) -> bool:
    """There, `Learned()` plugged in its drifts and did not keep them."""
    return bool(np.any(fit.prior.cov[1:]) and not fit._hyperparameters)


def monte_carlo_errors(fit: FitRecord) -> tuple[float, float, float]:
    """In sds: the largest error of a mean, and the typical and largest of a 95% interval's end.

    The ends in `summary` may have their own estimate. Robust ones lie 1.96 sds from the mean, and
    any other is a quantile of the paths.
    """
    varies, report = fit.sd > 0, fit.diagnostics
    means = float(np.max(report.mc_error[varies] / fit.sd[varies], initial=0))
    ess = float(np.clip(report.ess["paths"].min(), 1, len(fit.paths)))
    ends = np.array([max(_END_ERROR / math.sqrt(ess), means)])
    if fit._study.schema.robust:
        # The clusters' scores add an error that is not estimated, so the bound stays a quantile's.
        typical = math.hypot(means, _ROBUST_END_ERROR / math.sqrt(len(fit.paths)))
        return means, typical, max(typical, float(ends[0]))
    if fit._pulled is not None and varies.any():
        ends = path_ends(fit, 0.95).errors[:, varies] / fit.sd[varies]
    elif fit._quantile_error is not None and varies.any():
        ends = np.maximum(fit._quantile_error[varies] / fit.sd[varies], ends)
    return means, float(np.median(ends)), float(ends.max())
