"""The random effects' part of the log hazard, in groups that were fitted and in new ones.

A row of a fitted group takes that group's draws. The effects of its new groups are normal given a
draw, and sum to one normal variable, whose variance is

    sum over those effects of (loading * sd)^2.

Curves and scores integrate over it (model/curves/mixture.py). They first mark the row `AVERAGED`,
so that its log hazard leaves those effects out. A new row that is not marked gets a *stand-in*: one
draw of each effect from N(0, sd^2) under each posterior draw. So any mean over the draws is right,
though its band then includes how new groups differ.
"""

import zlib
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.random_effects import RandomEffects
from pslib_jax.data.study.groupings import NEW
from pslib_jax.data.study.study import Covariates, Study

AVERAGED = NEW - 1


class _Tables(NamedTuple):
    """For each effect of a fit. The last two rows are those of `AVERAGED` and of `NEW`."""

    draws: list[np.ndarray]  # each (groups + 2, K)
    is_fitted: list[np.ndarray]  # each (groups + 2,); a group may have no rows in a part of a study
    sds: np.ndarray  # (effects, K)


class NewGroups(NamedTuple):
    """Some rows, ready for the integral over their new groups."""

    rows: Covariates  # marked
    loadings: np.ndarray  # (rows, effects), and 0 where the group was fitted


_kept: WeakKeyDictionary[FitRecord, _Tables] = WeakKeyDictionary()


def group_part(fit: FitRecord, rows: Covariates, draws: slice) -> np.ndarray:
    """A new array (rows, draws) of what random effects add to the log hazard."""
    total = np.zeros((len(rows), len(fit.paths[draws])))
    for place, table in enumerate(_tables(fit).draws):
        total += table[_groups(fit, rows, place), draws] * rows.loadings[:, place, None]
    return total


def group_columns(fit: FitRecord, rows: Covariates, draws: slice) -> tuple[np.ndarray, np.ndarray]:
    """The same as a product, of columns (G, rows) and their coefficients (G, draws)."""
    tables = _tables(fit).draws
    columns = [np.zeros((len(table), len(rows))) for table in tables]
    for place, own in enumerate(columns):
        own[_groups(fit, rows, place), np.arange(len(rows))] = rows.loadings[:, place]
    return np.vstack(columns), np.vstack(tables)[:, draws]


def num_group_columns(fit: FitRecord) -> int:
    return sum(map(len, _tables(fit).draws))


def largest_group_part(fit: FitRecord, rows: Covariates) -> np.ndarray:
    """(rows,) a bound on the size of `group_part` under all the draws."""
    total = np.zeros(len(rows))
    for place, table in enumerate(_tables(fit).draws):
        largest = np.maximum(table.max(axis=1), -table.min(axis=1))
        total += largest[_groups(fit, rows, place)] * np.abs(rows.loadings[:, place])
    return total


def find_new_groups(fit: FitRecord, rows: Covariates) -> NewGroups | None:
    """The rows with their new groups marked, or None if no new group adds anything."""
    effects = fit._study.schema.random.effects
    is_new = np.zeros(rows.members.shape, bool)
    for effect, is_fitted in zip(effects, _tables(fit).is_fitted, strict=True):
        is_new[:, effect.grouping] = ~is_fitted[rows.members[:, effect.grouping]]
    if not is_new.any():
        return None
    loadings = rows.loadings * is_new[:, [effect.grouping for effect in effects]]
    marked = replace(rows, members=np.where(is_new, AVERAGED, rows.members))
    return NewGroups(marked, loadings) if loadings.any() else None


def in_typical_groups(fit: FitRecord, rows: Covariates) -> Covariates:
    """The rows, with an effect of 0 for each new group."""
    new = find_new_groups(fit, rows)
    return rows if new is None else replace(rows, loadings=rows.loadings - new.loadings)


def total_sd(fit: FitRecord, loadings: np.ndarray, draws: slice) -> np.ndarray:
    """(rows, draws) the sd of the sum of the new groups' effects, from `NewGroups.loadings`."""
    return np.sqrt(loadings**2 @ _tables(fit).sds[:, draws] ** 2)


def plug_in_intercepts(fit: FitRecord) -> dict[str, np.ndarray]:
    """By name, (1, groups) the log of each group's mean factor on the hazard.

    Where groups are small, the mean of the logs would expect too few events. What all the groups
    share in a draw is taken out first, because the baseline hazard cancels it.
    """
    found = {}
    for effect in fit._study.schema.random.effects:
        if effect.column is None:
            draws = fit._term_draws[effect.name]
            shared = draws.mean(axis=1, keepdims=True)
            own = draws - shared
            factors = np.exp(own, out=own).mean(axis=0, keepdims=True)
            found[effect.name] = np.log(factors) + shared.mean()
    return found


def _groups(fit: FitRecord, rows: Covariates, place: int) -> np.ndarray:
    return rows.members[:, fit._study.schema.random.effects[place].grouping]


def _tables(fit: FitRecord) -> _Tables:
    """Callers come back for each block of rows, so the draws are transposed once."""
    if fit not in _kept:
        term = RandomEffects.of(fit._study)
        effects, num_draws = term.group_effects(fit._study), len(fit.paths)
        sds = np.reshape([fit._hyperparameters[it.name] for it in effects], (-1, num_draws))
        stand_ins = sds * _normal_scores(fit._study, sds.shape)
        draws = [
            np.vstack([fitted.T, np.zeros(num_draws), stand_in])
            for fitted, stand_in in zip(term.group_draws(fit), stand_ins, strict=True)
        ]
        is_fitted = [np.bincount(it.groups, minlength=it.count + 2) > 0 for it in effects]
        _kept[fit] = _Tables(draws, is_fitted, sds)
    return _kept[fit]


def _normal_scores(study: Study, shape: tuple[int, ...]) -> np.ndarray:
    """(effects, K) evenly spread normal quantiles, in orders that the study's events settle.

    So the stand-ins of two competing causes, or of two transitions, are independent.
    """
    count, num_draws = shape
    if not count:
        return np.empty(shape)
    random = np.random.default_rng(zlib.crc32(np.unique(study.exit[study.event]).tobytes()))
    scores = ndtri((np.arange(num_draws) + 0.5) / num_draws)
    return np.array([random.permutation(scores) for _ in range(count)])
