"""Whether a file is whole. pyreadstat and pandas take some cut files for shorter tables."""

import re
import struct

from pslib_jax.data.files.contents import cut_short

_XPORT_RECORD = 80
_XPORT_ROWS = re.compile(  # the record before the first row
    rb"HEADER RECORD\*{7}OBS(?P<version>V8|  ) {3}HEADER RECORD!{7}(?P<count>.{15}).{17}", re.DOTALL
)

_SAS_SMALLEST_HEADER = 1024
_SAS_YES = 0x33
# Where things are in the header of a SAS table or catalog, in bytes from its start.
_SAS_WIDE_AT = 32  # yes, if the count of pages takes 8 bytes and not 4
_SAS_PADDED_AT = 35  # yes, if the sizes come 4 bytes later
_SAS_ORDER_AT = 37  # 1 for little-endian numbers, 0 for big-endian
_SAS_SIZES_AT = 196  # the header's size, a page's size, and the count of pages

_STATA_LABELS_HEADER = 40  # a length, a name of 33 bytes, and padding
_PADDING = b"\0\x1a\r\n"  # that copying can leave after a file's end


def without_text_ending(raw: bytes) -> bytes:
    """A transport file less the line end or Ctrl-Z that copying it as text can add."""
    extra = len(raw) % _XPORT_RECORD
    return raw[:-extra] if extra and raw[-extra:] in (b"\n", b"\r\n", b"\x1a") else raw


def check_xport(name: str, raw: bytes, row_bytes: int) -> None:
    """A transport file is whole records, and blanks fill the last one after the last row.

    Version 8 may also state the number of rows. Without that, a cut where both a row and a
    record end leaves a valid file.
    """
    header = _XPORT_ROWS.search(raw)
    if header is None or len(raw) % _XPORT_RECORD:
        raise cut_short(name, f"it ends within a record of {_XPORT_RECORD} bytes")
    rows, rest = divmod(len(raw) - header.end(), row_bytes)
    if rest >= _XPORT_RECORD or raw[len(raw) - rest :].strip(b" "):
        raise cut_short(name, "it ends within a row")
    if header["version"] == b"V8" and (stated := header["count"].strip()).isdigit():
        check_rows(name, rows, int(stated))


def check_rows(name: str, found: int, stated: int) -> None:
    """A file holds the rows that its header counts."""
    if found < stated:
        raise cut_short(name, f"it holds {found:,} of its {stated:,} rows")


def check_sas_pages(name: str, raw: bytes) -> None:
    """The header of a SAS table or catalog gives its own size, a page's, and the count of pages."""
    if len(raw) < _SAS_SMALLEST_HEADER:
        raise cut_short(name, "it ends within its header")
    order = "<" if raw[_SAS_ORDER_AT] else ">"
    count = "Q" if raw[_SAS_WIDE_AT] == _SAS_YES else "I"
    at = _SAS_SIZES_AT + 4 * (raw[_SAS_PADDED_AT] == _SAS_YES)
    header, page, pages = struct.unpack_from(f"{order}II{count}", raw, at)
    if len(raw) < (size := header + page * pages):
        raise cut_short(name, f"it holds {len(raw):,} of its {size:,} bytes")


def check_stata_tags(name: str, raw: bytes) -> None:
    """From Stata 13 on, a file closes the tag that it opens with."""
    if raw.startswith(b"<stata_dta>") and not raw.rstrip(_PADDING).endswith(b"</stata_dta>"):
        raise cut_short(name, "its closing tag is missing")


def check_stata_labels(name: str, raw: bytes, start: int, order: str) -> None:
    """Before Stata 13, a file ends in sets of value labels, each of which gives its length."""
    end = start
    while end + _STATA_LABELS_HEADER <= len(raw):
        end += _STATA_LABELS_HEADER + struct.unpack_from(f"{order}I", raw, end)[0]
    if end > len(raw) or raw[end:].strip(_PADDING):
        raise cut_short(name, f"it ends within its {'rows' if start > len(raw) else 'labels'}")
