"""A multi-state model: a hazard for each transition, and where subjects are as a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.joint.measures import OCCUPANCY, TIME_IN_STATE
from pslib_jax.analysis.prediction.joint.routes import Route, Transition, route_to
from pslib_jax.analysis.reporting import printing, standardized
from pslib_jax.analysis.reporting.states import curves
from pslib_jax.analysis.reporting.states.curves import Asked, Cohort
from pslib_jax.analysis.reporting.states.figures import plot_aalen_johansen, plot_occupancy
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.storage.archive import Contents
from pslib_jax.analysis.storage.header import LABELS
from pslib_jax.analysis.storage.labels import pack_labels, plain, unpack_labels
from pslib_jax.analysis.transitions import Transitions, read_fits
from pslib_jax.data.columns.labels import exact_index
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.layouts import LEVEL, TEXT, OrNull, check, require
from pslib_jax.data.messages import listing, show
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.histories import MAX_STATES, StateColumns
from pslib_jax.data.tokens import meaning

_LAYOUT = {
    "transitions": [(LEVEL, LEVEL)],
    "states": [LEVEL],
    "start": OrNull(LEVEL),
    "state_col": OrNull(TEXT),
    "censored": [LEVEL],
    "cohort": OrNull({"columns": [LABELS], "changing": [TEXT]}),
}


class _ByTransition(dict[Transition, Fit]):
    """Any spelling of a transition finds its fit: "1" and 1.0 are the state 1."""

    def __missing__(self, key: Any) -> Fit:
        for pair, fit in self.items():
            if isinstance(key, tuple) and list(map(meaning, key)) == list(map(meaning, pair)):
                return fit
        raise KeyError(f"{show(key)} is not among the transitions: {listing(list(self), 20)}")


@dataclass(frozen=True, eq=False, repr=False)
class MultiState(Transitions):
    """The fits of the transitions between states, as `fit_multistate` and `load` return them.

    Attributes:
        fits: a dict that gives, for each (origin, destination), an ordinary `Fit` of that
            transition's hazard, from the rows that were spent in the origin. For probabilities, use
            the methods here.
        states: the labels of the states. Those that nobody leaves come last.
        start: the state in which predictions start by default. None if subjects start in several.
    """

    states: tuple[Any, ...]
    start: Any
    _cohort: Cohort | None
    _columns: StateColumns

    _KEY_NAMES = ("origin", "destination")

    def __post_init__(self) -> None:
        object.__setattr__(self, "fits", _ByTransition(self.fits))

    def __repr__(self) -> str:
        return f"{printing.states_heading(self.states, self._counts())}\n\n{super().__repr__()}"

    plot_occupancy = plot_occupancy
    plot_aalen_johansen = plot_aalen_johansen

    def predict_occupancy(
        self,
        X: Any,
        times: Any = None,
        state: Any = None,
        start: Any = None,
        level: float | None = None,
        *,
        conditional_after: Any = None,
        num_draws: int | None = None,
        frailty: Any = None,
    ) -> pd.DataFrame:
        """Predict the probability of being in `state` at each time, as a posterior mean.

        The occupancies of all the states sum to 1. Covariates stay as they are.

        Args:
            X: the covariates, with a row for each subject: a data frame or the path of a table.
            times: a time or a list of times. Default: the ends of the intervals, as far as the fit
                has data for every subject.
            state: one of `states`.
            start: the state in which the subjects start. Default: the attribute `start`.
            level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
            conditional_after: the time at which they are in it: one for all, or one for each row.
                `times` then count from that moment. Default: the study's first entry.
            num_draws: use only this many of the posterior draws, for speed. Default: all.
            frailty: by default the answer is averaged over any frailties, and over the random
                effects of a new group. A number, such as 1, fixes them.

        Returns:
            A data frame with a row for each time and a column for each subject, labelled by the
            index of `X`. With a `level` it holds three such frames, `result["estimate"]`,
            `result["lower"]` and `result["upper"]`.

        Examples:
            >>> states.predict_occupancy(patients, times=[1, 5], state="ill").round(2)
                  control  treated
            time
            1.0      0.07     0.05
            5.0      0.10     0.08
        """
        route = self._route(OCCUPANCY, state, start)
        asked = Asked(conditional_after, frailty, num_draws)
        return curves.predict(route, self._edges, X, times, level, asked)

    def predict_time_in_state(
        self,
        X: Any,
        times: Any = None,
        state: Any = None,
        start: Any = None,
        level: float | None = None,
        *,
        conditional_after: Any = None,
        num_draws: int | None = None,
        frailty: Any = None,
    ) -> pd.DataFrame:
        """Predict the expected time spent in `state` up to each time, over all visits to it.

        It is the area under the occupancy, so those of all the states sum to the time. Any time
        before the study's first entry counts as spent in `start`.

        Args:
            X: the covariates, with a row for each subject: a data frame or the path of a table.
            times: a time or a list of times. Default: the ends of the intervals, as far as the fit
                has data for every subject.
            state: one of `states`.
            start: the state in which the subjects start. Default: the attribute `start`.
            level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
            conditional_after: the time at which the subjects are in `start`: one for all, or one
                for each row. `times` then count from that moment. Default: the study's first entry.
            num_draws: use only this many of the posterior draws, for speed. Default: all.
            frailty: by default the answer is averaged over any frailties, and over the random
                effects of a new group. A number, such as 1, fixes them.

        Returns:
            A data frame with a row for each time and a column for each subject, labelled by the
            index of `X`. With a `level` it holds three such frames, `result["estimate"]`,
            `result["lower"]` and `result["upper"]`.

        Examples:
            >>> states.predict_time_in_state(patients, times=5, state="ill").round(2)
                  control  treated
            time
            5.0      0.48     0.34
        """
        route = self._route(TIME_IN_STATE, state, start)
        asked = Asked(conditional_after, frailty, num_draws)
        return curves.predict(route, self._edges, X, times, level, asked)

    def standardize(
        self,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        times: Any = None,
        quantity: str = OCCUPANCY,
        contrast: str | None = None,
        level: float = 0.95,
        *,
        state: Any = None,
        start: Any = None,
        num_draws: int | None = None,
    ) -> pd.DataFrame:
        """Average a state's curve over a population, as if everyone had the values in `at`.

        Everyone starts in `start` at the study's first entry. `Fit.standardize` says whom the
        average is over, and what its intervals cover.

        Args:
            data: the population's covariates. Default: the fitted subjects.
            at: a value or a list of values to give to every subject, for each of some columns, as
                in `{"arm": [0, 1]}`. Default: the population as it is.
            times: a time or a list of times. Default: the ends of the intervals.
            quantity: "occupancy", or "time_in_state" (up to each time).
            contrast: "difference" or "ratio", of each later value of `at` against the first.
                Default: the curves themselves.
            level: the probability inside the credible intervals.
            state: one of `states`.
            start: the state in which the subjects start. Default: the attribute `start`.
            num_draws: use only this many of the posterior draws, for speed. Default: all.

        Returns:
            A frame indexed by the columns of `at` and by `time`, with `estimate`, `lower` and
            `upper`.

        Examples:
            >>> states.standardize(at={"arm": [0, 1]}, times=5, state="dead").round(2)
                      estimate  lower  upper
            arm time
            0   5.0       0.57   0.51   0.63
            1   5.0       0.43   0.37   0.48
        """
        standardized.check_quantity(quantity, (OCCUPANCY, TIME_IN_STATE))
        schemas = [fit._study.schema for fit in self.fits.values()]
        settings = standardized.checked_settings(schemas, at, contrast, level)
        route = self._route(quantity, state, start)
        found = curves.averages(route, self._edges, self._cohort, data, settings, times, num_draws)
        return standardized.as_table(found, settings, contrast, level)

    def _route(self, quantity: str, state: Any, start: Any) -> Route:
        return route_to(self.fits, self._start(start), self._state(state, "state"), quantity)

    def _state(self, given: Any, argument: str) -> Any:
        if given is not None and pd.api.types.is_scalar(given):
            for state in self.states:
                if meaning(state) == meaning(given):
                    return state
        known = listing(self.states, MAX_STATES)
        raise DataError(f"{argument} must be one of {known}; got {show(given)}.")

    def _start(self, given: Any) -> Any:
        if given is None and self.start is None:
            origins = dict.fromkeys(was for was, _ in self.fits)
            raise DataError(
                "The fitted subjects start in several states. Say which with start (--start), from "
                f"{listing(list(origins), MAX_STATES)}."
            )
        return self.start if given is None else self._state(given, "start")

    def _counts(self) -> dict[Transition, int]:
        return {pair: count(fit._study).events for pair, fit in self.fits.items()}

    def _header(self, members: dict[str, np.ndarray]) -> dict[str, Any]:
        cohort = None
        if self._cohort is not None:
            columns = []
            for place, (name, column) in enumerate(self._cohort.on_entry.items()):
                members[f"cohort_{place}"], values = distinct(column)
                labels = exact_index(values).set_names([name])
                columns.append(pack_labels(labels, f"cohort_{place}", members))
            cohort = {"columns": columns, "changing": list(self._cohort.changing)}
        return {
            "transitions": plain(list(self.fits)),
            "states": plain(self.states),
            "start": plain(self.start),
            "state_col": self._columns.state_col,
            "censored": plain(self._columns.censored),
            "cohort": cohort,
        }


def read_multistate(contents: Contents, name: str) -> MultiState:
    """The result that `MultiState.save` wrote."""
    header, arrays = contents
    check(header, _LAYOUT)
    pairs, states = list(map(tuple, header["transitions"])), tuple(header["states"])
    is_distinct = 0 < len(pairs) == len(set(pairs)) and all(was != to for was, to in pairs)
    require(is_distinct, "transitions", "is empty, repeats one, or has one that goes nowhere")
    is_listed = {state for pair in pairs for state in pair} == set(states)
    is_listed &= len(states) == len(set(map(meaning, states)))
    require(is_listed, "states", "does not list each state of the transitions once")
    require(header["start"] in (None, *states), "start", "is not one of the states")
    fits, cohort = read_fits(pairs, "transitions", arrays, name), None
    if header["cohort"] is not None:
        columns = {}
        for place, levels in enumerate(header["cohort"]["columns"]):
            labels = unpack_labels(levels, f"cohort_{place}", arrays)
            codes = arrays[f"cohort_{place}"]
            are_codes = codes.dtype.kind == "i" and ((codes >= -1) & (codes < len(labels))).all()
            require(are_codes, "cohort", f"has a column, {show(labels.name)}, with wrong codes")
            columns[labels.name] = pd.Series(labels).reindex(codes).array
        cohort = Cohort(pd.DataFrame(columns), tuple(header["cohort"]["changing"]))
    state_columns = StateColumns(header["state_col"], tuple(header["censored"]))
    return MultiState(fits, states, header["start"], cohort, state_columns)
