"""How a study's rows make up its subjects.

A *spell* is a run of one subject's rows on one clock, each a *period* that starts when the last has
ended, or after a *gap*. Most subjects have one spell. A subject whose rows overlap has several:
side by side, as two eyes are, or *successive*, where each event starts the clock again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.chains import are_periods, follow

NEGLIGIBLE_GAP = 0.05  # of the mean row's length, as where each period starts a day after the last
LEAST_EVIDENCE = 20  # clusters of several rows, before a pattern shows that they are subjects
MOST = 0.95  # of the subjects, which leaves room for a few faulty records
SAME_VALUE = 1e-9  # covariates that differ by this fraction or less have not changed


@dataclass(frozen=True, eq=False)
class Shape:
    """What a result must know, to say whom it is about.

    A subject is followed from its entry to its first event. That takes all its spells if they lie
    side by side, and only the first if they are successive. Those are the *leading* spells.
    """

    subject: np.ndarray  # (rows,) codes; without id_col, the clusters' if they are plainly subjects
    leading: np.ndarray  # (rows,) each row's position among the leading spells, or -1
    starts: np.ndarray  # (leading spells,) the row with which each starts
    ends: np.ndarray  # (leading spells,) the row with its first event, its first gap or its end
    until_first_event: np.ndarray  # (rows,) those of the leading spells, up to the first event
    has_late_entry: bool  # of a subject, not of its later periods
    is_one_cause: bool  # of several that compete
    changing: tuple[str, ...] = ()  # the columns that change within `until_first_event`
    follow_events: tuple[str, ...] = ()  # those that change only after one, as their count does
    has_periods: bool = False
    has_gaps: bool = False
    has_spells: bool = False
    is_recurrent: bool = False  # some are still at risk after an event, on the same clock
    are_successive: bool = False
    is_order_unknown: bool = False  # of successive spells, so that all of them count as leading
    lacks_id: bool = False  # there is no id_col, though a subject has several rows
    is_unlinked: bool = False  # nor does any other column show whose they are


class _Spells(NamedTuple):
    """Rows in order: a subject's together, and within them each spell's, by time."""

    order: np.ndarray  # positions in the study
    opens_subject: np.ndarray
    opens_spell: np.ndarray
    after_gap: np.ndarray


_known: WeakKeyDictionary[Study, Shape] = WeakKeyDictionary()


def shape_of(study: Study) -> Shape:
    """The study's shape, which is remembered for as long as the study lives."""
    if study not in _known:
        _known[study] = _find(study)
    return _known[study]


def copies_of(study: Study) -> np.ndarray:
    """How many rows of an expanded table each row stands for. Sampling weights are not counts."""
    return np.ones(len(study)) if study.schema.robust else study.weights


def _find(study: Study) -> Shape:
    if len(study.subjects) < len(study):
        return _linked(study, study.subject)
    has_id = study.schema.id_col is not None
    if not has_id and _clusters_are_subjects(study):
        return replace(_linked(study, study.cluster), lacks_id=True)
    rows, (entry, exit) = np.arange(len(study)), study.recorded
    traits = [*study.design.T[1:], study.offset, study.stratum]
    if len(study.clusters) < len(study):
        traits.append(study.cluster)
    copies = copies_of(study)
    is_split = not has_id and are_periods(entry, exit, copies, traits)
    return Shape(
        subject=rows,
        leading=rows,
        starts=rows,
        ends=rows,
        until_first_event=np.ones(len(study), bool),
        has_late_entry=bool(entry.min() > 0 if is_split else entry.any()),
        is_one_cause=_is_one_cause(study),
        has_periods=is_split,
        is_recurrent=is_split and follow(entry, exit, study.any_event, copies, traits),
        lacks_id=is_split,
        is_unlinked=is_split,
    )


def _linked(study: Study, subject: np.ndarray) -> Shape:
    """The shape, given each row's subject. Masks run over the rows in `order`, or over spells."""
    order, opens_subject, opens_spell, after_gap = _spells(study, subject)
    event, spell = study.any_event[order], opens_spell.cumsum() - 1
    owners = subject[order][opens_spell]
    is_ended = np.bincount(spell, event) > 0
    are_successive = _are_successive(owners, is_ended)
    # Only its last spell can end without an event, so the table's order shows if it is by time.
    is_last = np.append(opens_subject[opens_spell][1:], True)
    is_in_order = np.mean(is_ended[~is_last]) >= MOST if are_successive else False
    leads = (opens_subject if is_in_order else opens_spell)[opens_spell]

    after_event = _so_far(np.roll(event, 1) & ~opens_spell, opens_spell)
    until_first_event = leads[spell] & ~after_event
    unbroken = until_first_event & ~_so_far(after_gap, opens_spell)
    starts = order[opens_spell][leads]
    ends = order[unbroken & np.append(opens_spell[1:] | ~unbroken[1:], True)]
    leading = np.where(leads, leads.cumsum() - 1, -1)[spell]
    opens = opens_subject if are_successive else opens_spell
    later, firsts = until_first_event & ~opens, order[opens][opens.cumsum() - 1]
    changing = _changing(study, order[later], firsts[later])
    after_any = (
        _changing(study, order[after_event], firsts[after_event]) if after_event.any() else ()
    )
    back = np.argsort(order)  # from `order` to the study's own
    return Shape(
        subject=subject,
        leading=leading[back],
        starts=starts,
        ends=ends,
        until_first_event=until_first_event[back],
        has_late_entry=bool(study.recorded[0][starts].any()),
        is_one_cause=_is_one_cause(study),
        changing=changing,
        follow_events=tuple(name for name in after_any if name not in changing),
        has_periods=not opens_spell.all(),
        has_gaps=bool(after_gap.any()),
        has_spells=bool((opens_spell & ~opens_subject).any()),
        is_recurrent=bool(after_event.any()),
        are_successive=are_successive,
        is_order_unknown=are_successive and not is_in_order,
    )


def _is_one_cause(study: Study) -> bool:
    return study.other_cause is not None and bool(study.other_cause.any())


def _spells(study: Study, subject: np.ndarray) -> _Spells:
    """Where a subject's rows overlap, times cannot order them, so they keep the table's order."""
    entry, exit = study.recorded
    order = np.lexsort((exit, entry, subject))
    opens_subject = np.diff(subject[order], prepend=-1) != 0

    def overlaps(order: np.ndarray) -> np.ndarray:
        return ~opens_subject & (entry[order] < np.roll(exit[order], 1) * (1 - ROUNDING))

    if (tangled := subject[order][overlaps(order)]).size:
        is_tangled = np.isin(subject[order], tangled)
        rows = np.sort(order[is_tangled])
        order[is_tangled] = rows[np.argsort(subject[rows], kind="stable")]
    opens_spell = opens_subject | overlaps(order)
    waited = entry[order] - np.roll(exit[order], 1)
    after_gap = ~opens_spell & (waited > NEGLIGIBLE_GAP * np.mean(exit - entry))
    return _Spells(order, opens_subject, opens_spell, after_gap)


def _so_far(flags: np.ndarray, opens_spell: np.ndarray) -> np.ndarray:
    """Whether a row, or an earlier one of its spell, is flagged. No spell's first row may be."""
    totals = flags.cumsum()
    return np.asarray(totals > totals[opens_spell][opens_spell.cumsum() - 1])


def _are_successive(owners: np.ndarray, is_ended: np.ndarray) -> bool:
    """Whether the number of a subject's spells follows from its events: one more, as a rule.

    Args:
        owners, is_ended: for each spell, its subject and whether it has an event.
    """
    spells, censored = np.bincount(owners), np.bincount(owners, ~is_ended)
    if spells.min() == spells.max():
        return False
    return bool(censored[spells > 1].max() == 1 and np.mean(censored == 1) > 0.5)


def _clusters_are_subjects(study: Study) -> bool:
    """Whether the rows of a cluster or a frailty's group are periods, or successive spells."""
    if len(study.clusters) == len(study):
        return False
    cluster, sizes = study.cluster, np.bincount(study.cluster)
    could_be_spells = np.sum(sizes > 1) >= LEAST_EVIDENCE and sizes.max() > 2  # not matched pairs
    if could_be_spells and _are_successive(cluster, study.any_event):
        return True
    if not study.recorded[0].any():
        return False
    order, opens_subject, opens_spell, after_gap = _spells(study, cluster)
    carries_on = ~opens_spell & (~after_gap | np.roll(study.any_event[order], 1))
    later = ~opens_subject
    return bool(np.mean(~opens_spell[later]) >= MOST and np.mean(carries_on[later]) > 0.5)


def _changing(study: Study, rows: np.ndarray, firsts: np.ndarray) -> tuple[str, ...]:
    """The table's columns in which some `rows` differ from their `firsts`.

    The study keeps encoded columns. One that changes is put down to those of its factors, and of
    their inputs, that are not seen to be constant elsewhere.
    """
    schema, recipe = study.schema, study.schema.recipe

    def differs(values: np.ndarray) -> bool:
        return not np.allclose(values[rows], values[firsts], rtol=SAME_VALUE, atol=0)

    encoded = [
        ({factor for factor, _ in column}, differs(values))
        for column, values in zip(recipe.columns, study.design.T, strict=True)
    ]
    encoded.append((set(recipe.offsets.values()), differs(study.offset)))
    moved = set().union(*(factors for factors, changes in encoded if changes))
    alone = [(min(factors), changes) for factors, changes in encoded if len(factors) == 1]
    steady = {it for it, _ in alone} - {it for it, changes in alone if changes}

    def inputs(factors: set[int]) -> list[str]:
        return [name for it in sorted(factors) for name, _ in recipe.factors[it].inputs]

    constant = inputs({it for it in steady if recipe.factors[it].is_column})
    names = [name for name in inputs(moved - steady) if name not in constant]
    for place, name in enumerate(schema.strata_cols):
        levels = pd.Series([member[place] for member in schema.stratification.members])
        if differs(pd.factorize(levels)[0][study.stratum]):
            names.append(name)
    return tuple(dict.fromkeys(names))
