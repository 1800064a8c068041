"""Excel workbooks."""

import datetime
import io
import zipfile
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files import cells
from pslib_jax.data.files.header import SAMPLE_ROWS, assemble, check_header, find_header
from pslib_jax.data.limits import check_file
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import MISSING_NUMBER


def read_workbook(name: str, raw: bytes, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    """The table on the named sheet, or else on the one with the most cells."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_file(name, sum(member.file_size for member in archive.infolist()))
    grids = pd.read_excel(
        io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
    )
    grids = {title: grid for title, grid in grids.items() if grid.size}
    if not grids:
        raise DataError(f"{name} is empty: it has no header and no rows.")
    if sheet is None:
        sheet = max(grids, key=lambda title: grids[title].size)
        if len(grids) > 1:
            warn(
                f"{name} has the sheets {listing(grids)}; read the largest, {show(sheet)}. Choose "
                "another with read_table(path, sheet=...) or --sheet."
            )
    if sheet not in grids:
        raise DataError(f"{name} has no sheet {show(sheet)}, only {listing(grids)}.")
    grid = grids[sheet].to_numpy()
    rows = [[_text(cell) for cell in row] for row in grid[:SAMPLE_ROWS]]
    at = find_header(rows, grid.shape[1])
    if at is None:
        raise DataError(f"Found no header in {name}. Put the column names in its first row.")
    check_header(name, rows, at)
    columns = [_column(column) for column in grid[at + 1 :].T]
    cells.convert(rows[at], columns, decimal, None)
    return assemble(name, rows[at], columns)


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell)


def _column(column: Sequence[Any]) -> Any:
    """The cells' own type if they share one, and otherwise text for `cells.convert` to judge."""
    values = [None if _text(cell).strip().lower() in MISSING_NUMBER else cell for cell in column]
    kinds = {type(value) for value in values if value is not None}
    if kinds and kinds <= {int, float}:
        return pd.to_numeric(pd.Series(values))
    if kinds in ({datetime.datetime}, {datetime.timedelta}):
        return pd.Series(values)
    return pa.array([_text(cell) for cell in column], pa.string())
