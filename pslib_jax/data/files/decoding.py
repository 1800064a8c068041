"""From the bytes of a text file to UTF-8."""

import codecs

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files.arguments import ENCODING_REMEDY
from pslib_jax.data.messages import show

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PADDING = b"\x1a\0"


def to_utf8(name: str, raw: bytes, encoding: str | None) -> bytes:
    """The file as UTF-8 with "\\n" line ends and no byte-order mark."""
    encoding = encoding or _evident_encoding(raw)
    if encoding is not None:
        raw = _decode(name, raw, encoding).encode(errors="replace")
    elif not (raw := raw.rstrip(_PADDING)).isascii() and b"\0" not in raw:
        try:
            raw.decode()
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            lenient = raw.decode(errors="replace")
            if len(raw) - len(lenient) > lenient.count("\ufffd"):  # more good accents than bad
                raise DataError(
                    f"{name} is mostly UTF-8, but line {line} is not. Retype the damaged text, or "
                    f"{ENCODING_REMEDY}."
                ) from None
            text = _decode(name, raw, "cp1252")
            nearby = text[max(error.start - 10, 0) : error.start + 10]
            warn(
                f"{name} is not UTF-8, and was read as Windows-1252: line {line} has "
                f"{show(nearby)}. If that is garbled, {ENCODING_REMEDY}."
            )
            raw = text.encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(_PADDING)
    if b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise DataError(
            f"{name} is not a text table: line {line} holds a zero byte. Save it as CSV, .xlsx, "
            f".parquet or .dta or, if it is text, {ENCODING_REMEDY}."
        )
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) > 20 * others.count(0):
            return encoding
    return None


def _decode(name: str, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except (LookupError, TypeError):
        raise DataError(f"There is no encoding {show(encoding)}; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of {name} cannot be read as {encoding}. Save the file as UTF-8, or "
            f"{ENCODING_REMEDY}."
        ) from None
