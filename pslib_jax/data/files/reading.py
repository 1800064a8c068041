"""The one reader behind fitting, prediction and the command."""

import os
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.files.contents import read_bytes
from pslib_jax.data.messages import listing, show

_FOREIGN = {
    *(".xls", ".xlsb", ".ods", ".numbers", ".por", ".sas7bcat", ".rds", ".rda", ".rdata"),
    *(".json", ".jsonl", ".pkl", ".pickle", ".npy", ".npz", ".zip", ".pdf", ".docx", ".html"),
}
# Each typed format's first bytes, and its suffixes.
_TYPED = {
    "workbook": ((b"PK\x03\x04",), (".xlsx", ".xlsm")),
    "parquet": ((b"PAR1\x15",), (".parquet", ".pq")),
    "stata": ((b"<stata_dta>",), (".dta",)),
    "sav": ((b"$FL2@(#)", b"$FL3@(#)"), (".sav", ".zsav")),
    "xport": ((b"HEADER RECORD*******LIB",), (".xpt",)),
    "sas7bdat": ((bytes(12) + b"\xc2\xea\x81\x60",), (".sas7bdat",)),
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

    Args:
        source: A pandas or Polars frame, an Arrow table, a dict of columns, or the path of a
            local file, which may be gzipped: a text table, `.xlsx`, `.parquet`, `.dta` or, with
            the extra `stats`, `.sav`, `.zsav`, `.sas7bdat` or `.xpt`.
        sep: The separator of a text table. Default: a comma, semicolon, tab, bar or spaces,
            whichever fits.
        decimal: "." or ",". Default: the one that the numbers show; if they do not, an error.
        encoding: The encoding of a text, SAS or SPSS file. Default: what the file says, or else
            UTF-8, or else Windows-1252 with a warning.
        sheet: The name of a workbook's sheet. Default: the largest visible one.

    Returns:
        A pandas frame. One that was passed in comes back as it is.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal (--decimal) must be "." or ",", not {show(decimal)}.')
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fspath(source), sep, decimal, encoding, sheet)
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
    raise DataError(
        "Expected a table with named columns (a pandas or Polars frame, an Arrow table, a dict of "
        f"columns, or the path of a file), but got {type(source).__name__}."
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


def _read_file(
    name: str, sep: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if suffix in _FOREIGN:
        raise DataError(
            f"Cannot read {suffix} files such as {name}. Save the table as CSV, .xlsx, .parquet "
            "or .dta."
        )
    raw = read_bytes(name)
    kinds = [kind for kind, (starts, _) in _TYPED.items() if raw.startswith(starts)]
    kinds += [kind for kind, (_, suffixes) in _TYPED.items() if suffix in suffixes]
    if kinds:
        try:
            return _read_typed(name, raw, kinds[0], decimal, encoding, sheet)
        except (DataError, MemoryError, Warning):
            raise
        except Exception as error:  # each library has its own many ways to reject a damaged file
            raise DataError(
                f"{name} is damaged, or is not the kind of file that its name says ({error}). Save "
                "it again, or as CSV."
            ) from error
    from pslib_jax.data.files import cells, decoding, delimited
    from pslib_jax.data.files.header import assemble

    raw = decoding.to_utf8(name, raw, encoding)
    header, columns, sep = delimited.split_text(name, raw, sep, decimal)
    del raw  # in a large file the text outweighs the table
    cells.convert(header, columns, decimal, sep)
    return assemble(name, header, columns)


def _read_typed(
    name: str, raw: bytes, kind: str, decimal: str | None, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    if kind == "workbook":
        from pslib_jax.data.files.workbook import read_workbook

        return read_workbook(name, raw, sheet, decimal)
    if kind == "parquet":
        from pslib_jax.data.files.arrow import read_parquet

        return read_parquet(name, raw)
    if kind == "stata":
        from pslib_jax.data.files.stata import read_stata

        return read_stata(raw)
    from pslib_jax.data.files.sas_spss import read_sas_spss

    return read_sas_spss(name, raw, kind, encoding)
