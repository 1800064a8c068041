"""The clock of each competing cause: a relapse may be found at visits, and a death on its day.

Causes that lie on one grid share a clock, which is learned from all their events together.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import collected, repeat
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing
from pslib_jax.data.outcomes.clocks.heaps import find_heaps
from pslib_jax.data.outcomes.clocks.life_table import event_counts
from pslib_jax.data.outcomes.clocks.ticks import Grid, grid_of
from pslib_jax.data.outcomes.clocks.timekeeping import (
    doubt_heaps,
    grid_that_matters,
    learn_clock,
    stated_tick,
    widest_grid,
)
from pslib_jax.data.study.study import Study

Events = Mapping[Any, np.ndarray]  # by cause, the rows that it ends


class Timing(NamedTuple):
    """Some causes, and the options by which their times are read."""

    causes: list[Any]
    options: TableOptions


def on_their_clocks(
    recorded: Study, events: Events, options: TableOptions, table: Table, exact: bool
) -> dict[Any, Study]:
    """By cause, the study on that cause's clock, with the events of all causes that share it.

    `recorded` has the table's own times, and the events of every cause.
    """
    timings, studies = _timings(recorded, events, options), {}
    for causes, stated in timings:
        study = _with_events(recorded, events, causes)
        schema = study.schema
        with collected() as doubts:
            clock, notes = learn_clock(stated, study, table, study.rows, schema, exact)
        whose = _whose(causes) if len(timings) > 1 else ""
        repeat(doubts, whose)
        if whose and clock.censoring == "visit":
            notes.append("Its incidence includes those who had it, unseen, before another cause.")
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
        grid = grid_that_matters(study)
        if not grid.is_wider_than(common):
            grid = common if _is_mostly_on(common, study) else Grid()
        by_tick.setdefault(f"{grid.tick:.6g} from {grid.origin:.6g}", []).append(cause)
    if len(by_tick) == 1:
        return together
    unstated = replace(options, rounding="auto")
    timings = []
    for causes in by_tick.values():
        is_coarse = grid_that_matters(_with_events(recorded, events, causes)).tick > 0
        timings.append(Timing(causes, options if is_coarse else unstated))
    return timings if any(timing.options is options for timing in timings) else together


def _is_mostly_on(grid: Grid, study: Study) -> bool:
    if not grid.tick:
        return False
    times, counts = event_counts(study)
    return bool(2 * counts[grid.misses(times)].sum() <= counts.sum())
