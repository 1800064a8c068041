"""The filled cells of a workbook's sheets. Empty ones take no memory, however far they reach."""

import io
import zipfile
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter

from pslib_jax._errors import DataError, silenced, warn
from pslib_jax.data import limits
from pslib_jax.data.messages import listing, show

_CELL_BYTES = 32  # a Python number and its place in a list
_LAST_ROW = 1 << 20
# Excel's "Strict Open XML" differs, for a table's purposes, only in these names.
_STRICT = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}


@dataclass
class Sheet:
    """Cells by column and then by row. Rows with no value are not counted."""

    columns: dict[int, dict[int, Any]] = field(default_factory=dict)
    height: int = 0
    too_far: str = ""  # the cell at which reading stopped, if the sheet passes the size limit

    @property
    def filled(self) -> int:
        return sum(map(len, self.columns.values()))


def read_sheet(name: str, raw: bytes, title: str | None) -> Sheet:
    """The sheet of that title, or else the visible one with the most filled cells."""
    with silenced(), closing(_open(name, raw)) as book:  # openpyxl warns of styles that it drops
        pages = {page.title: page for page in book.worksheets}
        if title is not None and title not in pages:
            raise DataError(f"{name} has no sheet {show(title)}, only {listing(pages)}.")
        visible = [own for own, page in pages.items() if page.sheet_state == "visible"]
        sheets = {own: _scan(pages[own]) for own in (visible if title is None else [title])}
    sheets = {own: sheet for own, sheet in sheets.items() if sheet.columns or sheet.too_far}
    if not sheets:
        hidden = [own for own in pages if own not in visible and own != title]
        more = f" Name a hidden sheet to read it: {listing(hidden)}." if hidden else ""
        raise DataError(f"{name} is empty: it has no header and no rows.{more}")
    title = max(sheets, key=lambda own: sheets[own].filled)
    if sheets[title].too_far:
        raise DataError(
            f"Sheet {show(title)} of {name} reaches cell {sheets[title].too_far}, and so passes "
            f"the limit of {limits.MAX_FILE_BYTES * 1e-9:.0f} GB. Delete the rows and columns "
            "outside the table, or save it as CSV."
        )
    if len(sheets) > 1:
        warn(
            f"{name} has the sheets {listing(sheets)}; read the largest, {show(title)}. Choose "
            "another with read_table(path, sheet=...) or --sheet."
        )
    return sheets[title]


def _open(name: str, raw: bytes) -> Any:
    source = io.BytesIO(raw)
    with zipfile.ZipFile(source) as archive:
        members = archive.infolist()
        limits.check_file(name, sum(member.file_size for member in members))
        # Only deflate is unpacked in bounded pieces, and only the checksum vouches for a size.
        if any(m.compress_type > zipfile.ZIP_DEFLATED for m in members) or archive.testzip():
            raise zipfile.BadZipFile("its parts are not packed as a workbook's are")
        if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
            source = _transitional(archive)
    return openpyxl.load_workbook(source, read_only=True, data_only=True, keep_links=False)


def _transitional(strict: zipfile.ZipFile) -> io.BytesIO:
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        for member in strict.namelist():
            content = strict.read(member)
            for old, new in _STRICT.items():
                content = content.replace(old, new)
            archive.writestr(member, content)
    return copy


def _scan(page: Any) -> Sheet:
    page.reset_dimensions()  # the recorded ones can be wrong, and every row is padded to them
    sheet, width, text, visited = Sheet(), 0, 0, 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if number > _LAST_ROW:
            raise ValueError(f"it has more than {_LAST_ROW:,} rows")
        if not row:
            continue
        visited += len(row)
        cells = [(i, cell) for i, cell in enumerate(row) if cell is not None and cell != ""]
        if cells:
            width = max(width, cells[-1][0] + 1)
            text += sum(len(cell) for _, cell in cells if isinstance(cell, str))
        if _CELL_BYTES * max(number * width * bool(cells), visited) + text > limits.MAX_FILE_BYTES:
            sheet.too_far = f"{get_column_letter(len(row))}{number}"
            break
        for i, cell in cells:
            sheet.columns.setdefault(i, {})[sheet.height] = cell
        sheet.height += bool(cells)
    return sheet
