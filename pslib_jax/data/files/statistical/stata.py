"""Stata files, which pandas reads without an extra.

pandas has no public way to choose the encoding, and no public record of a column's stored type,
of which labels it uses, or of where the rows end.
"""

import io
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from pslib_jax.data.files.arguments import codec_name, report_unicode
from pslib_jax.data.files.cells import whole_numbers
from pslib_jax.data.files.statistical import encodings, endings
from pslib_jax.data.files.statistical.labels import with_labels
from pslib_jax.data.files.stored import Contents

_BYTES = "latin-1"  # one character for each byte, so that text can be decoded later
_SIZED_LABELS = range(110, 117)  # the versions that `check_stata_labels` describes
_FIRST_UNICODE = 118


class _Reader(StataReader):
    def _set_encoding(self) -> None:
        self._encoding = _BYTES


def read_stata(name: str, raw: bytes, encoding: str | None, names: Collection[str]) -> Contents:
    """The table, with its dates and value labels. `.` and `.a` to `.z` are missing values."""
    endings.check_stata_tags(name, raw)
    reader: Any = _Reader(io.BytesIO(raw), convert_categoricals=False)
    with reader:
        reader.variable_labels()  # reads the header
        if reader._format_version in _SIZED_LABELS:
            rows_end = reader._data_location + reader._nobs * reader._setup_dtype().itemsize
            endings.check_stata_labels(name, raw, rows_end, reader._byteorder)
        frame: pd.DataFrame = reader.read()
        sets = reader.value_labels()
    labels = [sets.get(title, {}) for title in reader._lbllist]
    texts = {*frame.columns, *(label for own in labels for label in own.values())}
    texts.update(*(column.unique() for _, column in frame.items() if column.dtype.kind == "O"))
    decoded = _decode(name, texts, encoding, reader._format_version >= _FIRST_UNICODE)
    for i, stored in enumerate(reader._dtyplist):
        column = frame.iloc[:, i]
        if column.dtype.kind == "f" and isinstance(stored, np.dtype) and stored.kind == "i":
            column = whole_numbers(column)
        elif column.dtype.kind == "O":
            column = column.map(lambda cell: decoded.get(cell, cell)) if decoded else column
            column = column.mask(column == "")
        frame.isetitem(i, column.array)
    labels = [{code: decoded.get(label, label) for code, label in own.items()} for own in labels]
    return with_labels(frame.rename(columns=decoded), labels, names)


def _decode(name: str, texts: set[Any], encoding: str | None, unicode: bool) -> dict[str, str]:
    """What each text that is not ASCII stands for.

    A file of Stata 14 or later should be `unicode`, but cells that came from an older file keep
    that file's bytes. So each text is judged alone. Older files state no encoding, and are
    usually in Windows-1252.
    """
    codec = encodings.FALLBACK if encoding is None else codec_name(encoding)
    accented = {t: t.encode(_BYTES) for t in texts if isinstance(t, str) and not t.isascii()}
    decoded = {}
    if unicode or encoding is None:
        for text, stored in accented.items():
            with suppress(UnicodeDecodeError):
                decoded[text] = stored.decode()
    rest = accented.keys() - decoded.keys()
    if unicode and encoding is None and rest:
        encodings.report_fallback(name)
    if encoding is not None and decoded and not rest:
        report_unicode(name, encoding)
    errors = "replace" if encoding is None else "strict"
    try:
        return decoded | {text: accented[text].decode(codec, errors) for text in rest}
    except UnicodeDecodeError:
        raise encodings.wrong_encoding(name, encoding) from None
