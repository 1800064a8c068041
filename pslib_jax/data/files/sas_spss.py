"""SAS and SPSS files, read by pyreadstat."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data import limits
from pslib_jax.data.files.labels import apply_labels, whole_numbers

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


def read_sas_spss(name: str, raw: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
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
    reader = partial(getattr(pyreadstat, f"read_{kind}"), disable_datetime_conversion=True)

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        return reader(io.BytesIO(raw), encoding=encoding, **options)

    try:
        _check_size(name, read, kind)
        frame, about = read()
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252. If its text is garbled, name its "
            'encoding, as in read_table(path, encoding="cp1250") or --encoding cp1250.'
        )
        return read_sas_spss(name, raw, kind, "cp1252")
    catalog = _catalog(name, encoding) if kind == "sas7bdat" else {}
    for i, label in enumerate(frame.columns):
        shown = (about.original_variable_types.get(label) or "").upper().rstrip("0123456789.")
        column = _typed(frame.iloc[:, i], shown, _SPSS_CLOCKS if kind == "sav" else _SAS_CLOCKS)
        labels = about.variable_value_labels.get(label) or catalog.get(shown, {})
        frame.isetitem(i, apply_labels(column, labels).array)
    return frame


def _check_size(name: str, read: Any, kind: str) -> None:
    about = read(metadataonly=True)[1]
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


def _catalog(name: str, encoding: str | None) -> dict[str, Any]:
    """SAS keeps value labels in a catalog beside the table: the labels of each format in it."""
    import pyreadstat

    table = Path(name).expanduser()
    for path in (table.with_suffix(".sas7bcat"), table.with_name("formats.sas7bcat")):
        if path.is_file():
            try:
                sets = pyreadstat.read_sas7bcat(str(path), encoding=encoding)[1].value_labels
            except (pyreadstat.ReadstatError, UnicodeDecodeError) as error:
                warn(f"The labels in {path} cannot be read ({error}), so {name} keeps its codes.")
                return {}
            return {title.upper(): labels for title, labels in sets.items()}
    return {}
