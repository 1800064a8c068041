"""Competing risks: a hazard for each cause, and the incidences that follow from them all.

They are the transitions out of one state, so `transitions.py` and `reporting/states/` do the
work for both.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.multistate import read_multistate
from pslib_jax.analysis.prediction.caveats import check_survival
from pslib_jax.analysis.prediction.joint.measures import Measure
from pslib_jax.analysis.prediction.joint.routes import Route
from pslib_jax.analysis.reporting import standardized
from pslib_jax.analysis.reporting.figures.aalen_johansen import plot_aalen_johansen
from pslib_jax.analysis.reporting.figures.incidence import plot_cumulative_incidence
from pslib_jax.analysis.reporting.states import curves
from pslib_jax.analysis.reporting.states.curves import Asked
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.storage.archive import (
    Contents,
    damage_reported,
    read_archive,
)
from pslib_jax.analysis.storage.header import CAUSES
from pslib_jax.analysis.storage.saving import read_record
from pslib_jax.analysis.transitions import Transitions, read_fits
from pslib_jax.data.layouts import Damage, check, require
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import meaning

QUANTITIES = ("cumulative_incidence", *standardized.QUANTITIES)


@dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(Transitions):
    """The fits of competing causes, as `fit_competing` and `load` return them.

    Attributes:
        fits: a dict that gives, for each cause, an ordinary `Fit` of that cause's hazard. Such a
            fit's own survival curve is that of a world without the other causes, and comes with a
            `DataWarning`: for probabilities, use the methods here.
    """

    _KEY_NAMES = ("cause",)

    def __post_init__(self) -> None:
        fits = list(self.fits.values())
        marked = {cause: _among(fit, fits) for cause, fit in self.fits.items()}
        object.__setattr__(self, "fits", marked)

    plot_cumulative_incidence = plot_cumulative_incidence
    plot_aalen_johansen = plot_aalen_johansen

    def predict_cumulative_incidence(
        self,
        X: Any,
        times: Any = None,
        cause: Any = None,
        level: float | None = None,
        *,
        conditional_after: Any = None,
        num_draws: int | None = None,
        frailty: Any = None,
    ) -> pd.DataFrame:
        """Predict the probability that `cause` has come first by each time, as a posterior mean.

        The incidences of all the causes and `predict_survival_function` sum to 1.

        Args:
            X: the covariates, with a row for each subject: a data frame or the path of a table.
            times: a time or a list of times. Default: the ends of the intervals, as far as the fit
                has data for every subject.
            cause: one of the keys of `fits`. It may be left out only if there is just one.
            level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
            conditional_after: the time that the subjects have already survived: one for all, or one
                for each row. `times` then count from that moment.
            num_draws: use only this many of the posterior draws, for speed. Default: all.
            frailty: by default the answer is averaged over any frailty, as for a new group.
                "fitted" uses what the data say of each row's group, and a number, such as 1, fixes
                the frailty. `Fit.predict_survival_function` says how this treats random effects.

        Returns:
            A data frame with a row for each time and a column for each subject, labelled by the
            index of `X`. With a `level` it holds three such frames, `result["estimate"]`,
            `result["lower"]` and `result["upper"]`.

        Examples:
            >>> risks.predict_cumulative_incidence(patients, times=[1, 5], cause="ill").round(2)
                  control  treated
            time
            1.0      0.09     0.07
            5.0      0.30     0.27
        """
        asked = Asked(conditional_after, frailty, num_draws)
        return self._curve(
            Measure("cumulative_incidence", self._place(cause)), X, times, level, asked
        )

    def predict_survival_function(
        self,
        X: Any,
        times: Any = None,
        *,
        conditional_after: Any = None,
        level: float | None = None,
        num_draws: int | None = None,
        frailty: Any = None,
    ) -> pd.DataFrame:
        """Predict the probability of being free of every cause at each time, as a posterior mean.

        Args:
            X: the covariates, with a row for each subject: a data frame or the path of a table.
            times: a time or a list of times. Default: the ends of the intervals, as far as the fit
                has data for every subject.
            conditional_after: the time that the subjects have already survived: one for all, or one
                for each row. `times` then count from that moment.
            level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
            num_draws: use only this many of the posterior draws, for speed. Default: all.
            frailty: by default the answer is averaged over any frailty, as for a new group.
                "fitted" uses what the data say of each row's group, and a number, such as 1, fixes
                the frailty. `Fit.predict_survival_function` says how this treats random effects.

        Returns:
            A data frame with a row for each time and a column for each subject, labelled by the
            index of `X`. With a `level` it holds three such frames, `result["estimate"]`,
            `result["lower"]` and `result["upper"]`.

        Examples:
            >>> risks.predict_survival_function(patients, times=[1, 5]).round(2)
                  control  treated
            time
            1.0      0.80     0.86
            5.0      0.32     0.49
        """
        asked = Asked(conditional_after, frailty, num_draws)
        return self._curve(Measure("survival"), X, times, level, asked)

    def standardize(
        self,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        times: Any = None,
        quantity: str | None = None,
        contrast: str | None = None,
        level: float = 0.95,
        *,
        cause: Any = None,
        num_draws: int | None = None,
    ) -> pd.DataFrame:
        """Average a curve over a population, as if everyone had the values in `at`.

        `Fit.standardize` says whom the average is over, and what its intervals cover.

        Args:
            data: the population's covariates. Default: the fitted subjects.
            at: a value or a list of values to give to every subject, for each of some columns, as
                in `{"arm": [0, 1]}`. Default: the population as it is.
            times: a time or a list of times. Default: the ends of the intervals.
            quantity: with a `cause`, its "cumulative_incidence". Without one, "survival" (the
                default), "risk" or "restricted_mean", of all the causes together.
            contrast: "difference" or "ratio", of each later value of `at` against the first.
                Default: the curves themselves.
            level: the probability inside the credible intervals.
            cause: one of the keys of `fits`. Default: all the causes together.
            num_draws: use only this many of the posterior draws, for speed. Default: all.

        Returns:
            A data frame indexed by the columns of `at` and by `time`, with `estimate`, `lower` and
            `upper`.

        Examples:
            >>> risks.standardize(at={"arm": [0, 1]}, times=5, cause="ill").round(2)
                      estimate  lower  upper
            arm time
            0   5.0       0.29   0.24   0.35
            1   5.0       0.27   0.21   0.32
        """
        quantity = quantity or ("survival" if cause is None else "cumulative_incidence")
        standardized.check_quantity(quantity, QUANTITIES)
        if cause is not None and quantity == "risk":
            quantity = "cumulative_incidence"
        is_incidence = quantity == "cumulative_incidence"
        if cause is not None and not is_incidence:
            raise DataError(f"{quantity} concerns all the causes together. Leave out cause.")
        measure = Measure(quantity, self._place(cause) if is_incidence else None)
        arguments = data, at, times, contrast, level, num_draws
        return standardized.averaged_table(list(self.fits.values()), measure, *arguments)

    def _header(self, members: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"causes": list(self.fits)}

    def _place(self, cause: Any) -> int:
        keys = [meaning(known) for known in self.fits]
        if cause is None and len(keys) == 1:
            return 0
        if cause is None or meaning(cause) not in keys:
            raise DataError(f"cause must be one of {listing(list(self.fits))}; got {show(cause)}.")
        return keys.index(meaning(cause))

    def _curve(
        self, measure: Measure, X: Any, times: Any, level: Any, asked: Asked
    ) -> pd.DataFrame:
        frame = curves.predict(Route(self.fits, measure), self._edges, X, times, level, asked)
        check_survival(list(self.fits.values()))
        return frame


def _among(fit: Fit, causes: list[Fit]) -> Fit:
    """The fit of one cause, with a study that knows which of its rows the others end.

    A file of an earlier format does not keep that.
    """
    study = fit._study
    others = [it._study for it in causes if it is not fit]
    ended = [it.event for it in others if np.array_equal(it.rows, study.rows)]
    if study.other_cause is not None or not ended:
        return fit
    return replace(fit, _study=replace(study, other_cause=np.any(ended, axis=0) & ~study.event))


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Fit`, `CompetingRisks` or `MultiState` that `save` or `pslib fit --out` wrote.

    Nothing in the file is run as code. It may have been zipped again, or compressed.

    Args:
        path: the file to read.

    Returns:
        A `Fit`, a `CompetingRisks` or a `MultiState`, whichever was saved.

    Raises:
        DataError: if the file is missing, cut short, not a saved fit, or of a newer format, or if a
            member or a field is not as `save` writes it.

    Examples:
        >>> fit.save("trial.pslib")
        >>> ps.load("trial.pslib").names
        ('Intercept', 'arm', 'age')
    """
    path = Path(path).expanduser()
    contents = read_archive(path)
    if "transitions" in contents.header:
        with damage_reported(str(path)):
            return read_multistate(contents, str(path))
    if "cause_0" not in contents.arrays and "causes" not in contents.header:
        return Fit(**vars(read_record(contents, str(path))))
    with damage_reported(str(path)):
        return CompetingRisks(_read_causes(contents, str(path)))


def _read_causes(contents: Contents, name: str) -> dict[Any, Fit]:
    header, arrays = contents
    check(header, CAUSES)
    causes = header["causes"]
    is_distinct = 0 < len(causes) == len(set(causes)) == len(set(map(meaning, causes)))
    require(is_distinct, "causes", "is empty, or repeats a cause")
    fits = read_fits(causes, "causes", arrays, name)
    if len({fit.names for fit in fits.values()}) > 1:
        raise Damage("the fits of its causes differ in their names")
    return fits
