"""The one reader behind fitting, prediction and the command."""

import os
from collections.abc import Collection, Iterable, Mapping, Sized
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.files.arguments import Arguments
from pslib_jax.data.files.contents import read_bytes
from pslib_jax.data.files.stored import Contents, as_text, positions
from pslib_jax.data.messages import listing

_FOREIGN = {
    *(".xls", ".xlsb", ".ods", ".numbers", ".por", ".sas7bcat", ".rds", ".rda", ".rdata"),
    *(".json", ".jsonl", ".pkl", ".pickle", ".npy", ".npz", ".zip", ".pdf", ".docx", ".html"),
}


class _Format(NamedTuple):
    """How to know a kind of file, and which arguments it has a use for. All use `decimal`."""

    starts: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    uses: tuple[str, ...]


_FORMATS = {
    "text": _Format((), (), ("sep", "encoding")),
    "workbook": _Format((b"PK\x03\x04",), (".xlsx", ".xlsm"), ("sheet",)),
    "parquet": _Format((b"PAR1\x15",), (".parquet", ".pq"), ()),
    "stata": _Format((b"<stata_dta>",), (".dta",), ("encoding",)),
    "sav": _Format((b"$FL2@(#)", b"$FL3@(#)"), (".sav", ".zsav"), ("encoding",)),
    "xport": _Format((b"HEADER RECORD*******LIB",), (".xpt",), ("encoding",)),
    "sas7bdat": _Format((bytes(12) + b"\xc2\xea\x81\x60",), (".sas7bdat",), ("encoding",)),
}


def read_table(
    source: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table as `fit` and the command do.

    An argument that the table has no use for is named in a warning.

    Args:
        source: A pandas or Polars frame, an Arrow table, a dict of columns, or the path of a local
            file, which may be gzipped: a text table, `.xlsx`, `.parquet`, `.dta` or, with the extra
            `stats`, `.sav`, `.zsav`, `.sas7bdat` or `.xpt`.
        sep: The separator of a text table. Default: a comma, semicolon, tab, bar or spaces,
            whichever fits.
        decimal: "." or ",", in numbers that are written as text. Default: in a text table or a
            workbook, the one that the numbers show; if they do not, an error.
        encoding: The encoding of a text, Stata, SAS or SPSS file. Default: what the file says, or
            else UTF-8, or else Windows-1252, with a warning unless the file is an old Stata one.
        sheet: The name of a workbook's sheet. Default: the largest visible one.

    Returns:
        A pandas frame. One that was passed in comes back as it is, unless `decimal` is given.

    Examples:
        >>> table.to_csv("trial.csv", index=False)
        >>> ps.read_table("trial.csv").shape
        (400, 4)
    """
    return read_with_cells(
        source, (), sep=sep, decimal=decimal, encoding=encoding, sheet=sheet
    ).frame


def read_with_cells(
    source: Any,
    names: Collection[str],
    others: Iterable[str | os.PathLike[str]] = (),
    **options: str | None,
) -> Contents:
    """The frame of `read_table`, and the columns `names` as a file stores them.

    Those are the text in a text table or a workbook, the text that `decimal` made numbers of, and
    the codes under value labels. Any other column is stored as the frame has it, and gets no
    entry. `others` are files that are read with the same `options`, so an option may be meant for
    one of them.
    """
    arguments = Arguments(**options)
    arguments.check()
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fspath(source), arguments, names, [os.fspath(it) for it in others])
    frame = _from_memory(source)
    arguments.report_unused("a table in memory", used=())
    return _with_decimal_mark(Contents(frame, {}), arguments.decimal, names)


def _read_file(
    name: str, arguments: Arguments, names: Collection[str], others: list[str]
) -> Contents:
    if (suffix := _suffix(name)) in _FOREIGN:
        raise DataError(
            f"Cannot read {suffix} files such as {name}. Save the table as CSV, .xlsx, .parquet "
            "or .dta."
        )
    raw = read_bytes(name)
    kind = _kind(name, raw)
    kinds = [kind, *(_kind(other) for other in others if other != name)]
    arguments.report_unused(name, {use for each in kinds for use in _FORMATS[each].uses})
    if kind != "text":
        try:
            return _read_typed(name, raw, kind, arguments, names)
        except (DataError, MemoryError, Warning):
            raise
        except Exception as error:  # each library has its own many ways to reject a damaged file
            raise DataError(
                f"{name} is damaged or cut short, or is not the kind of file that its name says "
                f"({error}). Save it again, or as CSV."
            ) from error
    from pslib_jax.data.files import cells, decoding, delimited
    from pslib_jax.data.files.header import assemble

    raw = decoding.to_utf8(name, raw, arguments.encoding)
    header, columns, sep = delimited.split_text(name, raw, arguments.sep, arguments.decimal, names)
    del raw  # in a large file the text outweighs the table
    stored = {i: as_text(columns[i].to_pylist()) for i in positions(header, names)}
    cells.convert(header, columns, arguments.decimal, sep)
    return assemble(name, header, columns, stored)


def _from_memory(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, Mapping):
        return _from_columns(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return pd.DataFrame(source)
    if hasattr(source, "collect_schema") and hasattr(source, "lazy"):  # Polars, eager or lazy
        from pslib_jax.data.files.arrow import from_polars

        return from_polars(source)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        from pslib_jax.data.files.arrow import from_arrow

        return from_arrow(source)
    are_tables = isinstance(source, list | tuple) and any(hasattr(it, "columns") for it in source)
    raise DataError(
        "Expected a table with named columns (a pandas or Polars frame, an Arrow table, a dict of "
        f"columns, or the path of a file), but got {type(source).__name__}."
        + " Only fit_imputed takes several imputed tables."
        * are_tables
    )


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame({key: with_own_type(column) for key, column in columns.items()})
    except (ValueError, TypeError) as error:
        sizes = [
            f"{key}: {len(v) if isinstance(v, Sized) else 'a scalar'}" for key, v in columns.items()
        ]
        raise DataError(
            f"The dict's columns must be one-dimensional and equally long: {listing(sizes, 10)}."
        ) from error


def with_own_type(column: Any) -> Any:
    """An Arrow array or a Polars series as a pandas array, and any other column as it is."""
    if type(column).__module__.partition(".")[0] not in ("pyarrow", "polars"):
        return column
    from pslib_jax.data.files.arrow import from_column

    return from_column(column)


def _suffix(name: str) -> str:
    return Path(name.lower().removesuffix(".gz")).suffix


def _kind(name: str, raw: bytes = b"") -> str:
    """The format that a file's first bytes show, or else its name."""
    kinds = [kind for kind, known in _FORMATS.items() if raw.startswith(known.starts)]
    kinds += [kind for kind, known in _FORMATS.items() if _suffix(name) in known.suffixes]
    return kinds[0] if kinds else "text"


def _read_typed(
    name: str, raw: bytes, kind: str, arguments: Arguments, names: Collection[str]
) -> Contents:
    if kind == "workbook":
        from pslib_jax.data.files.workbook import read_workbook

        return read_workbook(name, raw, arguments.sheet, arguments.decimal, names)
    codes: dict[str, np.ndarray] = {}
    if kind == "parquet":
        from pslib_jax.data.files.arrow import read_parquet

        frame = read_parquet(name, raw)
    elif kind == "stata":
        from pslib_jax.data.files.statistical.stata import read_stata

        frame, codes = read_stata(name, raw, arguments.encoding, names)
    else:
        from pslib_jax.data.files.statistical.sas_spss import read_sas_spss

        frame, codes = read_sas_spss(name, raw, kind, arguments.encoding, names)
    return _with_decimal_mark(Contents(frame, codes), arguments.decimal, names)


def _with_decimal_mark(table: Contents, decimal: str | None, names: Collection[str]) -> Contents:
    if decimal is None:
        return table
    from pslib_jax.data.files.cells import with_decimal_mark

    return with_decimal_mark(table, decimal, names)
