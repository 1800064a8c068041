"""The page's checks of fit: against a nonparametric estimate, and of calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.forecasts import biased_times, forecasts_of
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import aalen_johansen, checks, kaplan_meier
from pslib_jax.analysis.reporting.page.arms import Arms
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import shape_of

EVENTS_A_BIN, FEWEST_BINS, MOST_BINS = 25, 2, 8
EVENTS_A_STRATUM = 10  # on average; with fewer, even the true model looks miscalibrated


def add_checks(draft: Draft) -> None:
    groups = draft.arms or {"": np.arange(len(draft.study))}
    studies = [fit._study for fit in draft.fits.values()]
    start = kaplan_meier.steady_start(aalen_johansen.all_causes(studies), groups)
    if not draft.has_causes:
        check = kaplan_meier.choose_check(draft.study, groups)
        quantity, estimator = qualified(draft.study.schema, check.quantity), check.estimator
        draw: Any = partial(kaplan_meier.draw_check, draft.first, draft.study)
    else:
        quantity, estimator = "cumulative incidence of each cause", "Aalen-Johansen"
        draw = partial(aalen_johansen.draw_causes, draft.fits, studies)
    draft.page.figure(
        f"The {quantity} that the model expects, with pointwise {draft.band}, under the "
        f"{estimator} estimate. {' '.join(_about_check(draft, groups, start))}",
        partial(draw, groups, draft.say, draft.level, start=start),
    )
    if not draft.has_causes and len(draft.first.names) > 1:
        _calibration(draft, draft.first)


def _about_check(draft: Draft, groups: Arms, start: float) -> Iterator[str]:
    shape = shape_of(draft.study)
    yield "The band leaves out the noise of that estimate."
    if draft.study.expected is not None:
        yield (
            "It is Nelson and Aalen's, with each death counted by the model's chance that it was "
            "not one of the population's. So it shows less of any misfit where the excess is small."
        )
    if start:
        yield (
            f"Both start at {draft.say.time(float(f'{start:.4g}'))}, since too few were at risk "
            "before then for a steady estimate. So they are for those still at risk then."
        )
    if draft.study.schema.resolution:
        yield "On a coarse clock, the two should meet at the end of each of its steps."
    if draft.study.schema.robust and np.ptp(draft.study.weights):
        yield "Both are weighted, and the numbers at risk are not."
    if shape.is_recurrent and draft.has_causes:
        yield "Only first events count."
    if not shape.has_spells and kaplan_meier.subjects_move(draft.study, groups):
        yield "A curve is of those in its group at each time, and not of a fixed cohort."
    is_count = shape.is_recurrent and not draft.has_causes
    if not (draft.against_averages or is_count):
        others = "other covariates" + " or in their strata" * bool(draft.study.schema.strata_cols)
        differences = [f"the groups differ in {others}"] * (len(groups) > 1)
        differences += ["subjects enter late"] * shape.has_late_entry
        differences += ["who is censored depends on the covariates"]
        yield (
            "Neither is adjusted, so they may depart from the standardised "
            f"curves where {', or '.join(differences)}."
        )


def _calibration(draft: Draft, fit: FitRecord) -> None:
    if fit._study.expected is not None:
        draft.page.paragraph(
            "Calibration is not shown. The model predicts net survival, and the deaths that were "
            "seen include the population's."
        )
        return
    if reasons := caveats.of_forecasts(fit):
        draft.leave_out("Calibration is not shown.", reasons)
        return
    events, strata = count(fit._study).events, len(fit._study.schema.strata)
    if strata > 1 and events < EVENTS_A_STRATUM * strata:
        draft.page.paragraph(
            "Calibration is not shown. The strata are so small that a subject's own outcome "
            "shapes its stratum's baseline, and so its forecast."
        )
        return
    try:
        forecasts = forecasts_of(fit, None, draft.times)
        is_biased = biased_times(forecasts)
    except DataError as error:  # nobody is followed at one of the times
        draft.page.paragraph(f"Calibration is not shown. {error}")
        return
    if is_biased:
        draft.page.paragraph(
            "Calibration is not shown. The end of follow-up depends on the time of entry, "
            "which biases the observed risks."
        )
        return
    bins = int(np.clip(events // EVENTS_A_BIN, FEWEST_BINS, MOST_BINS))
    scores = (
        f"{it:.3f} at {draft.say.time(t)}"
        for t, it in zip(draft.times, forecasts.brier_score(), strict=True)
    )
    draft.page.figure(
        "Calibration, in groups of rising predicted risk, on the fitted data, which "
        f"flatters the model. The Brier score is {', '.join(scores)}.",
        partial(checks.plot_calibration, fit, forecasts, bins=bins, **draft.style),
    )
