"""What each wider model costs, over a plain fit of the same table.

The plain fit has the same columns as linear terms. A multi-state model is charged per transition,
and imputed tables per table.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pslib_jax as ps
from experiments.studies import centres, curves, incomplete, multistate, recurrent, registry

SUBJECTS = 2000
NUM_TABLES = 10


class Pair(NamedTuple):
    wider: Callable[[], Any]
    plain: Callable[[], Any]
    num_fits: int = 1  # the transitions or tables in one call of `wider`


def _multistate(size: int) -> Pair:
    """The plain fit is of the first transition, from the stays in its origin."""
    stays, formula = multistate.stays(size), "arm + x"
    origin, destination = next(iter(multistate.TRANSITIONS))
    first = stays[stays["was"] == origin].assign(event=lambda it: it["to"] == destination)
    return Pair(
        partial(ps.fit_multistate, stays, **multistate.COLUMNS, formula=formula),
        partial(ps.fit, first, "stop", "event", entry_col="start", id_col="id", formula=formula),
        len(multistate.TRANSITIONS),
    )


def _excess(size: int, unit: str) -> Pair:
    table = registry.registry(size, unit=unit)
    plain = partial(ps.fit, table, "time", "event", formula=registry.FORMULA)
    return Pair(partial(plain, expected_col="rate"), plain)


def _random(size: int, per_centre: int, terms: str, **sds: Any) -> Pair:
    table = centres.trial(size, size // per_centre, **sds).table
    plain = partial(ps.fit, table, "time", "event", formula="arm + age")
    return Pair(partial(plain, formula=f"arm + age + {terms}"), plain)


def _curves(size: int) -> Pair:
    study = curves.curves_by_sex(size)
    return Pair(study.fit, partial(study.fit, formula="arm + age + sex"))


def _imputed(size: int) -> Pair:
    tables = incomplete.impute(incomplete.simulate(size), NUM_TABLES)
    return Pair(
        partial(ps.fit_imputed, tables, "time", "event", formula=incomplete.FORMULA),
        partial(ps.fit, tables[0], "time", "event", formula=incomplete.FORMULA),
        NUM_TABLES,
    )


def _event_counts(size: int) -> Pair:
    rows = recurrent.simulate(size)
    plain = partial(ps.fit, rows, **recurrent.COLUMNS, formula="arm")

    def counts() -> Any:
        fit = plain(frailty="id")
        return fit.standardize(at={"arm": [0, 1]}, quantity="event_count")

    return Pair(counts, plain)


CASES: dict[str, Callable[[int], Pair]] = {
    "multi-state, four transitions": _multistate,
    "excess hazard, days": partial(_excess, unit="days"),
    "excess hazard, whole months": partial(_excess, unit="months"),
    "random intercept, 40 to a group": partial(
        _random, per_centre=40, terms="random(centre)", slope_sd=0
    ),
    "random intercept, 4 to a group": partial(
        _random, per_centre=4, terms="random(centre)", slope_sd=0
    ),
    "random intercept and slope": partial(
        _random, per_centre=40, terms="random(centre) + random(centre, arm)"
    ),
    "crossed random intercepts": partial(
        _random, per_centre=40, terms="random(centre) + random(surgeon)", slope_sd=0, surgeon_sd=0.3
    ),
    "a curve for each sex": _curves,
    "imputed tables": _imputed,
    "frailty and standardised event counts": _event_counts,
}


def _seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def compare(name: str, size: int, repeats: int) -> dict[str, float]:
    """Median wall seconds of warm calls that take turns."""
    pair = CASES[name](size)
    pair.wider(), pair.plain()
    runs = [(_seconds(pair.wider), _seconds(pair.plain)) for _ in range(repeats)]
    wider, plain = map(statistics.median, zip(*runs, strict=True))
    return {"seconds": wider, "plain_seconds": plain, "ratio": wider / pair.num_fits / plain}
