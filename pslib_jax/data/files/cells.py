"""From a file's columns of text to numbers, truth values and text."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files.stored import Contents, as_text, positions
from pslib_jax.data.messages import show
from pslib_jax.data.tokens import ID_NAME, MISSING, MISSING_NUMBER, TRUTH, tidy

_OTHER = {".": ",", ",": "."}
_GAPS = " '\u00a0\u202f\u2009\u2019"  # these only ever separate thousands
_REMEDY = 'Say which is the decimal mark: read_table(path, decimal=",") or ".", or --decimal.'


def convert(names: Sequence[str], columns: list[Any], decimal: str | None, sep: str | None) -> None:
    """Replace each Arrow column by a typed array, in place so that its memory can be freed.

    One decimal mark holds for the whole file. A column such as 1.234, 5.678 can be read with
    either, so the other columns decide; if they cannot, the user must.
    """
    marked: dict[int, list[str]] = {}
    proof: dict[str, str] = {}  # decimal mark -> a cell that can be read with no other
    for i, column in enumerate(columns):
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            continue
        if column.nbytes > 1_000_000:
            pa.default_memory_pool().release_unused()
        if column.type != pa.string():
            columns[i] = np.array(column)
            if "." not in proof:
                proof["."] = _example(names[i], pc.cast(column[:1000], pa.string()))
            continue
        text = pc.utf8_trim_whitespace(column)
        cells = _blank(text, MISSING_NUMBER)
        marks = [mark for mark in decimal or ".," if _all_match(cells, _pattern(mark))]
        only_words = cells.null_count == len(cells) and _has_words(text)
        if not marks or only_words or _are_padded_identifiers(names[i], cells):
            columns[i] = words(text)
        elif not pc.any(pc.match_substring_regex(cells, "[.,]")).as_py():
            columns[i] = _numbers(cells, ".")
        else:
            columns[i], marked[i] = cells, marks
            if marks[0] not in proof and (
                len(marks) == 1 or (sep == "," and not _holds(cells, ","))
            ):
                proof[marks[0]] = _example(names[i], cells)
    if len(proof) == 2:
        raise DataError(f"The file mixes decimal marks: {proof['.']}, but {proof[',']}. {_REMEDY}")
    for i, marks in marked.items():
        cells = columns[i]
        if not proof and (sep == ";" or _holds(cells, ",")):
            raise DataError(
                f"The decimal mark is ambiguous: {_example(names[i], cells)}, where the mark could "
                f"also separate thousands. {_REMEDY}"
            )
        mark = next(iter(proof), ".")
        if len(marks) == 2 and _holds(cells, _OTHER[mark]):
            warn(
                f"The {_OTHER[mark]!r} was read as a thousands separator where "
                f"{_example(names[i], cells)}, because {proof[mark]}. {_REMEDY}"
            )
        columns[i] = _numbers(cells, mark)
    pa.default_memory_pool().release_unused()


def with_decimal_mark(table: Contents, decimal: str, names: Collection[str]) -> Contents:
    """A typed table in which text that spells numbers with that mark has become numbers.

    The text is kept of the columns `names` that change.
    """
    frame, stored = table.frame.copy(deep=False), dict(table.cells)
    wanted = positions(frame.columns, names)
    for i, (_, column) in enumerate(frame.items()):
        if pd.api.types.infer_dtype(column) != "string":
            continue
        text = pa.array(column.to_numpy(object, na_value=None), pa.string())
        cells = _blank(pc.utf8_trim_whitespace(text), MISSING_NUMBER)
        if _holds(cells, decimal) and _all_match(cells, _pattern(decimal)):
            frame.isetitem(i, _numbers(cells, decimal))
            if i in wanted:
                stored[frame.columns[i]] = as_text(text.to_pylist())
    return Contents(frame, stored)


def _pattern(mark: str) -> str:
    group = f"[{_OTHER[mark]}{_GAPS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"(?i)^[+\-−]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"  # noqa: RUF001


def _all_match(cells: Any, pattern: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (cells[:100], cells)
    )


def _holds(cells: Any, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, mark)).as_py())


def _are_padded_identifiers(name: str, cells: Any) -> bool:
    """Whether these are row names or identifiers, such as 007, whose zeros a number would lose."""
    if tidy(name) and not ID_NAME.fullmatch(tidy(name)):
        return False
    return _all_match(cells, r"^\d+$") and not _all_match(cells, r"^(0$|[1-9])")


def _has_words(text: Any) -> bool:
    return _blank(text, MISSING).null_count < len(text)


def _example(name: str, cells: Any) -> str:
    marked = pc.filter(cells, pc.match_substring_regex(cells, "[.,]"))
    return f"column {show(name)} holds {show(marked[0].as_py()) if len(marked) else 'decimals'}"


def _blank(text: Any, markers: frozenset[str]) -> Any:
    missing = pc.is_in(pc.utf8_lower(text), value_set=pa.array(sorted(markers)))
    return pc.if_else(missing, pa.scalar(None, pa.string()), text)


def _numbers(cells: Any, mark: str) -> np.ndarray:
    digits = pc.replace_substring_regex(cells, f"^[+]|[{_OTHER[mark]}{_GAPS}]", "")
    digits = pc.replace_substring(pc.replace_substring(digits, "\u2212", "-"), mark, ".")
    if not _all_match(digits, r"^-?\d+$"):
        return np.array(pc.cast(digits, pa.float64()))
    # Long identifiers must stay distinct, so they are not rounded to floats.
    exact_digits = 15 if digits.null_count else 18
    if (pc.max(pc.binary_length(digits)).as_py() or 0) > exact_digits:
        return np.array(digits)
    return np.array(pc.cast(digits, pa.int64()))


def whole_numbers(column: pd.Series) -> pd.Series:
    """Floats as integers, with gaps if need be, if every one is whole."""
    known = column.dropna()
    if known.empty or not ((known.abs() <= 2**53) & (known == known.round())).all():
        return column
    return column.astype("int64" if len(known) == len(column) else "Int64")


def words(text: Any) -> Any:
    """A column of text, or of truth values if it holds nothing else."""
    cells = _blank(pc.utf8_trim_whitespace(text), MISSING)
    distinct = pc.drop_null(pc.unique(cells))
    codes = pc.fill_null(pc.index_in(cells, value_set=distinct), -1).to_numpy()
    levels = [tidy(word) for word in distinct.to_pylist()]
    if all(word.lower() in TRUTH for word in levels):
        truths = np.array([*(TRUTH[word.lower()] for word in levels), False])[codes]
        return pd.arrays.BooleanArray(truths, codes < 0) if cells.null_count else truths
    return np.array([*levels, None], dtype=object)[codes]
