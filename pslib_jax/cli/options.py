"""The options that several subcommands share, and their meaning as arguments of `fit`."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pslib_jax._errors import DataError
from pslib_jax._options import FIELDS

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


def probability(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, exclusive; got {text}")
    return float(text)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("choosing rows").add_argument(
        "--where",
        nargs="+",
        action="append",
        metavar=("COL", "VALUE"),
        help="use only the rows that have one of these values; repeat to require several columns",
    )
    add = parser.add_argument_group("reading the file (default: detected)").add_argument
    add("--sep", metavar="CHAR", help="the field separator; 'tab' for a tab")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


class Rows(NamedTuple):
    """The rows of a file that --where selects."""

    frame: pd.DataFrame
    positions: np.ndarray  # in the file, from 0
    cells: dict[str, np.ndarray]  # of some columns, the file's own text


def read_rows(
    path: Path, args: argparse.Namespace, labels: Sequence[str], also: Sequence[str] = ()
) -> Rows:
    """Read a file. The columns `labels` keep their spelling, and those in `also` get `cells`."""
    import numpy as np

    from pslib_jax.data.columns.selection import select_rows
    from pslib_jax.data.columns.table import with_labels
    from pslib_jax.data.files.reading import read_with_cells

    conditions = [(name, values) for name, *values in args.where or ()]
    if not all(values for _, values in conditions):
        args.parser.error("--where takes a column and its values, such as --where PARAMCD OS")
    frame, cells = read_with_cells(
        path,
        [*labels, *also, *(name for name, _ in conditions)],
        [file for file in (args.file, getattr(args, "test", None)) if file is not None],
        sep="\t" if args.sep in ("tab", r"\t") else args.sep,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
    )
    frame = with_labels(frame, cells, labels)
    if not conditions:
        return Rows(frame, np.arange(len(frame)), cells)
    frame, positions = select_rows(frame, conditions, cells)
    return Rows(frame, positions, {name: own[positions] for name, own in cells.items()})


def read_file(path: Path, args: argparse.Namespace) -> pd.DataFrame:
    """The table that a fit with these options is given."""
    from pslib_jax.data.study.loading import label_columns

    has_causes = getattr(args, "competing", False) or getattr(args, "censored", None) is not None
    causes = [args.event_col] if has_causes else []
    return read_rows(path, args, [*label_columns(args), *causes]).frame


def add_column_options(parser: argparse.ArgumentParser, or_saved: bool = False) -> None:
    """With `or_saved`, FILE may be a saved fit, so no column is required."""
    formats = "a saved fit, or " * or_saved + "CSV, .xlsx, .parquet, .dta, .sav, .sas7bdat or .xpt"
    file = parser.add_argument("file", type=Path, metavar="FILE", help=formats)
    file.required = False  # `settle` looks for it further
    _add_declared(parser.add_argument_group("columns"), **({"required": False} if or_saved else {}))


def add_level(group: argparse._ArgumentGroup) -> None:
    text = "the probability inside credible intervals (default: 0.95)"
    group.add_argument("--level", type=probability, default=0.95, metavar="P", help=text)


def _add_declared(group: argparse._ArgumentGroup, **changed: Any) -> None:
    """A flag for each option that is declared in this group."""
    for name, option in FIELDS.items():
        argument = dict(option.metadata) | changed
        if argument.pop("group", None) == group.title:
            group.add_argument(argument.pop("flag"), dest=name, **argument)


def add_model_options(parser: argparse.ArgumentParser, several: bool) -> None:
    """With `several`, the choices are lists of candidates; without, they exclude each other."""
    listed: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {"nargs": 1}
    numbers: dict[str, Any] = {"type": float, "nargs": "+"}

    group = parser.add_argument_group("terms")
    add = group.add_argument
    add("--formula", metavar="F", help="such as 'age + sex' (default: all other columns)", **listed)
    _add_declared(group)

    group = parser.add_argument_group("intervals (default: chosen from the data)")
    add = (group if several else group.add_mutually_exclusive_group()).add_argument
    add("--equal-events", type=int, metavar="N", help="N events in each interval", **listed)
    add("--equal-width", type=int, metavar="N", help="N intervals of equal width", **listed)
    add("--at-events", action="store_true", help="cut at every event time")
    add("--breakpoints", metavar="T", help="cut at these times", **numbers)

    group = parser.add_argument_group("change between intervals (default: learned)")
    add = (group if several else group.add_mutually_exclusive_group()).add_argument
    add("--learned", action="store_true", help="learn a variance for each coefficient")
    add("--discount", type=probability, metavar="PHI", help="a discount factor", **listed)
    add("--random-walk", metavar="VAR", help="step variance: one, or one a coefficient", **numbers)
    add = parser.add_argument_group("learned change (each implies --learned)").add_argument
    add("--order", type=int, choices=[1, 2], help="2 gives smoother paths (default: 1)", **listed)
    add("--no-integrate", action="store_true", help="fix the variances at their mode")
    add("--widths", action="store_true", help="let a step grow with the time that it spans")

    add = parser.add_argument_group("prior of the first interval (default: weak)").add_argument
    add("--initial-variance", metavar="VAR", help="one, or one a coefficient", **numbers)
    add("--initial-mean", metavar="MEAN", help="one, or one a coefficient (default: 0)", **numbers)

    group = parser.add_argument_group("sampler")
    _add_declared(group)
    add = group.add_argument
    add("--cache", action="store_true", help="keep compiled code between runs; or PSLIB_CACHE=1")
    add("--no-progress", action="store_true", help="show no progress bar")


def settle(args: argparse.Namespace, several: bool) -> None:
    """What argparse cannot: find a FILE that follows a list, and see what implies --learned."""
    if args.file is None:
        names = ["static", "strata", "censored", *["formula"] * several]
        lists = [getattr(args, name, None) or [] for name in names] + (args.where or [])
        found = [(own, item) for own in lists for item in own if os.path.isfile(item)]
        if len(found) != 1:
            args.parser.error("FILE is missing or not found; put it before the options")
        own, item = found[0]
        own.remove(item)
        args.file = Path(item)
        if not own and own is not args.static:
            args.parser.error(f"the option before {item} needs a value")
    if args.order or args.no_integrate or args.widths:
        args.learned = True
        if not several and (args.discount or args.random_walk):
            args.parser.error(
                "--order, --no-integrate and --widths are not allowed with --discount or "
                "--random-walk"
            )


def partitions(args: argparse.Namespace) -> list[Any]:
    from pslib_jax.data.study.partition import AtEvents, EqualEvents, EqualWidth

    return [
        *map(EqualEvents, args.equal_events or ()),
        *map(EqualWidth, args.equal_width or ()),
        *([AtEvents()] if args.at_events else ()),
        *([args.breakpoints] if args.breakpoints else ()),
    ] or [None]


def evolutions(args: argparse.Namespace) -> list[Any]:
    from pslib_jax.analysis.sampling.priors import Discount, Learned, RandomWalk

    learned = _given(integrate=False if args.no_integrate else None, widths=args.widths or None)
    orders = (args.order or [None]) if args.learned else []
    return [
        *(Learned(**_given(order=order), **learned) for order in orders),
        *map(Discount, args.discount or ()),
        *([RandomWalk(_scalar_or_list(args.random_walk))] if args.random_walk else ()),
    ] or [None]


def fixed_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit` that a search does not vary."""
    from pslib_jax.analysis.sampling.priors import Normal

    initial = None
    if args.initial_variance:
        mean = _scalar_or_list(args.initial_mean or [0.0])
        initial = Normal(mean, _scalar_or_list(args.initial_variance))
    elif args.initial_mean:
        raise DataError("--initial-mean needs --initial-variance.")
    declared = {name: getattr(args, name) for name, option in FIELDS.items() if option.metadata}
    if args.static == []:
        declared["static"] = True
    return _given(
        initial=initial,
        **declared,
        progress=False if args.no_progress else None,
    )


def _scalar_or_list(values: list[float]) -> Any:
    return values[0] if len(values) == 1 else values


def _given(**arguments: Any) -> dict[str, Any]:
    """Leave out what was not given, so that the library's defaults apply."""
    return {name: value for name, value in arguments.items() if value is not None}
