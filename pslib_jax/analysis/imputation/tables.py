"""A pooled fit, table by table.

Whatever uses the fitted rows must pair each draw with the table that it was fitted to. An ordinary
fit counts here as the fit of one table, so callers need no special case.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import TERM_DRAWS, FitRecord
from pslib_jax.data.study.imputed import IMPUTABLE, all_versions
from pslib_jax.data.study.study import Study

Value = TypeVar("Value")
_FIELDS = ("paths", *TERM_DRAWS)

_kept: WeakKeyDictionary[FitRecord, list[FitRecord]] = WeakKeyDictionary()
_seen: WeakKeyDictionary[FitRecord, Study] = WeakKeyDictionary()


def studies_of(fit: FitRecord) -> tuple[Study, ...]:
    """The fitted rows, as each table has them."""
    return (fit._study,) if fit._imputations is None else fit._imputations.studies


def is_pooled(fit: FitRecord) -> bool:
    """Whether the fit is of several tables that differ."""
    return len(studies_of(fit)) > 1


def seen_rows(fit: FitRecord) -> Study:
    """The rows whose values and levels the fit has data on: those of any of its tables."""
    if not is_pooled(fit):
        return fit._study
    if fit not in _seen:
        _seen[fit] = all_versions(studies_of(fit))
    return _seen[fit]


def refuse_pooled(fit: FitRecord, what: str, remedy: str) -> None:
    if is_pooled(fit):
        raise DataError(
            f"{what} needs one table of fitted rows, and this fit pools {len(studies_of(fit))} "
            f"imputed tables. {remedy}"
        )


def widening(num_tables: int) -> float:
    """The factor on the distance of a table's draws from the pooled mean. See pooling.py."""
    return math.sqrt((num_tables + 1) / (num_tables - 1))


def seeds_of_tables(seed: int, num_tables: int) -> list[int]:
    """Independent seeds, from the user's one."""
    return [int(it) for it in np.random.SeedSequence(seed).generate_state(num_tables)]


def shares_of_tables(fit: FitRecord) -> Iterator[tuple[np.ndarray, FitRecord]]:
    """For each table, the places of its draws among the fit's, and a record of it with those.

    The draws are as the fit has them, so results from all the tables make up the fit's posterior.
    """
    if fit._imputations is None or not is_pooled(fit):
        yield np.arange(len(fit.paths)), fit
        return
    for table, study in enumerate(fit._imputations.studies):
        places = np.flatnonzero(fit._imputations.of_draw == table)
        own = draw_fields(fit, {name: it[places] for name, it in coefficient_draws(fit).items()})
        scales = {name: draws[places] for name, draws in fit._hyperparameters.items()}
        yield places, replace(fit, **own, _hyperparameters=scales, _study=study, _imputations=None)


def each_table(fit: FitRecord) -> list[FitRecord]:
    """Each table's own posterior: its share of the draws, as they were before the widening."""
    if not is_pooled(fit):
        return [fit]
    if fit not in _kept:
        count = len(studies_of(fit))
        centres = {name: draws.mean(axis=0) for name, draws in coefficient_draws(fit).items()}
        seeds, records = seeds_of_tables(fit._settings.get("seed") or 0, count), []
        for seed, (_, share) in zip(seeds, shares_of_tables(fit), strict=True):
            narrowed = {
                name: draws - (1 - 1 / widening(count)) * (draws.mean(axis=0) - centres[name])
                for name, draws in coefficient_draws(share).items()
            }
            own = draw_fields(fit, narrowed)
            own |= {"mean": own["paths"].mean(axis=0), "sd": own["paths"].std(axis=0)}
            records.append(replace(share, **own, _settings=fit._settings | {"seed": seed}))
        _kept[fit] = records
    return _kept[fit]


def paired_with(fit: FitRecord, study: Study) -> list[tuple[FitRecord, Study]]:
    """The posteriors and the rows over which to average a score of `study`.

    New rows meet the fit as a whole. The fitted rows, even if they are grouped anew, stand for all
    the tables, each with its own posterior.
    """
    if not is_pooled(fit) or study.design is not fit._study.design:
        return [(fit, study)]
    return [
        (it, replace(study, **{name: getattr(it._study, name) for name in IMPUTABLE}))
        for it in each_table(fit)
    ]


def mean_over_tables(fit: FitRecord, compute: Callable[[FitRecord], Value]) -> Value:
    """The mean of a number, an array or a series that is computed from each table's posterior."""
    results: list[Any] = [compute(record) for record in each_table(fit)]
    if len(results) == 1:
        return results[0]  # type: ignore[no-any-return]
    return sum(results[1:], results[0]) / len(results)  # type: ignore[no-any-return]


def coefficient_draws(fit: FitRecord) -> dict[str, np.ndarray]:
    """By name, the draws (draws, ...) of all that is linear in the log hazard."""
    in_fields = {name: it for name in _FIELDS if (it := getattr(fit, name)) is not None}
    return in_fields | fit._term_draws


def draw_fields(fit: FitRecord, draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """Keywords of `FitRecord`, from arrays that are named as the fit's `coefficient_draws`."""
    in_fields = {name: it for name, it in draws.items() if name in _FIELDS}
    return in_fields | {"_term_draws": {name: draws[name] for name in fit._term_draws}}
