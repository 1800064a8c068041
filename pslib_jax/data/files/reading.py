"""The one reader behind fitting, prediction and the command."""

import gzip
import io
import os
import re
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.limits import MAX_FILE_BYTES, check_file
from pslib_jax.data.messages import listing, show

_FOREIGN = {
    *(".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata"),
    *(".json", ".jsonl", ".pkl", ".pickle", ".npy", ".npz", ".zip", ".pdf", ".docx", ".html"),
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
            local text table (which may be gzipped), `.xlsx`, `.parquet` or `.dta` file.
        sep: The separator of a text table. Default: a comma, semicolon, tab, bar or spaces,
            whichever fits.
        decimal: "." or ",". Default: the one that the numbers show; if they do not, an error.
        encoding: The encoding of a text table. Default: what its byte-order mark says, or else
            UTF-8, or else Windows-1252 with a warning.
        sheet: The name of a workbook's sheet. Default: the largest.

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
        return _from_arrow(source.lazy().collect().to_arrow())
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        import pyarrow as pa

        return _from_arrow(pa.table(source))
    raise DataError(
        "Expected a table with named columns (a pandas or Polars frame, an Arrow table, a dict of "
        f"columns, or the path of a file), but got {type(source).__name__}."
    )


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        sizes = [
            f"{key}: {len(v) if isinstance(v, Sized) else 'a scalar'}" for key, v in columns.items()
        ]
        raise DataError(
            f"The dict's columns must be one-dimensional and equally long: {listing(sizes, 10)}."
        ) from error


def _from_arrow(table: Any) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    if table.schema.pandas_metadata is None:
        # Arrow lists levels as they first appear; the reference must not depend on row order.
        for i, dtype in enumerate(frame.dtypes):
            if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
                levels = dtype.categories.sort_values()
                frame.isetitem(i, frame.iloc[:, i].cat.reorder_categories(levels).array)
    return frame


def _read_file(
    name: str, sep: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    if re.match(r"[a-z][a-z0-9+.-]+://", name, re.IGNORECASE):
        raise DataError(f"{name} is a URL. Only local files are read: download it first.")
    suffix = Path(name).suffix.lower()
    if suffix in _FOREIGN:
        raise DataError(
            f"Cannot read {suffix} files such as {name}. Save the table as CSV, .xlsx, .parquet "
            "or .dta."
        )
    raw = _read_bytes(name)
    try:
        if raw.startswith(b"PK\x03\x04") or suffix in (".xlsx", ".xlsm"):
            from pslib_jax.data.files.workbook import read_workbook

            return read_workbook(name, raw, sheet, decimal)
        if raw.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
            return _read_parquet(name, raw)
        if raw.startswith(b"<stata_dta>") or suffix == ".dta":
            return _read_stata(raw)
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own many ways to reject a damaged file
        raise DataError(
            f"{name} is damaged, or is not the kind of file that its name says ({error}). Save it "
            "again, or as CSV."
        ) from error
    from pslib_jax.data.files import cells, decoding, delimited
    from pslib_jax.data.files.header import assemble

    raw = decoding.to_utf8(name, raw, encoding)
    header, columns, sep = delimited.split_text(name, raw, sep, decimal)
    del raw  # in a large file the text outweighs the table
    cells.convert(header, columns, decimal, sep)
    return assemble(name, header, columns)


def _read_bytes(name: str) -> bytes:
    try:
        path = Path(name).expanduser()
        check_file(name, path.stat().st_size)
        with path.open("rb") as file:
            if file.peek(2).startswith(b"\x1f\x8b"):
                return _read_stream(name, gzip.GzipFile(fileobj=file))
            return path.read_bytes() if path.is_file() else _read_stream(name, file)
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError(f"There is no file {show(name)}. Check the path.") from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {show(name)}: {reason}.") from error


def _read_stream(name: str, stream: Any) -> bytes:
    """The contents of a pipe or an archive, whose size is not known in advance."""
    contents = io.BytesIO()
    while contents.tell() <= MAX_FILE_BYTES and (chunk := stream.read(1 << 24)):
        contents.write(chunk)
    check_file(name, contents.tell())
    return contents.getvalue()


def _read_parquet(name: str, raw: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(raw))
    check_file(name, 8 * file.metadata.num_rows * file.metadata.num_columns)
    return _from_arrow(file.read(use_threads=False))


def _read_stata(raw: bytes) -> pd.DataFrame:
    frame = pd.read_stata(io.BytesIO(raw))
    for label, column in frame.select_dtypes("category").items():
        # A number column with a label on a few values, such as 99 "refused", is not a factor.
        if not all(isinstance(level, str) for level in column.cat.categories):
            frame[label] = column.astype(object)
    return frame
