"""Does the column of population rates hold what it should: deaths per unit of the fit's time?

A wrong unit gives no error, only a wrong excess. Four things can show it, and the first that does
is named:

1. The values behave like a survival probability, or grow with time like a cumulative hazard.
2. They disagree with the subjects' ages. Adults' death rates are roughly known, and rise by about a
   tenth with each year. That rise also tells the length of a unit of time, if nothing else does.
3. They imply far more deaths than happened, over all of follow-up or late in it.
4. They are lower than any human population's. Or they are as low as only children's are, explain
   next to none of the deaths, and no column says that the subjects are children.

With no ages, rates that are 12 or 30 times too low look like those of young adults, and rates that
are a few times too high can hide behind a lethal disease.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataWarning, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.times import SECONDS

_YEARS = {unit: SECONDS[unit] / SECONDS["years"] for unit in ("days", "weeks", "months", "years")}
_LEAST_ROWS = 30
_BEYOND_CHANCE = 4.0  # standard errors
# Nearly everyone survives the earliest share of the exits, with a chance of at least so much.
_EARLIEST, _NEARLY_SURE = 0.1, 0.8
_PROPORTIONAL = 0.75, 1.5  # slopes of the log value on log time
_LEAST_SPREAD = 0.5  # the sd of log time that can show such a slope

# Gompertz's law, to within a factor of about 3 in any national table, for the ages of _ADULT.
_YEARLY_AT_70, _AGEING, _ADULT = 0.022, 0.09, (40, 100)
_LIKELY_AGEING = 0.05, 0.15
_FAR_OFF = 5.5  # as a factor: beyond that 3, and short of the 12 between months and years
_NEAR_A_UNIT = 1.6  # as a factor
_AGE_NAME = re.compile(r"(?<![a-z])age", re.IGNORECASE)
_OLDEST = 125

_LATE = 0.0, 0.5, 0.8, 0.95  # the shares of the deaths after which the counts are compared
# A rate at the exit overstates those before it, so this many times the deaths may be implied: the
# second only if the rates at the deaths themselves do not leave too few for the time at risk.
_TOO_MANY, _FAR_TOO_MANY, _TOO_FEW_FOR_TIME = 2.0, 6.0, 0.6
_LOWEST_YEARLY, _LOW_SHARE = 3e-5, 0.25  # under that of ten-year-olds, in so many of the rows
_SHORTEST_FOLLOW_UP = 0.5  # years, assumed where the unit is not known
_BELOW_ADULTS_YEARLY, _YOUNG = 2e-4, 25  # such a rate needs subjects under about this age
_NEXT_TO_NONE = 0.005  # of the deaths
_MOST_YEARS = 20  # a follow-up of no more units than this is likely to be in years


class _Rows(NamedTuple):
    """Those with a weight. A censored row may have no rate, which is held as 0."""

    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    rates: np.ndarray
    age: np.ndarray | None  # in years, where the table has it


def doubt_rates(table: Table, rows: np.ndarray, outcomes: Outcomes, roles: Roles) -> None:
    """Warn if the rates seem to be something else. `outcomes` are those of the table's `rows`."""
    if outcomes.expected is None or np.count_nonzero(outcomes.expected) < _LEAST_ROWS:
        return
    kept, age = outcomes.weights > 0, _ages(table, roles)
    own = _Rows(
        outcomes.entry[kept],
        outcomes.exit[kept],
        outcomes.event[kept] == 1,
        outcomes.weights[kept],
        outcomes.expected[kept],
        None if age is None else age[rows][kept],
    )
    years = None if roles.time_unit is None else SECONDS[roles.time_unit] / SECONDS["years"]
    finding = (
        _other_quantity(own)
        or _against_ages(own, years)
        or _too_many_deaths(own)
        or _too_low(own, years)
        or _too_low_for_adults(own, years)
    )
    if finding:
        unit = roles.time_unit.removesuffix("s") if roles.time_unit else "unit of the fit's time"
        warn(
            f"Column {show(roles.expected_col)} (expected_col) {finding} The column must hold the "
            f"population's death rate at each row's exit, per person and per {unit}.",
            DataWarning,
        )


def _other_quantity(rows: _Rows) -> str | None:
    is_given = (rows.rates > 0) & (rows.exit > 0)
    if is_given.sum() < _LEAST_ROWS:
        return None
    exit, rates = rows.exit[is_given], rows.rates[is_given]
    is_early = exit <= np.quantile(exit, _EARLIEST)
    if rates.max() <= 1 and np.median(rates[is_early]) > _NEARLY_SURE:
        return (
            "looks like a probability of survival. If p is that of surviving one year, the yearly "
            "rate is -log(p)."
        )
    is_early = exit <= np.median(exit)
    log_times = np.log(exit[is_early])
    if log_times.std() > _LEAST_SPREAD:
        (slope,), (error,) = _regression(np.log(rates[is_early]), log_times)
        if _PROPORTIONAL[0] < slope < _PROPORTIONAL[1] and slope > 2 * _BEYOND_CHANCE * error:
            return "grows in proportion to the time, as a cumulative hazard or risk does."
    return None


def _regression(values: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes by least squares, and their standard errors."""
    design = np.column_stack([column - column.mean() for column in columns])
    inverse = np.linalg.pinv(design.T @ design)
    slopes = inverse @ (values @ design)
    return slopes, np.sqrt(np.diag(inverse) * (values - design @ slopes).var())


def _ages(table: Table, roles: Roles) -> np.ndarray | None:
    """In years, from a column that is named like an age: the first with adults, if any has."""
    of_young = None
    for name in table.names:
        if table.names.count(name) > 1 or name in roles.columns().values():
            continue
        if _AGE_NAME.search(name) and pd.api.types.is_numeric_dtype(column := table.column(name)):
            values = column.to_numpy(float, na_value=np.nan)
            if (values > _ADULT[0]).any():
                return values * (_YEARS["days"] if np.nanmedian(values) > _OLDEST else 1)
            if of_young is None and not (values < 0).any():  # a centred age tells nothing
                of_young = values
    return of_young


def _against_ages(rows: _Rows, years: float | None) -> str | None:
    """`years` is the length of a unit of time, if that is known."""
    if rows.age is None:
        return None
    is_used = (rows.rates > 0) & (rows.age >= _ADULT[0]) & (rows.age <= _ADULT[1])
    if is_used.sum() < _LEAST_ROWS:
        return None
    age, exit, log_rates = rows.age[is_used], rows.exit[is_used], np.log(rows.rates[is_used])
    (ageing, by_time), errors = _regression(log_rates, age, exit)
    if not _LIKELY_AGEING[0] < ageing < _LIKELY_AGEING[1]:  # not the age behind these rates
        return None
    # Ages at the exit leave no rise with time. Those on entry leave that of growing older.
    grows_older = by_time > _BEYOND_CHANCE * errors[1]
    if years is None and grows_older and not rows.entry.any():
        years = _YEARS.get(_nearest_unit(by_time / ageing, _NEAR_A_UNIT) or "")
    if years is None:
        return None
    attained = age + grows_older * by_time / ageing * exit
    usual = math.log(_YEARLY_AT_70 * years) + _AGEING * (attained - 70)
    factor = math.exp(np.median(log_rates - usual))
    if 1 / _FAR_OFF < factor < _FAR_OFF:
        return None
    size = f"{factor:,.0f} times" if factor > 1 else f"1/{1 / factor:,.0f} of"
    return f"is about {size} the usual death rate at these ages. {_likely_cause(factor, years)}"


def _nearest_unit(years: float, within: float) -> str | None:
    """The unit of about that length, if there is one."""
    gaps = {unit: abs(math.log(years / length)) for unit, length in _YEARS.items()}
    unit = min(gaps, key=gaps.__getitem__)
    return unit if gaps[unit] < math.log(within) else None


def _likely_cause(factor: float, years: float) -> str:
    """For rates that are `factor` times too high, where a unit of time lasts so many years."""
    own = (_nearest_unit(years, _NEAR_A_UNIT) or "unit").removesuffix("s")
    causes = {_YEARS[f"{unit}s"] / years: f"per {unit}" for unit in ("day", "month", "year")}
    causes |= {people / years: f"per {people:,} people a year" for people in (100, 1000, 100_000)}
    ratio = min(causes, key=lambda it: abs(math.log(it / factor)))
    remedy = f"divide it by {ratio:,.6g}" if ratio > 1 else f"multiply it by {1 / ratio:,.6g}"
    return f"It may be a rate {causes[ratio]}, while time is in {own}s: if so, {remedy}."


def _too_many_deaths(rows: _Rows) -> str | None:
    for start in np.quantile(rows.exit[rows.event], _LATE) if rows.event.any() else ():
        is_later = rows.exit >= start
        at_risk = (rows.weights * (rows.exit - np.maximum(rows.entry, start)))[is_later]
        dead = is_later & rows.event
        deaths, implied = rows.weights[dead].sum(), at_risk @ rows.rates[is_later]
        allowance = 1 + _BEYOND_CHANCE * np.linalg.norm(rows.weights[dead]) / deaths
        # The deaths' sum of 1 / rate has a mean of at least the time at risk, whatever the excess.
        with np.errstate(divide="ignore"):
            are_few = (rows.weights / rows.rates)[dead].sum() < _TOO_FEW_FOR_TIME * at_risk.sum()
        if implied > (_TOO_MANY if are_few else _FAR_TOO_MANY) * allowance * deaths:
            return (
                f"implies about {implied / deaths:,.0f} times as many deaths after time "
                f"{start:.4g} as there were. It may be a rate per year while time is in months or "
                "days (divide it by 12 or 365.25), or one per 1,000 or 100,000 people."
            )
    return None


def _too_low(rows: _Rows, years: float | None) -> str | None:
    longest = (rows.exit - rows.entry).max()
    is_given = rows.rates > 0
    if not is_given.any() or not longest:
        return None
    yearly = np.quantile(rows.rates[is_given], _LOW_SHARE) / (
        years or _SHORTEST_FOLLOW_UP / longest
    )
    if yearly >= _LOWEST_YEARLY:
        return None
    return (
        "is lower than the death rate of any human population. It may be a rate per day while time "
        "is in months or years (multiply it by 30.44 or 365.25)."
    )


def _too_low_for_adults(rows: _Rows, years: float | None) -> str | None:
    at_risk, is_given = rows.exit - rows.entry, rows.rates > 0
    if_right = "If the subjects are children, keep a column named age in the table."
    if years is None and at_risk.max() <= _MOST_YEARS:
        years, if_right = 1.0, f"If time is not in years, give time_unit. {if_right}"
    are_young = rows.age is not None and np.mean(rows.age < _YOUNG) > 0.5
    if years is None or are_young or not is_given.any():
        return None
    typical = np.median(rows.rates[is_given])
    implied, deaths = typical * (rows.weights @ at_risk), rows.weights[rows.event].sum()
    if typical / years >= _BELOW_ADULTS_YEARLY or implied >= _NEXT_TO_NONE * deaths:
        return None
    return (
        "is lower than the death rate of adults, and explains next to none of the deaths. It may "
        f"be a rate per day while time is in years (multiply it by 365.25). {if_right}"
    )
