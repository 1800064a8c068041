"""Time at risk for the stays that a table records with no length, so that no transition is lost.

On a coarse clock, a state is entered at some moment of a tick, and may be left in the rest of it.
A table that records such stays therefore follows everyone who entered the state through that rest.
If the moment is uniform, and the state's hazard over a whole tick is x, the chance of staying is

    (1 - exp(-x)) / x = exp(-x u),

so all of them are at risk for the last share u of the tick. That is a half, or less for a large x.
A table that records no such stay may have merged them, so its time at risk counts from the tick's
end. Late entries into the study are judged in the same way, apart from the transitions.

Where times are taken as exact, the other stays' errors of rounding cancel, and a stay of no length
needs only a sliver of time before its end.
"""

from dataclasses import replace

import numpy as np

from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.histories import NONE, Histories

_SLIVER = 0.1  # of the smallest step between the recorded times
_LEAST_SLIVER = 1e-6  # of the last time
_JUST_AFTER_ZERO = float(np.finfo(float).tiny)  # an entry that counts as late
_HAZARDS = (1e-6, 20.0)  # the range of x


def in_whole_ticks(study: Study, histories: Histories) -> Study:
    """The recorded rows from which to judge a clock, whose life table counts only whole ticks.

    The rest of the tick of an entry is left out with its events, which biases no hazard.
    """
    follows = (study.entry == 0) & ~histories.is_first[study.rows]
    study = replace(study, entry=np.where(follows, _JUST_AFTER_ZERO, study.entry))
    has_length = ~histories.is_instant[study.rows]
    return study.take(has_length) if study.event[has_length].any() else study


def with_time_at_risk(study: Study, histories: Histories, leaves: np.ndarray) -> Study:
    """The study, with time at risk for each stay that ends in a transition.

    Args:
        study: on its clock. Its `rows` are positions in the table of `histories`.
        histories: those of the whole table.
        leaves: (rows,) the transitions that were timed by the study's clock.
    """
    is_instant = histories.is_instant[study.rows]
    entry, exit = study.entry, study.exit
    if study.schema.clock.tick:
        entry, exit = _within_ticks(study, histories, leaves)
    if (is_empty := is_instant & (histories.destination[study.rows] != NONE)).any():
        times = np.unique(study.recorded)
        step = np.diff(times).min(initial=times[-1])
        sliver = np.minimum(max(_SLIVER * step, _LEAST_SLIVER * times[-1]), exit / 2)
        entry = np.where(is_empty, np.minimum(entry, exit - sliver), entry)
    lower = np.where(study.event, np.maximum(study.lower, entry), exit)
    if study.schema.clock.tick:
        lower = np.where(study.event & is_instant, entry, lower)
    return replace(study, entry=entry, lower=np.minimum(lower, exit), exit=exit)


def _within_ticks(
    study: Study, histories: Histories, leaves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Entries and exits on a coarse clock."""
    clock, (entered, left), rows = study.schema.clock, study.recorded, study.rows
    is_instant, origin = histories.is_instant[rows], histories.origin[rows]
    index = clock.grid.locate(entered)
    start, end = clock.ends(index - 1), clock.ends(index)
    if clock.closing is not None:
        end = np.where(index == clock.closing.place, clock.closing.time, end)
    is_late = (histories.is_first[rows] & (entered > 0)) | histories.after_gap[rows]
    in_tick = (is_late | ~histories.is_first[rows]) & ~clock.grid.misses(entered) & (end > start)
    in_tick &= is_instant | (study.exit >= end)

    share = np.zeros(len(rows))
    for state in np.unique(origin[in_tick & is_instant & leaves]):
        own = origin == state
        ticks = study.weights[own] @ (left - entered)[own] / clock.tick
        events = study.weights[own] @ (histories.destination[rows[own]] != NONE)
        hazard = np.clip(events / ticks if ticks > 0 else np.inf, *_HAZARDS)
        for arrives in (is_late, histories.after_transition[rows] & ~is_late):
            if (own & arrives & in_tick & is_instant & leaves).any():
                share[own & arrives] = -np.log(-np.expm1(-hazard) / hazard) / hazard
    return (
        np.where(in_tick, end - share * (end - start), study.entry),
        np.where(in_tick & is_instant, end, study.exit),
    )
