"""`--imputed`: the completed tables of `fit_imputed`, from several files or from a stacked one."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from pslib_jax._errors import DataError
from pslib_jax.cli import options

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("multiple imputation").add_argument
    add(
        "more_files",
        type=Path,
        nargs="*",
        default=[],
        metavar="FILE",
        help="further tables, for --imputed",
    )
    meaning = "pool completed tables: the FILEs, or those that COL numbers in one FILE"
    add("--imputed", nargs="?", const=True, metavar="COL", help=meaning)


def input_files(args: argparse.Namespace) -> list[Path]:
    """Every FILE. One that comes straight after --imputed is not the name of a column."""
    if args.more_files and args.imputed is None:
        args.parser.error("several FILEs need --imputed, which pools them")
    swallowed = [Path(args.imputed)] if _is_file(args.imputed) else []
    return [args.file, *swallowed, *args.more_files]


def completed_tables(first: pd.DataFrame, args: argparse.Namespace) -> list[pd.DataFrame]:
    """The tables that the options name, given that of the first FILE."""
    frames = [first, *(options.read_file(path, args) for path in input_files(args)[1:])]
    if args.imputed is not True and not _is_file(args.imputed):
        return [table for frame in frames for table in _unstacked(frame, args.imputed)]
    if len(frames) == 1:
        raise DataError(
            "--imputed needs several FILEs, or the column that numbers the tables in one FILE, as "
            "in --imputed .imp (mice) or --imputed _Imputation_ (SAS)."
        )
    return frames


def _is_file(value: object) -> bool:
    return isinstance(value, str) and os.path.isfile(value)


def _unstacked(frame: pd.DataFrame, name: str) -> list[pd.DataFrame]:
    """The tables of a stacked file, less a table 0 that is the incomplete original."""
    from pslib_jax.data.columns.table import Table
    from pslib_jax.data.columns.values import as_levels
    from pslib_jax.data.messages import show
    from pslib_jax.data.study.imputed import completed_only

    table = Table(frame)
    numbers = as_levels(table.column(name, "--imputed"))
    if numbers.isna().any():
        raise DataError(
            f"Column {show(name)} (--imputed) is missing in {table.where(numbers.isna())}. Give "
            "every row the number of its table."
        )
    rest = frame.drop(columns=table.require(name, "--imputed"))
    return completed_only((it, rest[numbers == it]) for it in numbers.categories)
