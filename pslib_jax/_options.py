"""Every option of a fit, declared once.

`fit`, `select`, `cross_validate` and the estimator take these fields as flat keywords, and the
command makes a flag of each field that describes one. Nothing heavy is imported here.
"""

from argparse import BooleanOptionalAction
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

METHODS = ("auto", "dense", "twisted", "pslib")
ROUNDINGS = ("auto", "down", "up", "nearest")


def _option(default: Any, flag: str, group: str, help: str, **argument: Any) -> Any:
    """A field with a flag. `argument` goes to argparse."""
    return field(default=default, metadata={"flag": flag, "group": group, "help": help, **argument})


def _tick(text: str) -> str | float:
    return text if text == "auto" else float(text)


def _column(flag: str, help: str, default: Any = None, **argument: Any) -> Any:
    return _option(default, flag, "columns", help, **{"metavar": "COL", **argument})


@dataclass(frozen=True)
class TableOptions:
    """How to read a table: its columns, their coding and the clock."""

    duration_col: str = _column(
        "--duration", "the time of the event or of censoring", MISSING, required=True
    )
    event_col: str | None = _column("--event", "whether the event happened", required=True)
    formula: str | None = None
    event_value: Any = _column(
        "--event-value", "the value that marks an event, if not 1 or yes", metavar="VALUE"
    )
    entry_col: str | None = _column(
        "--entry", "the time of entry, or the start of (start, stop] rows"
    )
    id_col: str | None = _column("--id", "the subject, if one can have several rows")
    weights_col: str | None = _column("--weights", "counts, or sampling weights")
    cluster_col: str | None = _column("--cluster", "the groups whose rows are not independent")
    robust: Any = _option(
        "auto",
        "--robust",
        "columns",
        "robust intervals (default: with --cluster, or weights that are not whole numbers)",
        action=BooleanOptionalAction,
    )
    origin_col: str | None = _column(
        "--origin", "the date at which time starts, if the times are dates"
    )
    time_unit: str | None = _column(
        "--time-unit", "the unit to count dates in, or that plain times are in", metavar="UNIT"
    )
    lower_col: str | None = _column("--lower", "an event lies between this time and --duration")
    expected_col: str | None = _column(
        "--expected", "the population's death rate at each exit, to fit the excess hazard"
    )
    strata: Any = _column("--strata", "a baseline for each level, or combination", nargs="+")
    frailty: str | None = _column("--frailty", "the groups that share a gamma frailty")
    resolution: Any = _column(
        "--resolution",
        "the tick of the clock, or 0 for exact times (default: auto)",
        "auto",
        metavar="R",
        type=_tick,
    )
    rounding: str = _option(
        "auto",
        "--rounding",
        "columns",
        "how the times were rounded to that tick (default: auto)",
        choices=ROUNDINGS,
    )
    missing: str = _option(
        "error",
        "--missing",
        "columns",
        "drop rows with missing values (default: error)",
        choices=["error", "drop"],
    )


@dataclass(frozen=True)
class ModelOptions:
    """The model and the sampler."""

    breakpoints: Any = None
    evolution: Any = None
    initial: Any = None
    static: Any = _option(
        (),
        "--static",
        "terms",
        "effects that do not change; with no TERM, every covariate's",
        nargs="*",
        action="extend",
        metavar="TERM",
    )
    method: str = _option(
        "auto",
        "--method",
        "sampler",
        "'twisted' is the Kalman chain, and 'pslib' the paper's filters (default: auto)",
        choices=METHODS,
    )
    num_particles: int = _option(
        2000, "--num-particles", "sampler", "(default: 2000)", type=int, metavar="K"
    )
    seed: int = _option(0, "--seed", "sampler", "(default: 0)", type=int, metavar="N")
    subsample: bool = _option(
        True,
        "--no-subsample",
        "sampler",
        "visit every row of a large study, not a sample of each risk set",
        action="store_false",
    )
    devices: Any = None


FIELDS = {option.name: option for kind in (TableOptions, ModelOptions) for option in fields(kind)}

# What says how to sample, and not what the model is. `prepare` takes every other option.
SAMPLER_OPTIONS = ("method", "num_particles", "seed", "subsample", "devices", "progress")

# What the estimator's `y` and `sample_weight` settle. It takes every other option.
OUTCOME_OPTIONS = (
    *(name for name in FIELDS if name.endswith("_col") and name != "cluster_col"),
    *("event_value", "time_unit", "missing"),
)


def split_options(caller: str, **options: Any) -> tuple[TableOptions, ModelOptions]:
    """Both objects, from the flat keywords that `caller` was given."""
    if unknown := [name for name in options if name not in FIELDS]:
        raise TypeError(f"{caller}() got an unexpected keyword argument {unknown[0]!r}")
    table = {option.name for option in fields(TableOptions)}
    return (
        TableOptions(**{name: value for name, value in options.items() if name in table}),
        ModelOptions(**{name: value for name, value in options.items() if name not in table}),
    )
