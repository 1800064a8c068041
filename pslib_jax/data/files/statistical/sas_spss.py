"""SAS and SPSS files, read by pyreadstat."""

import io
import re
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data import limits
from pslib_jax.data.files.cells import whole_numbers
from pslib_jax.data.files.statistical import catalogs, encodings, endings
from pslib_jax.data.files.statistical.labels import with_labels
from pslib_jax.data.files.stored import Contents

# A date is a number with a display format: (formats, seconds in one unit, time 0 or None for a
# span). pyreadstat's own conversion knows fewer formats, and wraps a span at 24 hours.
_SAS_CLOCKS = (
    (
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]"
        "|MONYY|YYMON|JULIAN|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|DAY|DOWNAME|MONNAME|MONTH|YEAR",
        86_400,
        "1960-01-01",
    ),
    ("DATETIME|(DATE|MDY)AMPM|(E|B|IS)8601D[NTXZ]|DT(DATE|MONYY)|NLDATM|EURDFDT", 1, "1960-01-01"),
    ("TIME(AMPM)?|HHMM|MMSS|HOUR|TOD|(E|B|IS)8601TM", 1, None),
)
_SPSS_CLOCKS = (
    ("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"),
    ("[DM]?TIME", 1, None),
)

_ENCODING_ERRORS = re.compile("encoding|character set|byte sequence")  # in ReadStat's messages


def read_sas_spss(
    name: str, raw: bytes, kind: str, encoding: str | None, names: Collection[str]
) -> Contents:
    """The table in a file of the `kind` "sas7bdat", "xport" or "sav".

    SAS's special missing values and SPSS's declared ones are missing values.
    """
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{name} is a SAS or SPSS file, and reading it needs pyreadstat: "
            "pip install 'pslib_jax[stats]'."
        ) from None
    if kind == "xport" and len(re.findall(rb"HEADER RECORD\*{7}MEMB", raw)) > 1:
        raise DataError(f"{name} holds several data sets. Export the study to a file of its own.")
    if kind == "xport":
        raw = endings.without_text_ending(raw)
    if kind == "sas7bdat":
        endings.check_sas_pages(name, raw)
    try:
        frame, about = _read(name, raw, kind, encoding)
    except UnicodeDecodeError:
        if encoding is not None:
            raise encodings.wrong_encoding(name, encoding) from None
        encodings.report_fallback(name)
        return read_sas_spss(name, raw, kind, encodings.FALLBACK, names)
    except pyreadstat.ReadstatError as error:
        if _ENCODING_ERRORS.search(str(error)):
            raise encodings.wrong_encoding(name, encoding) from error
        raise
    formats = {
        title: catalogs.format_name(about.original_variable_types.get(title)) for title in frame
    }
    clocks = _SPSS_CLOCKS if kind == "sav" else _SAS_CLOCKS
    for i, title in enumerate(frame.columns):
        frame.isetitem(i, _typed(frame.iloc[:, i], formats[title], clocks).array)
    labels = about.variable_value_labels
    if kind == "sas7bdat":
        undated = {title: formats[title] for title in frame if frame[title].dtype.kind not in "mM"}
        labels = catalogs.read_labels(name, undated, encoding)
    return with_labels(frame, [labels.get(title, {}) for title in frame], names)


def _read(name: str, raw: bytes, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's frame and description of a file that is whole, and within the size limit."""
    import pyreadstat

    reader = partial(getattr(pyreadstat, f"read_{kind}"), disable_datetime_conversion=True)

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        return reader(io.BytesIO(raw), encoding=encodings.iconv_name(encoding), **options)

    header = read(metadataonly=True)[1]
    if kind == "xport":
        endings.check_xport(name, raw, sum(header.variable_storage_width.values()))
    _check_size(name, header, read, kind)
    frame, about = read()
    if kind == "sav":
        endings.check_rows(name, len(frame), header.number_rows or 0)
    return frame, about


def _check_size(name: str, about: Any, read: Any, kind: str) -> None:
    widths = about.variable_storage_width
    row_bytes = max(sum(max(width, 8) for width in widths.values()), 8)
    rows = about.number_rows or 0
    if rows <= 0 and kind == "sav":  # compressed, and written without a count
        too_many = limits.MAX_FILE_BYTES // row_bytes + 1
        past = read(usecols=about.column_names[:1], row_offset=too_many - 1, row_limit=1)[0]
        rows = too_many * len(past)
    limits.check_file(name, rows * row_bytes)


def _typed(column: pd.Series, shown: str, clocks: Any) -> pd.Series:
    if column.dtype.kind not in "iuf":
        return column.mask(column == "")
    for formats, seconds, origin in clocks:
        if re.fullmatch(formats, shown):
            spans = np.round(column.to_numpy(float) * seconds * 1e6).astype("timedelta64[us]")
            return pd.Series(spans if origin is None else np.datetime64(origin, "us") + spans)
    return whole_numbers(column)
