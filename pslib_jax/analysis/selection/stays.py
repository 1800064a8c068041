"""A table of stays in states, read as the studies that its transitions need."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, repeat, warn
from pslib_jax._options import ModelOptions, TableOptions
from pslib_jax.analysis.prediction.joint.routes import Transition
from pslib_jax.analysis.reporting.printing import event_name
from pslib_jax.analysis.reporting.states.curves import Cohort
from pslib_jax.analysis.selection import causes
from pslib_jax.analysis.selection.cause_clocks import CauseTimes, on_their_clocks
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.clocks.timekeeping import grid_that_matters, widest_grid
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.histories import NONE, Histories, StateColumns
from pslib_jax.data.tokens import meaning

# Subjects start in the state that holds this share of those who enter first. Unless that is at
# time 0, there must be this many of them.
_NEARLY_ALL, _LEAST_AT_BEGINNING = 0.95, 10
# A state is too brief for the clock if so many of its exits, and over this share, take no time.
_LEAST_INSTANTS, _MOST_INSTANTS = 5, 0.5


class Stays:
    """A table whose histories have been checked.

    Attributes:
        start: the state in which subjects start, or None if there is no one such state.
        states: that one first, and last those that nobody leaves.
        transitions: in the order of the states.
    """

    def __init__(
        self,
        table: Table,
        reading: TableOptions,
        model: ModelOptions,
        columns: StateColumns,
        histories: Histories,
    ) -> None:
        self._table, self._reading, self._histories = table, reading, histories
        self._exact, self._frame = model.method == "pslib", table.frame
        self._ends = table.column(str(reading.event_col))
        if columns.state_col is not None:  # or a default formula would take it
            own = table.require(columns.state_col, "state_col")
            self._frame = table.frame.loc[:, [name != own for name in table.names]]
        if reading.id_col is None and not self._frame.index.is_unique:  # it would name the subjects
            self._frame = self._frame.reset_index(drop=True)
        pairs = histories.transitions(histories.usable)
        if not pairs:
            raise DataError("No transition follows any time at risk. Check the times.")
        self.start = _usual_start(histories, pairs, has_subjects=reading.id_col is not None)
        origins, listed = {was for was, _ in pairs}, _listed_order(table, reading, columns)

        def rank(state: Any) -> tuple[Any, ...]:
            key = meaning(state)
            place = listed.index(key) if key in listed else len(listed)
            return state != self.start, state not in origins, place, isinstance(key, str), key

        self.states = sorted({state for pair in pairs for state in pair}, key=rank)
        self.transitions = sorted(pairs, key=lambda pair: tuple(map(rank, pair)))

    def studies(
        self, formulas: Mapping[Transition, str | None]
    ) -> tuple[Study, dict[Transition, Study]]:
        """The study of all rows, and for each transition one that has its rows and covariates."""
        texts, usable = list(dict.fromkeys(formulas.values())), self._histories.usable
        with collected() as raised:
            recorded = self._load(usable, texts[0] if len(texts) == 1 else "1")
        repeat(raised)
        if len(texts) == 1:
            return recorded, dict.fromkeys(formulas, recorded)
        studies: dict[Transition, Study] = {}
        for text in texts:
            pairs = [pair for pair in formulas if formulas[pair] == text]
            whose = f"For {' and '.join(map(event_name, pairs))}: "
            origins = [self._histories.states.index(was) for was, _ in pairs]
            rows = recorded.rows[np.isin(self._histories.origin[recorded.rows], origins)]
            with collected() as own:
                try:
                    study = self._load(rows, text, recorded.schema.robust)
                except DataError as error:
                    raise DataError(f"{whose}{error}") from None
            repeat({text: kind for text, kind in own.items() if text not in raised}, whose)
            studies |= dict.fromkeys(pairs, study)
        return recorded, {pair: studies[pair] for pair in formulas}

    def on_clocks(self, recorded: Study) -> dict[Any, CauseTimes]:
        """By destination, all the rows on the clock by which that state's entries were timed."""
        histories, reading = self._histories, self._reading
        ends = {to: causes.rows_ending_in(to, recorded, self._ends) for _, to in self.transitions}
        ends = {to: event for to, event in ends.items() if event.any()}
        if lost := [pair for pair in self.transitions if pair[1] not in ends]:
            raise DataError(
                f"No usable row ends in {event_name(lost[0])}. Leave out its subjects, or "
                "complete them."
            )
        for origin in {was for was, _ in self.transitions} & ends.keys():
            if (recorded.lower < recorded.exit)[ends[origin]].any():
                raise DataError(
                    f"lower_col gives spans for the entries into {show(origin)}, which can be left "
                    "again. A subject might then have passed through it unseen, so the transitions "
                    "cannot be fitted one by one. Give spans only for states that nobody leaves."
                )
        if reading.resolution == "auto" and not grid_that_matters(recorded).tick:
            # A tick that is fine beside most stays may be coarse beside those in one state.
            origins, tick = histories.origin[recorded.rows], widest_grid(recorded).tick
            parts = (recorded.take(origins == it) for it in np.unique(origins[recorded.event]))
            if tick and not self._exact and any(grid_that_matters(it).tick for it in parts):
                reading = replace(reading, resolution=tick)
        return on_their_clocks(recorded, ends, reading, self._table, self._exact, histories)

    def findings(self) -> tuple[list[str], list[str]]:
        """Notes on what was assumed, and the warnings that were raised about it."""
        histories, notes, doubts = self._histories, [], []
        leaves = histories.is_known & (histories.destination != NONE)
        if (at_once := leaves & histories.is_instant).any():
            notes.append(
                f"The table has {counted(at_once.sum(), 'transition')} after a stay of no length. "
                "Each was taken to follow the entry within one step of the recorded times."
            )
        for state in np.unique(histories.origin[at_once]):
            own = histories.origin == state
            rows, total = np.flatnonzero(at_once & own), np.sum(leaves & own)
            if len(rows) >= _LEAST_INSTANTS and len(rows) > _MOST_INSTANTS * total:
                doubts.append(
                    f"Of the {total:,} stays in {show(histories.states[state])} that end in a "
                    f"transition, {len(rows):,} have no length: {self._table.where(rows)}. So the "
                    "times say little of how quickly that state is left. Give finer times, or "
                    "merge it with the state that follows."
                )
                warn(doubts[-1])
        if histories.after_gap.any():
            notes.append(
                f"Follow-up resumes after a gap in {counted(histories.after_gap.sum(), 'row')}. "
                "Nobody counts as at risk in a gap."
            )
        left = {was for was, _ in self.transitions}
        stayed = [histories.states[it] for it in np.unique(histories.origin[histories.usable])]
        if never_left := [state for state in stayed if state not in left]:
            notes.append(f"Nobody was seen to leave {listing(never_left)}, so the model lets none.")
        return notes, doubts

    def rows_in(self, origin: Any, studies: list[Study]) -> np.ndarray:
        """The positions in the table of a state's rows, if all of the studies have them."""
        is_used = self._histories.origin == self._histories.states.index(origin)
        for study in studies:
            is_used &= np.bincount(study.rows, minlength=len(is_used)) > 0
        return np.flatnonzero(is_used)

    def cohort(self, rows: np.ndarray, studies: list[Study]) -> Cohort | None:
        """The subjects as they were in the first of their fitted `rows`, if they are named."""
        if self._reading.id_col is None:
            return None
        outcomes, schemas = self._histories.outcomes, [study.schema for study in studies]
        rows = rows[np.lexsort((outcomes.entry[rows], outcomes.subject[rows]))]
        opens = np.diff(outcomes.subject[rows], prepend=-1) != 0
        variables = [
            name for it in schemas for name in (*it.variables, *it.strata_cols, *it.group_cols)
        ]
        others = [name for it in schemas for name in (*it.label_columns(), it.weights_col) if name]
        with collected():  # of a name's spelling, which the fit has warned of
            columns = {name: self._table.column(name) for name in (*variables, *others)}
        changing = tuple(
            name
            for name in dict.fromkeys(variables)
            if np.diff(distinct(columns[name])[0][rows], prepend=0)[~opens].any()
        )
        first = np.sort(rows[opens])
        return Cohort(
            pd.DataFrame({name: it.array[first] for name, it in columns.items()}), changing
        )

    def _load(self, rows: np.ndarray, formula: str | None, robust: bool | None = None) -> Study:
        endings = list(dict.fromkeys(to for _, to in self._histories.transitions(rows)))
        options = replace(causes.as_recorded(self._reading, endings), formula=formula)
        options = options if robust is None else replace(options, robust=robust)
        frame = self._frame if len(rows) == len(self._frame) else self._frame.iloc[rows]
        study = load_study(frame, options, self._exact, has_histories=True)
        return replace(study, rows=rows[study.rows])


def _usual_start(histories: Histories, pairs: list[Transition], has_subjects: bool) -> Any:
    """The state in which subjects start, if the table shows one.

    In order of preference it is the one in which all subjects enter, the only one that no
    transition leads to, or that of nearly all of those who are followed from the beginning.
    """
    first, origins = histories.is_first & histories.is_known, {was for was, _ in pairs}
    entry, codes = histories.outcomes.entry[first], histories.origin[first]
    earliest = np.bincount(codes[entry == entry.min()])
    is_beginning = entry.min() == 0 or earliest.sum() >= _LEAST_AT_BEGINNING
    usual = np.flatnonzero(is_beginning & (earliest >= _NEARLY_ALL * earliest.sum()))
    candidates = (
        {histories.states[it] for it in np.unique(codes) if has_subjects},
        origins - {to for _, to in pairs},
        {histories.states[it] for it in usual},
    )
    return next((min(it) for it in candidates if len(it) == 1 and it <= origins), None)


def _listed_order(table: Table, reading: TableOptions, columns: StateColumns) -> list[Any]:
    """The states as the categories of their columns order them, by their `meaning`."""
    names = [str(name) for name in (reading.event_col, columns.state_col) if name is not None]
    kinds = [table.column(name).dtype for name in names]
    listed = (kind.categories for kind in kinds if isinstance(kind, pd.CategoricalDtype))
    return [meaning(state) for states in listed for state in states]
