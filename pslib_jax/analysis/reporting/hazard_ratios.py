"""One hazard ratio for each coefficient: its path, averaged as Cox's estimate would average it."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.imputation.pooling import missing_information
from pslib_jax.analysis.imputation.tables import seen_rows
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.ends import average_ends, combination_ends, drawn_ends
from pslib_jax.analysis.reporting.information import period_weights
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.formula.interactions import (
    Effect,
    at_absent_zero,
    effects_at,
    plain_effects,
    shown_effects,
)
from pslib_jax.data.messages import show
from pslib_jax.data.study.support.comparisons import compared_rows
from pslib_jax.data.study.support.gaps import warn_empty_periods
from pslib_jax.data.study.support.values import warn_unseen

COLUMNS = ["hazard_ratio", "lower", "upper"]


def hazard_ratios(
    fit: FitRecord, level: float = 0.95, periods: Any = None, *, at: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Tabulate one hazard ratio for each coefficient but the intercept.

    Where an effect changes, its log hazard ratio is averaged over time, with each interval weighted
    by the information that it holds about the coefficient: roughly, its events times the
    covariate's variance among those at risk. Cox's estimate is roughly such an average, but the two
    can differ, above all where effects change. For `s(x)` the row is the linear part alone. For
    `s(x, by=g)` the row of `g` is the groups' difference averaged over the fitted rows' x; with
    `at` it is the whole difference of their curves there.

    Args:
        level: the probability inside the equal-tailed intervals.
        periods: times that cut follow-up into periods, for an average over each: `[1, 5]` gives up
            to 1, 1 to 5, and after 5.
        at: for `arm * age` or `s(age, by=arm)`, `{"age": [50, 70]}` gives the ratio of `arm` at
            each of those ages. A partner in an interaction that it does not name is held at its
            first level, or a middle value. Without `at` each row is a coefficient: in `arm * age`
            that of `arm` is at age 0.

    Returns:
        A data frame indexed by coefficient, then by the columns of `at`, then by period. It has
        `hazard_ratio` (the exponential of the posterior mean), `lower`, `upper`, and
        `probability_varying`, the probability that the coefficient's term changes over time, from
        `time_variation`. With `at`, that is the largest among the terms that make up the row, and
        `held` names the other values. After `fit_imputed`, `missing_information` is the share of
        the log ratio's variance that comes from the differences between the tables.

    Warns:
        DataWarning: without `at`, if a row is the ratio at a 0 that lies far from the data.

    Examples:
        >>> fit.hazard_ratios().round(2)
              hazard_ratio  lower  upper  probability_varying
        term
        arm           0.64   0.50   0.80                 0.35
        age           1.03   1.02   1.05                 0.36
    """
    if at is None:
        _warn_of_absent_zero(fit)
        effects, choices = plain_effects(fit._study.schema.recipe), {}
    else:
        choices = _read_choices(fit, at)
        effects = chosen_effects(fit, at)
    table = with_probabilities(fit, effects, averaged_ratios(fit, effects, level, periods))
    table = with_missing_information(fit, effects, table, periods)
    each = len(table) // max(len(effects), 1)
    rows = [effect for effect in effects for _ in range(each)]
    levels: dict[str, Any] = {"term": [fit.names[it.column] for it in rows]}
    levels |= {name: pd.Index([it.setting.get(name) for it in rows], object) for name in choices}
    arrays, names = list(levels.values()), list(levels)
    if periods is not None:
        arrays, names = [*arrays, table.index], [*names, "period"]
    table.index = _index(arrays, names)
    if at is not None:
        say = Wording(fit)
        others = ({k: v for k, v in it.setting.items() if k not in choices} for it in rows)
        table["held"] = [say.setting(values) for values in others]
    return table


def chosen_effects(fit: FitRecord, at: Mapping[str, Any] | None = None) -> list[Effect]:
    """The effects to show a reader: in an interaction at `at`, or else at values that occur."""
    recipe = fit._study.schema.recipe
    if at is None:
        return shown_effects(recipe)
    effects = effects_at(recipe, _read_choices(fit, at))
    warn_unseen(seen_rows(fit), compared_rows(seen_rows(fit), effects))
    return effects


def effect_titles(effects: Sequence[Effect], names: Sequence[str], say: Wording) -> list[str]:
    """Such as 'arm, at age = 60', given a name or a title for each coefficient."""
    return [
        names[it.column] + (f", at {say.setting(it.setting)}" if it.setting else "")
        for it in effects
    ]


def averaged_ratios(
    fit: FitRecord, effects: Sequence[Effect], level: float, periods: Any = None
) -> pd.DataFrame:
    """The ratio and its interval for each effect and, within that, each period: the index."""
    bounds, count = _read_periods(fit, periods), len(fit.names) - 1
    if periods is not None:
        warn_empty_periods(fit._study, compared_rows(fit._study, effects), bounds)
    is_mixed = np.array([_is_mixed(effect) for effect in effects], bool)
    contrasts = np.array([it.contrast for it in effects]).reshape(-1, count + 1)[is_mixed]
    shares = period_weights(fit, bounds, contrasts).transpose(2, 0, 1)  # (N, periods, J)

    mean = np.einsum("jk,kaj->ka", fit.mean[:, 1:], shares[:count])
    of_coefficients = np.array([mean, *average_ends(fit, level, shares[:count]).values])
    logs = of_coefficients[:, [it.column - 1 for it in effects]]
    if is_mixed.any():
        weights = shares[count:, :, :, None] * contrasts[:, None, None, :]
        logs[:, is_mixed] = _combined(fit, list(compress(effects, is_mixed)), weights, level)
    spans = pd.IntervalIndex.from_breaks(bounds)
    index = spans[np.tile(np.arange(len(spans)), len(effects))]
    with np.errstate(over="ignore"):
        return pd.DataFrame(np.exp(logs).reshape(3, -1).T, index, COLUMNS)


def _is_mixed(effect: Effect) -> bool:
    """Whether it is more than one coefficient."""
    return bool(np.count_nonzero(effect.contrast) > 1) or effect.curves is not None


def _combined(
    fit: FitRecord, effects: Sequence[Effect], weights: np.ndarray, level: float
) -> np.ndarray:
    """(3, N, periods) each effect's mean and ends, from the paths' weights (N, periods, J, p)."""
    flat = weights.reshape(-1, *fit.mean.shape)
    of_paths = [np.tensordot(flat, fit.mean, 2), *combination_ends(fit, level, flat)]
    logs = np.reshape(of_paths, (3, *weights.shape[:2]))
    for place, effect in enumerate(effects):
        if effect.curves is not None:  # only the plain draws hold paths and curves together
            draws = np.tensordot(weights[place], fit.paths, ((1, 2), (1, 2)))
            draws = draws + curve_draws(fit, effect)
            logs[:, place] = draws.mean(axis=-1), *drawn_ends(fit, draws, level)
    return logs


def curve_draws(fit: FitRecord, effect: Effect) -> np.ndarray:
    """(draws,) the part of an effect that lies in the smooths' curves, and so never changes."""
    if effect.curves is None:
        return np.zeros(len(fit.paths))
    assert fit._curves is not None
    return np.asarray(fit._curves @ effect.curves)


def with_probabilities(
    fit: FitRecord, effects: Sequence[Effect], ratios: pd.DataFrame
) -> pd.DataFrame:
    """`averaged_ratios` with the probability that each effect varies. It costs a Gaussian fit."""
    of_columns = np.full(len(fit.names), np.nan)
    if effects:
        by_term = variation.time_variation(fit)["probability_varying"]
        for term, columns in fit._study.schema.terms.items():
            of_columns[list(columns)] = by_term.get(term, np.nan)
    largest = [of_columns[it.contrast != 0].max() for it in effects]
    each = len(ratios) // max(len(effects), 1)
    return ratios.assign(probability_varying=np.repeat(largest, each))


def with_missing_information(
    fit: FitRecord, effects: Sequence[Effect], ratios: pd.DataFrame, periods: Any = None
) -> pd.DataFrame:
    """`averaged_ratios` with each row's share of missing information, if tables were imputed."""
    if fit._imputations is None:
        return ratios
    count = len(fit.names) - 1
    contrasts = np.array([it.contrast for it in effects]).reshape(-1, count + 1)
    shares = period_weights(fit, _read_periods(fit, periods), contrasts)[..., count:]
    draws = [
        shares[..., place] @ (fit.paths @ effect.contrast).T + curve_draws(fit, effect)
        for place, effect in enumerate(effects)
    ]
    by_row = np.reshape(draws, (-1, len(fit.paths)))
    return ratios.assign(missing_information=missing_information(fit, by_row))


def _read_choices(fit: FitRecord, at: Mapping[str, Any]) -> dict[str, list[Any]]:
    settings = read_settings(fit._study.schema, at)
    return {name: list(dict.fromkeys(it[name] for it in settings)) for name in settings[0]}


def _index(arrays: list[Any], names: list[str]) -> pd.Index:
    """With each level's values in the order in which they come, so that lookups need no sorting."""
    if len(arrays) == 1:
        return pd.Index(arrays[0], name=names[0])
    codes, levels = zip(*(pd.Index(values).factorize() for values in arrays), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def _warn_of_absent_zero(fit: FitRecord) -> None:
    recipe = fit._study.schema.recipe
    if found := at_absent_zero(recipe, fit._study.design):
        column, partner = next(iter(found.items()))
        factor = recipe.factors[partner]
        name = factor.inputs[0][0]
        values = ", ".join(map(show, recipe.usual_values.get(name, ()))) or "..."
        warn(
            f"The row of {show(fit.names[column])} is its hazard ratio at {factor.name} = 0, far "
            f"from any row of the study. Give hazard_ratios(at={{{name!r}: [{values}]}}) for "
            "values that occur."
        )


def averaged_draws(fit: FitRecord) -> np.ndarray:
    """(draws, p - 1) each log hazard ratio, averaged over all of follow-up."""
    (weights,) = period_weights(fit, _read_periods(fit, None))
    return np.einsum("djk,jk->dk", fit.paths[..., 1:], weights)


def _read_periods(fit: FitRecord, periods: Any) -> np.ndarray:
    start, end = fit._study.entry.min(), fit.edges[-1]
    cuts = np.empty(0) if periods is None else read_times(fit, periods, "periods")
    inside = cuts[(cuts > start) & (cuts < end)]  # the outer ends may be given too
    if (np.diff(cuts) <= 0).any() or max(np.sum(cuts <= start), np.sum(cuts >= end)) > 1:
        raise DataError(
            f"periods must be increasing times within the follow-up, {start:.6g} to {end:.6g}."
        )
    return np.concatenate([[start], inside, [end]])
