"""Curves averaged over a population whose variables are set to chosen values."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.imputation.tables import is_pooled, seen_rows, shares_of_tables, studies_of
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.bands import BAND_NAMES, check_probability, summarise
from pslib_jax.analysis.prediction.evaluation import noting_start
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.joint.measures import EVENT_COUNT, Measure
from pslib_jax.analysis.prediction.queries import Query, once_each, read_draws
from pslib_jax.analysis.prediction.sweeps.averages import average_each
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.population import Population, fitted_population, given_population
from pslib_jax.data.messages import listing, show
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Covariates
from pslib_jax.data.study.support.values import warn_unseen

QUANTITIES = ("survival", "risk", "restricted_mean")  # competing risks have these too
CONTRASTS = {"difference": np.subtract, "ratio": np.divide}


class Averages(NamedTuple):
    """A population's curve under each of some settings, draw by draw."""

    times: np.ndarray
    values: np.ndarray  # (settings, times, draws)
    query: Query  # of one subject, who enters as they all do
    over: str  # who they are


def standardize(
    fit: FitRecord,
    data: Any = None,
    at: Mapping[str, Any] | None = None,
    times: Any = None,
    quantity: str = "survival",
    contrast: str | None = None,
    level: float = 0.95,
    *,
    num_draws: int | None = None,
) -> pd.DataFrame:
    """Average a curve over a population, as if everyone had the values in `at`.

    These are adjusted curves, by the g-formula. Any frailty is averaged over. The intervals show
    the uncertainty of the model, for this population: it is not taken as a sample of a larger one.
    A subject has the random effects of its own groups, and those of a new group are averaged over.
    A large population takes a shortcut, whose error is checked to be below the Monte Carlo error.

    Under delayed entry the fitted subjects are those who lived to enter, who may be hardier than
    the population whose survival Kaplan and Meier estimate. A covariate that changes stays at its
    value on entry, with a `DataWarning` unless `at` or `data` sets it.

    Args:
        data: the population's covariates. Default: the fitted subjects. The fit's weights apply,
            and a subject with several rows counts once, as it was on entry. After `fit_imputed`,
            each draw is averaged over the table that it was fitted to.
        at: a value or a list of values for each of some columns, as in `{"arm": [0, 1]}`. Several
            columns give every combination. Default: the population as it is.
        times: a time or a list of times. Default: the interval ends.
        quantity: "survival", "risk" (1 - survival), "restricted_mean" (up to each time) or, where
            events recur, "event_count" (their mean number, as in `predict_event_count`).
        contrast: "difference" or "ratio", of each later value of `at` against the first.
        level: the probability inside the credible intervals.
        num_draws: use only this many of the posterior draws, for speed. Default: all.

    Returns:
        A frame indexed by the columns of `at` and by `time`, with `estimate`, `lower` and `upper`.
        The estimate is the posterior mean, or for a ratio the median. Its `attrs["over"]` says whom
        the average is over.

    Examples:
        >>> fit.standardize(at={"arm": [0, 1]}, times=5).round(2)
                  estimate  lower  upper
        arm time
        0   5.0       0.33   0.28   0.40
        1   5.0       0.49   0.43   0.55
    """
    check_quantity(quantity, (*QUANTITIES, EVENT_COUNT))
    return averaged_table([fit], Measure(quantity), data, at, times, contrast, level, num_draws)


def check_quantity(quantity: str, known: Sequence[str]) -> None:
    if not isinstance(quantity, str) or quantity not in known:
        raise DataError(f"quantity must be one of {', '.join(known)}; got {show(quantity)}.")


def averaged_table(
    fits: Sequence[FitRecord],
    measure: Measure,
    data: Any,
    at: Mapping[str, Any] | None,
    times: Any,
    contrast: str | None,
    level: float,
    num_draws: int | None,
) -> pd.DataFrame:
    """The frame of `standardize`, from one fit or from those of competing causes."""
    settings = checked_settings([fits[0]._study.schema], at, contrast, level)
    found = averages(fits, measure, data, settings, times, num_draws)
    return as_table(found, settings, contrast, level)


def checked_settings(
    schemas: Sequence[Schema], at: Mapping[str, Any] | None, contrast: str | None, level: float
) -> list[dict[str, Any]]:
    """The settings of `at`, once the arguments that shape the table are known to be right."""
    check_probability(level, "level")
    settings = read_settings(schemas[0], at, *schemas[1:])
    if contrast not in (None, *CONTRASTS):
        raise DataError(f'contrast must be None, "difference" or "ratio"; got {show(contrast)}.')
    if contrast and len(settings) < 2:
        raise DataError("A contrast needs two values or more in at, as in at={'arm': [0, 1]}.")
    return settings


def as_table(
    found: Averages, settings: list[dict[str, Any]], contrast: str | None, level: float
) -> pd.DataFrame:
    """The estimates and intervals of the curves, or of their contrasts with the first."""
    grid, values, query, over = found
    if contrast:
        with np.errstate(divide="ignore", invalid="ignore"):  # a risk is 0 at the start
            values, settings = CONTRASTS[contrast](values[1:], values[0]), settings[1:]
    rows = [(*it.values(), time) for it in settings for time in grid]
    labels = pd.DataFrame(rows, columns=[*settings[0], "time"])
    index = pd.MultiIndex.from_frame(labels) if settings[0] else pd.Index(grid, name="time")
    table = summarise(values, level, median=contrast == "ratio").reshape(-1, len(BAND_NAMES))
    frame = pd.DataFrame(table, index, list(BAND_NAMES))
    frame.attrs["over"] = over
    return noting_start(frame, query)


def averages(
    fits: Sequence[FitRecord],
    measure: Measure,
    data: Any,
    settings: list[dict[str, Any]],
    times: Any,
    num_draws: int | None,
) -> Averages:
    """The draws behind `averaged_table`."""
    study, edges, draws = fits[0]._study, joint_edges(fits), read_draws(num_draws)
    is_count = measure.quantity == EVENT_COUNT
    doubts = caveats.of_event_counts(fits[0]) if is_count else caveats.of_survival(fits)
    query = Query.of(fits[0], study.at(slice(1)), draws=draws)
    grid = query.times(times, edges=edges)[int(times is None) :]

    def average(own: Sequence[FitRecord], population: Population, used: slice) -> np.ndarray:
        def checked(setting: dict[str, Any]) -> Covariates:
            rows = population.under(setting)
            if own[0]._study is study:  # one imputed table speaks for them all
                if setting or data is not None:
                    warn_unseen(seen_rows(fits[0]), rows)
                Query.of(own[0], rows).warn_unfollowed(grid, edges)
            return rows

        populations = [partial(checked, setting) for setting in settings]
        return average_each(own, measure, populations, population.weights, grid, used)

    if data is not None:
        population = given_population(study, data, settings[0])
        with once_each():
            values = average(fits, population, draws)
    else:
        doubts += caveats.of_fitted_subjects(study, settings[0])
        values = np.empty((len(settings), len(grid), query.num_draws))
        with once_each():
            for every, share in shares_of_tables(fits[0]):
                if len(places := every[every < query.num_draws]):
                    population = fitted_population(share._study)
                    own = [share, *fits[1:]]  # competing causes have only one table
                    values[..., places] = average(own, population, slice(len(places)))
    query.warn_beyond(grid, edges)
    caveats.raise_all(doubts)
    return Averages(grid, values, query, population.over + _in_tables(fits[0], data))


def _in_tables(fit: FitRecord, data: Any) -> str:
    return f", in {len(studies_of(fit))} imputed tables" * (data is None and is_pooled(fit))


def read_settings(
    schema: Schema, at: Mapping[str, Any] | None, *other_schemas: Schema
) -> list[dict[str, Any]]:
    """Every combination of the values in `at`, whose columns any of the schemas may use."""
    if not isinstance(at, Mapping | None):
        raise DataError(f"at must be a dict, as in at={{'arm': [0, 1]}}; got {show(at)}.")
    schemas = schema, *other_schemas
    used = (name for it in schemas for name in (*it.variables, *it.strata_cols, *it.group_cols))
    known, choices = dict.fromkeys(used), {}
    for name, given in (at or {}).items():
        if str(name) not in known:
            raise DataError(
                f"at names {show(name)}, which the model does not use. Its columns are: "
                f"{listing(list(known), 20)}."
            )
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or not all(pd.api.types.is_scalar(v) and pd.notna(v) for v in values):
            raise DataError(f"at needs one value or a list of values for {show(name)}.")
        choices[str(name)] = values
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
