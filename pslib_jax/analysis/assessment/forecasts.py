"""Predicted survival at chosen times, against what happened: Brier score and calibration."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pslib_jax._errors import DataError, DataWarning, warn
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.imputation.tables import paired_with
from pslib_jax.analysis.prediction import bulk, caveats
from pslib_jax.analysis.prediction.bands import check_probability
from pslib_jax.analysis.prediction.evaluation import predict
from pslib_jax.analysis.prediction.queries import Query, read_times
from pslib_jax.analysis.prediction.sweeps import subjects
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.prediction.tight.curves import FOR_SCORES
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.excess import require_all_deaths
from pslib_jax.data.outcomes.tallies import weight_from
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of, shape_of

LEAST_VARIANCE = 1e-20  # of an observed risk; less is rounding
SHORTFALL = 0.1  # of the early entrants' weight, from which the scores count as biased
BEYOND_CHANCE = 4.0  # standard deviations
_SCORES = "Brier score or calibration"


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each subject's predicted survival beside its outcome, as `cross_predict` returns them.

    A forecast is made on entry, from the covariates at that time, and concerns the first event. A
    gap in follow-up censors it. Of a subject's successive spells only the first has a forecast;
    spells that lie side by side, such as two eyes, have one each.

    The scores allow for censoring by weights. A subject whose fate is known at a time is weighted
    by the inverse of the Kaplan-Meier probability of being still followed. An interval-censored
    event counts in part if its censoring interval holds the time. Under delayed entry the weights
    need the end of follow-up to be unrelated to the entry. With age as the time scale it seldom is,
    and the scores then come with a `DataWarning`.

    Attributes:
        survival: a data frame of the predicted survival, with a row for each time and a column for
            each subject.
    """

    survival: pd.DataFrame
    _outcomes: pd.DataFrame  # by forecast: entry, lower, exit, event, weight, copies, cluster
    _is_sampled: bool = False  # whether the weights are sampling weights

    def brier_score(self) -> pd.Series:
        """The mean squared error of the predicted survival at each time. Lower is better.

        Returns:
            A series indexed by time.

        Examples:
            >>> forecasts = ps.cross_predict(table, "time", "event", times=[1, 5], folds=2)
            >>> forecasts.brier_score().round(2)
            time
            1.0    0.14
            5.0    0.23
            Name: brier_score, dtype: float64
        """
        self._warn_of_bias()
        scores = []
        for time, predicted in zip(self.survival.index, self.survival.to_numpy(), strict=True):
            dead, weights = _known(self._outcomes, time)
            errors = dead * predicted**2 + (1 - dead) * (1 - predicted) ** 2
            scores.append(weights @ errors / weights.sum())
        return pd.Series(scores, self.survival.index, float, "brier_score")

    def calibration(self, bins: int = 10, level: float = 0.95) -> pd.DataFrame:
        """Compare predicted and observed risk, in groups of rising predicted risk.

        Args:
            bins: how many groups of equal size. Equal predictions stay together.
            level: the confidence of Wilson's interval for the observed risk.

        Returns:
            A data frame indexed by `time` and `bin` (from 1), with the number of `subjects`, their
            mean `predicted` risk, and the `observed` one (1 - Kaplan-Meier) with its `lower` and
            `upper` ends. Those three are NaN for a group in which nobody is followed that far. The
            interval allows for clusters and for sampling weights, which `subjects` leaves out.

        Examples:
            >>> forecasts = ps.cross_predict(table, "time", "event", times=5, folds=2)
            >>> list(forecasts.calibration(bins=2).columns)
            ['subjects', 'predicted', 'observed', 'lower', 'upper']
        """
        check_probability(level, "level")
        if not (isinstance(bins, Integral) and bins >= 1):
            raise DataError(f"bins must be a positive whole number; got {bins!r}.")
        self._warn_of_bias()
        rows = []
        for time, predicted in zip(self.survival.index, self.survival.to_numpy(), strict=True):
            kept = (self._outcomes["entry"] < time).to_numpy()
            outcomes, risk = self._outcomes[kept], 1 - predicted[kept]
            weights = outcomes["weight"].to_numpy()
            above = weight_from(risk, weights, risk) / weights.sum()
            place = np.floor(np.clip((1 - above) * bins + 1e-9, 0, bins - 1))
            for number, it in enumerate(np.unique(place[weights > 0]), 1):
                inside = place == it
                mean = np.average(risk[inside], weights=weights[inside])
                observed = _observed(outcomes[inside], time, level, self._is_sampled)
                rows.append((time, number, outcomes["copies"][inside].sum(), mean, *observed))
        names = ["time", "bin", "subjects", "predicted", "observed", "lower", "upper"]
        return pd.DataFrame(rows, columns=names).set_index(names[:2])

    def _warn_of_bias(self) -> None:
        if times := biased_times(self):
            warn(
                f"Those who entered early are less often followed to time {times[0]:.6g} than the "
                "censoring weights assume, so the scores there are biased. Choose earlier times, "
                "or fit the time since entry, with the entry as a covariate.",
                DataWarning,
            )


def biased_times(forecasts: Forecasts) -> list[float]:
    """The times at which the weights of the earlier half to enter fall well short of its number."""
    outcomes, times = forecasts._outcomes, []
    entry, own, copies = (outcomes[name].to_numpy() for name in ("entry", "weight", "copies"))
    for time in forecasts.survival.index:
        weights, entered = _known(outcomes, time)[1], (entry < time) & (own > 0)
        middle = np.quantile(entry[entered], 0.5, weights=own[entered], method="inverted_cdf")
        early = entered & (entry <= middle)
        gaps, counts = (own - weights)[early], copies[early]
        noise = np.sqrt(counts @ (gaps / counts - gaps.sum() / counts.sum()) ** 2)
        is_short = gaps.sum() > max(SHORTFALL * own[early].sum(), BEYOND_CHANCE * noise)
        if is_short and np.ptp(entry[entered]):
            times.append(time)
    return times


def brier_score(fit: FitRecord, data: Any = None, *, times: Any) -> pd.Series:
    """The Brier score at each of `times`, with censoring weights. Lower is better.

    It is the mean squared error of the predicted survival. `Forecasts` says how it is computed, and
    `cross_predict` gives it cross-validated.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted, which
            flatters the model.
        times: a time or a list of times.

    Returns:
        A series indexed by time.

    Examples:
        >>> fit.brier_score(times=[1, 5]).round(2)
        time
        1.0    0.14
        5.0    0.22
        Name: brier_score, dtype: float64
    """
    return forecasts_of(fit, data, times).brier_score()


def calibration(
    fit: FitRecord, data: Any = None, *, times: Any, bins: int = 10, level: float = 0.95
) -> pd.DataFrame:
    """Compare predicted and observed risk at each of `times`, in groups of rising predicted risk.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted, which
            flatters the model.
        times: a time or a list of times.
        bins: how many groups of equal size. Equal predictions stay together.
        level: the confidence of Wilson's interval for the observed risk.

    Returns:
        A data frame indexed by `time` and `bin` (from 1), with the number of `subjects`, their mean
        `predicted` risk, and the `observed` one (1 - Kaplan-Meier) with its `lower` and `upper`
        ends. `Forecasts.calibration` gives the details.

    Examples:
        >>> fit.calibration(times=5, bins=2).round(2)
                  subjects  predicted  observed  lower  upper
        time bin
        5.0  1       200.0       0.48      0.52   0.46   0.59
             2       200.0       0.69      0.68   0.62   0.75
    """
    return forecasts_of(fit, data, times).calibration(bins, level)


def forecasts_of(fit: FitRecord, data: Any, times: Any) -> Forecasts:
    require_all_deaths(fit._study.schema, _SCORES)
    grid, study = read_times(fit, times, "times"), study_of(fit, data)
    caveats.raise_all(caveats.of_forecasts(fit, study))
    starts, pairs = shape_of(study).starts, paired_with(fit, study)
    return _end_to_end(
        [gather(rows, grid, forecast(own, rows, starts, grid)) for own, rows in pairs]
    )


def _end_to_end(by_table: list[Forecasts]) -> Forecasts:
    """The forecasts from m imputed tables, in which each subject counts 1 / m times."""
    if len(by_table) == 1:
        return by_table[0]
    outcomes = pd.concat([it._outcomes for it in by_table], ignore_index=True)
    outcomes[["weight", "copies"]] /= len(by_table)
    survival = pd.concat([it.survival for it in by_table], axis=1)
    return Forecasts(survival, outcomes, by_table[0]._is_sampled)


def forecast(fit: FitRecord, study: Study, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(T, rows) the posterior mean of survival from the entry of some of a study's rows."""
    query = Query.of(fit, study.at(rows), study.entry[rows])
    if not bulk.suits(query, "survival") and subjects.suits(query, len(fit.mean)):
        return subjects.curves([query], Measure("survival"), times, None)[..., 0]
    return predict(query, "survival", times, None, FOR_SCORES)[..., 0]


def gather(study: Study, times: np.ndarray, survival: np.ndarray) -> Forecasts:
    """The forecasts (T, leading spells) beside what then happened."""
    require_all_deaths(study.schema, _SCORES)
    shape = shape_of(study)
    first, last = shape.starts, shape.ends
    outcomes = {
        "entry": study.entry[first],
        **{name: getattr(study, name)[last] for name in ("lower", "exit", "event")},
        "weight": study.weights[first],
        "copies": copies_of(study)[first],
        "cluster": study.cluster[first],
    }
    labels = study.subjects[study.subject[first]]
    return Forecasts(
        pd.DataFrame(survival, pd.Index(times, name="time"), labels),
        pd.DataFrame(outcomes),
        study.schema.robust,
    )


def _known(outcomes: pd.DataFrame, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each subject had the event by `time`, and its weight: 0 if that is not known."""
    entry, lower, exit, event, weight = (
        outcomes[name].to_numpy() for name in ("entry", "lower", "exit", "event", "weight")
    )
    if not (weight[entry < time].any() and _reaches(outcomes, time)):
        raise DataError(
            f"Nobody is followed at time {time:.6g}. Choose times after {entry.min():.6g} and up "
            f"to {exit.max():.6g}. A forecast follows its subject to the first event or gap."
        )
    times, place = np.unique(exit, return_inverse=True)
    late = entry > 0
    at_risk = weight_from(exit, weight, times) - weight_from(entry[late], weight[late], times)
    lost = np.bincount(place, weight * ~event)
    exposed = at_risk - np.bincount(place, weight * event)  # an event comes before a tied loss
    # If everyone at risk is lost before others enter, nobody is left to stand in for them.
    staying = 1 - lost / np.where(exposed > lost * (1 + 1e-9), exposed, np.inf)
    followed = np.append(0, np.log(staying).cumsum())
    since = followed[np.where(late, np.searchsorted(times, entry, side="right"), 0)]
    chance = np.exp(followed[np.searchsorted(times, np.minimum(exit, time))] - since)
    part = np.divide(time - lower, exit - lower, out=1.0 * (exit <= time), where=lower < exit)
    known = (entry < time) & (event | (exit >= time))
    return event * np.clip(part, 0, 1), known * weight / chance


def _reaches(outcomes: pd.DataFrame, time: float) -> bool:
    """Whether the risk by `time` can be estimated: follow-up gets there, or ends in events."""
    counted = outcomes[(outcomes["weight"] > 0) & (outcomes["entry"] < time)]
    end = counted["exit"].max()
    return bool(end >= time or counted["event"][counted["exit"] == end].all())


def _observed(
    outcomes: pd.DataFrame, time: float, level: float, is_sampled: bool
) -> tuple[float, float, float]:
    """The risk by `time`, and Wilson's interval at the effective number of subjects."""
    if not _reaches(outcomes, time):
        return np.nan, np.nan, np.nan
    dead, weights = _known(outcomes, time)
    risk, copies = weights @ dead / weights.sum(), outcomes["copies"].to_numpy()
    size = weights.sum() ** 2 / (weights**2 / np.where(copies > 0, copies, 1)).sum()
    clusters, labels = pd.factorize(outcomes["cluster"])
    if (is_sampled or len(labels) < len(clusters)) and len(labels) > 1:
        # The sandwich variance of a weighted mean, against the binomial's.
        errors = np.bincount(clusters, weights * (dead - risk)) / weights.sum()
        if (variance := errors @ errors * len(labels) / (len(labels) - 1)) > LEAST_VARIANCE:
            size = min(risk * (1 - risk) / variance, len(outcomes) if is_sampled else size)
    pull = ndtri((1 + level) / 2) ** 2 / size
    half = np.sqrt(pull * max(risk * (1 - risk), 0) + pull**2 / 4)
    return risk, (risk + pull / 2 - half) / (1 + pull), (risk + pull / 2 + half) / (1 + pull)
