"""The clock of each competing cause: a relapse may be found at visits, and a death on its day.

Causes that lie on one grid share a clock, which is learned from all their events together.

Whoever came to a visit was alive until then, so the other causes are at risk up to the visit at
which an event was found. A cause that is looked for only at visits is known to be absent only up to
the last, so it is censored there. Each hazard is then right if the unseen event does not change
the others'.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import collected, repeat
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.clocks.heaps import find_heaps
from pslib_jax.data.outcomes.clocks.life_table import event_counts, is_lost, is_timed
from pslib_jax.data.outcomes.clocks.ticks import Grid, grid_of
from pslib_jax.data.outcomes.clocks.timekeeping import (
    grid_that_matters,
    learn_clock,
    stated_tick,
    widest_grid,
)
from pslib_jax.data.outcomes.clocks.wording import doubt_heaps
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.histories import Histories
from pslib_jax.data.study.subjects.instants import in_whole_ticks, with_time_at_risk

Events = Mapping[Any, np.ndarray]  # by cause, the rows that it ends
_MOST = 0.5  # what holds for more than this share of a cause's events holds for the cause
# With so many events at the average time, and so many in all, a grid is not there by chance.
_ROWS_A_TIME, _LEAST_ROWS = 2, 20
_UNSEEN = "Its incidence includes those who had it, unseen, before another cause."


class Timing(NamedTuple):
    """Some causes, and the options by which their times are read."""

    causes: list[Any]
    options: TableOptions


class CauseTimes(NamedTuple):
    """The rows as one cause's fit reads them."""

    study: Study  # with that cause's events
    shared: np.ndarray  # the rows in which it is censored somewhere in another cause's span


def on_their_clocks(
    recorded: Study,
    events: Events,
    options: TableOptions,
    table: Table,
    exact: bool,
    histories: Histories | None = None,
) -> dict[Any, CauseTimes]:
    """Each cause's times. `recorded` has the table's own, and the events of every cause.

    Give `histories` if the rows are stays in states, of which some may have no length.
    """
    clocked = _clocked(recorded, events, options, table, exact, histories)
    given = recorded.lower < recorded.exit
    in_spans = [cause for cause, event in events.items() if given[event].mean() > _MOST]
    if len(in_spans) == len(events):  # nothing shows that they are of visits
        in_spans = []
    visited = {
        it for it in events if it in in_spans or clocked[it].schema.clock.censoring == "visit"
    }
    times = {}
    for cause, event in events.items():
        study, shared = replace(clocked[cause], event=event), np.zeros(len(event), bool)
        for other in events.keys() - {cause}:
            theirs = clocked[other]
            same_visits = theirs is clocked[cause] and {cause, other} <= visited
            if same_visits or not {cause, other} & visited:
                shared |= events[other] & (theirs.lower < theirs.exit)
        if cause in in_spans:
            study = _censored_at_visits(study, recorded.event & ~event & ~shared, ~recorded.event)
        times[cause] = CauseTimes(replace(study, other_cause=recorded.event & ~event), shared)
    return times


def _censored_at_visits(study: Study, ended: np.ndarray, lost: np.ndarray) -> Study:
    """The study of a cause that has a `lower_col`, with the `ended` rows at their last visit.

    That is taken to be the mean start of the events' spans around the row's exit. If all keep one
    schedule, it is the visit itself, and the `lost` rows are moved to theirs too.
    """
    spans = study.event & (study.lower < study.exit)
    lower, upper = study.lower[spans], study.exit[spans]
    by_lower, by_upper = np.argsort(lower), np.argsort(upper)
    # The spans around a row's exit are those that have begun by then, less those that are over.
    begun = np.searchsorted(lower[by_lower], study.exit, side="left")
    over = np.searchsorted(upper[by_upper], study.exit, side="right")
    of_begun, of_over = (np.append(0, lower[order].cumsum()) for order in (by_lower, by_upper))
    visit = (of_begun[begun] - of_over[over]) / np.maximum(begun - over, 1)
    schedule = np.unique(np.stack([lower, upper]), axis=1)
    keep_one_schedule = (schedule[0, 1:] >= schedule[1, :-1]).all()  # no distinct spans overlap
    if keep_one_schedule:
        ended, visit = ended | lost, lower[by_lower][np.maximum(begun - 1, 0)]
    moved = ended & is_lost(study) & (begun > over)
    exit = np.where(moved, np.clip(visit, study.entry, study.exit), study.exit)
    note = (
        f"The spans in {show(study.schema.lower_col)} were taken to end at visits, so a row that "
        f"another cause ends is censored at the visit before. {_UNSEEN}"
    )
    schema = replace(study.schema, notes=(*study.schema.notes, note))
    return replace(study, lower=np.minimum(study.lower, exit), exit=exit, schema=schema)


def _clocked(
    recorded: Study,
    events: Events,
    options: TableOptions,
    table: Table,
    exact: bool,
    histories: Histories | None,
) -> dict[Any, Study]:
    """By cause, the study on that cause's clock, with the events of all causes that share it."""
    timings = _timings(recorded, events, options)
    studies: dict[Any, Study] = {}
    for causes, stated in timings:
        study = _with_events(recorded, events, causes)
        schema = study.schema
        judged = study if histories is None else in_whole_ticks(study, histories)
        with collected() as doubts:
            clock, notes = learn_clock(stated, judged, table, judged.rows, schema, exact)
        whose = _whose(causes) if len(timings) > 1 else ""
        repeat(doubts, whose)
        if whose and clock.censoring == "visit":
            notes.append(_UNSEEN)
        schema = replace(
            schema,
            clock=clock,
            notes=(*schema.notes, *(whose + note for note in notes)),
            warnings=(*schema.warnings, *(whose + doubt for doubt in doubts)),
        )
        if len(causes) > 1 and not doubts and stated_tick(stated, schema) is None:
            hidden = _hidden_heaps(recorded, {it: events[it] for it in causes}, clock.grid)
            schema = replace(schema, warnings=(*schema.warnings, *hidden))
        study = replace(study, **clock.read(study)._asdict(), schema=schema)
        if histories is not None:
            study = with_time_at_risk(study, histories, leaves=study.event)
        studies |= dict.fromkeys(causes, study)
    return {cause: studies[cause] for cause in events}


def _hidden_heaps(recorded: Study, events: Events, grid: Grid) -> list[str]:
    """Warn of each cause whose heaps are lost among the others' events. Returns the texts."""
    texts = []
    for cause, event in events.items():
        heaps = find_heaps(replace(recorded, event=event), grid)
        if heaps and recorded.schema.lower_col is None:
            with collected() as doubts:
                doubt_heaps(heaps, grid, recorded.schema)
            repeat(doubts, _whose([cause]))
            texts += [_whose([cause]) + doubt for doubt in doubts]
    return texts


def _whose(causes: list[Any]) -> str:
    return f"For cause {listing(causes)}: "


def _with_events(study: Study, events: Events, causes: list[Any]) -> Study:
    return replace(study, event=np.logical_or.reduce([events[cause] for cause in causes]))


def _timings(recorded: Study, events: Events, options: TableOptions) -> list[Timing]:
    """The causes, parted by their grids. What the options state is said of the coarse ones."""
    tick, together = stated_tick(options, recorded.schema), [Timing(list(events), options)]
    if tick == 0 or len(events) == 1:
        return together
    alone = {cause: replace(recorded, event=event) for cause, event in events.items()}
    if tick is not None:
        coarse = [
            cause
            for cause, study in alone.items()
            if _is_mostly_on(grid_of(tick, *event_counts(study)), study)
        ]
        others = [cause for cause in events if cause not in coarse]
        if not (coarse and others):
            return together
        exact = replace(options, resolution=0, rounding="auto")
        return [Timing(coarse, options), Timing(others, exact)]

    common, by_tick = widest_grid(recorded), dict[str, list[Any]]()
    for cause, study in alone.items():
        grid = _coarse_grid(study, options)
        if not grid.is_wider_than(common):
            grid = common if _is_mostly_on(common, study) else Grid()
        by_tick.setdefault(f"{grid.tick:.6g} from {grid.origin:.6g}", []).append(cause)
    if len(by_tick) == 1:
        return together
    unstated = replace(options, rounding="auto")
    timings = []
    for causes in by_tick.values():
        is_coarse = _coarse_grid(_with_events(recorded, events, causes), options).tick > 0
        timings.append(Timing(causes, options if is_coarse else unstated))
    return timings if any(timing.options is options for timing in timings) else together


def _coarse_grid(study: Study, options: TableOptions) -> Grid:
    """The grid of the study's events if it matters, or if they are tied and said to be rounded."""
    times, _ = event_counts(study)
    is_tied = is_timed(study).sum() >= max(_ROWS_A_TIME * len(times), _LEAST_ROWS)
    grid = grid_that_matters(study)
    return widest_grid(study) if options.rounding != "auto" and is_tied and not grid.tick else grid


def _is_mostly_on(grid: Grid, study: Study) -> bool:
    if not grid.tick:
        return False
    times, counts = event_counts(study)
    return bool(counts[grid.misses(times)].sum() <= _MOST * counts.sum())
