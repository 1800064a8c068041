"""The page's standardised mean number of recurrent events."""

from functools import partial

import numpy as np

from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.prediction.joint.measures import EVENT_COUNT, Measure
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.reporting.figures.canvas import AVERAGED_POINTS, Canvas, time_grid
from pslib_jax.analysis.reporting.figures.survival import AXIS_LABELS
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.reporting.standardized import averages, read_settings
from pslib_jax.analysis.reporting.wording import interval_text
from pslib_jax.data.study.subjects.shape import shape_of


def has_event_counts(draft: Draft) -> bool:
    """Whether the study is of recurrent events on one clock, with nothing to compete with them."""
    return shape_of(draft.study).is_recurrent and not draft.has_causes


def add_event_counts(draft: Draft) -> None:
    """A figure, and a table of the same draws at `times`."""
    fit, say = draft.first, draft.say
    reasons = caveats.of_event_counts(fit) + caveats.of_fitted_subjects(draft.study, list(draft.at))
    if reasons:
        draft.leave_out("No standardised count is shown.", reasons)
        return
    settings = read_settings(draft.study.schema, draft.at)
    grid = time_grid(fit, None, fit.edges, AVERAGED_POINTS)
    found = averages(
        [fit], Measure(EVENT_COUNT), None, settings, np.append(grid, draft.times), None
    )
    on_grid, at_times = np.split(found.values, [len(grid)], axis=1)

    canvas = Canvas(fit, say, grid, "linear", None, None, is_count=True)
    bands = partial(summarise, on_grid, draft.level)
    given = ", as if all had the values shown" * bool(draft.at)
    draft.page.figure(
        f"The mean number of events, averaged over {found.over}{given}, with pointwise "
        f"{draft.band}. It is for subjects who stay at risk: an event that ends the risk, such as "
        "death, makes the real number lower.",
        partial(canvas.settings, draft.at, bands, AXIS_LABELS[EVENT_COUNT]),
    )

    names = [say.setting(setting) or say("all") for setting in settings]
    names += [f"{name} minus {names[0]}" for name in names[1:]]
    cells = summarise(np.concatenate([at_times, at_times[1:] - at_times[0]]), draft.level)
    start = first_entry(fit)
    since = f" Events count from the first entry, {start:.4g}." * (start > 0)
    draft.page.table(
        f"The standardised mean number of events ({draft.band}).{since}",
        ["", *map(say.time, draft.times)],
        [
            (name, *(interval_text(*it) for it in row))
            for name, row in zip(names, cells, strict=True)
        ],
    )
