"""The encoding of a Stata, SPSS or SAS file that does not state its own, or states it wrongly."""

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files.arguments import ENCODING_REMEDY, codec_name

FALLBACK = "cp1252"
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}


def iconv_name(encoding: str | None) -> str | None:
    """An encoding as pyreadstat knows it: "latin-1" and "utf_8" are names in Python only."""
    if encoding is None:
        return None
    try:
        name = codec_name(encoding)
    except DataError:  # iconv has names of its own, too
        return str(encoding)
    return _ICONV_NAMES.get(name, name.replace("_", "-").replace("iso8859", "iso-8859"))


def report_fallback(name: str) -> None:
    """Say that the file was read as `FALLBACK`."""
    warn(
        f"{name} is not UTF-8, and was read as Windows-1252. If its text is garbled, "
        f"{ENCODING_REMEDY}."
    )


def wrong_encoding(name: str, encoding: str | None) -> DataError:
    """The error for text that is not in `encoding`, or in the one that the file states."""
    tried = encoding or "the encoding that it states"
    return DataError(
        f"The text in {name} cannot be read as {tried}. Save it as UTF-8, or {ENCODING_REMEDY}."
    )
