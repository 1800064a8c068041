"""Columns of labels: subjects, strata, groups, clusters and causes.

A label is a name and no quantity, so it keeps its spelling: "007" is not 7, nor "1.10" 1.1.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import warn
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import MISSING, MISSING_NUMBER, NUMBER, loosely, tidy

_UNKNOWN_NUMBER = MISSING_NUMBER - {"none"}  # beside 10 and 20, "none" names a group
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")  # one that int64 holds, and prints alike
_SEPARATOR = "\0"


def as_written(column: pd.Series, cells: np.ndarray) -> pd.Series:
    """A file's column as labels, given how the reader typed it and its cells' own text.

    The reader's numbers stay if they print as the file has them. Its missing values stay too,
    unless every row has a name of its own, of which "NA" is then one.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(cells) != "string":
        return column
    codes, texts = pd.factorize(cells)
    known = [text for text in texts if text.lower() not in _UNKNOWN_NUMBER]
    if all(map(_PLAIN_INTEGER.fullmatch, known)) and column.dtype.kind != "O":
        has_gaps = column.dtype.kind == "f"
        return column.astype("Int64") if has_gaps else column
    with_points = [text.replace(",", ".") for text in known]  # the file may have decimal commas
    if all(map(NUMBER.fullmatch, with_points)):
        if column.dtype.kind == "f" and _print_alike(with_points):
            return column
        unknown = _UNKNOWN_NUMBER
    elif column.dtype.kind != "O" and not any(re.search(r"\d", text) for text in known):
        return column  # truth values
    else:
        unknown = frozenset() if len(texts) == len(cells) else MISSING
    labels = [None if text.lower() in unknown else text for text in texts]
    return pd.Series(np.array([*labels, None], object)[codes], column.index, name=column.name)


def _print_alike(texts: list[str]) -> bool:
    """Whether these are fractions such as 0.5, 1 and 1.5, each with one spelling."""
    numbers = [float(text) for text in texts]
    are_shortest = all(
        text in (repr(number), repr(number).removesuffix(".0"))
        for text, number in zip(texts, numbers, strict=True)
    )
    return are_shortest and len(set(numbers)) == len(numbers)


def missing_labels(labels: Sequence[Any]) -> list[Any]:
    """Those that stand for no label: blank text, and among numbers a token such as "NA" or "."."""
    tokens = []
    for label in labels:
        if isinstance(label, str) and not NUMBER.fullmatch(label):
            if label.lower() not in _UNKNOWN_NUMBER:
                return [""]  # among words, "NA" may be a name
            tokens.append(label)
    has_numbers = len(tokens) < len(labels)
    return tokens if has_numbers else [""]


def check_labels(column: pd.Series, labels: pd.Index) -> None:
    """Warn of distinct labels that may be one, and of one that may be several."""
    if column.dtype.kind == "f":
        bits = np.finfo(getattr(column.dtype, "numpy_dtype", column.dtype)).nmant + 1
        if np.abs(np.asarray(labels, float)).max(initial=0) > 2.0**bits:
            warn(
                f"Column {show(column.name)} holds labels as floating-point numbers above "
                f"2**{bits}, where different ones may have been rounded to the same. Read it as "
                "text, or as integers."
            )
    elif column.dtype.kind == "O":
        check_spellings(column.name, labels.tolist())


def check_spellings(name: Any, levels: Sequence[Any]) -> None:
    """Warn of levels that are spelled nearly alike."""
    # One pass over all the text is far quicker than a pass for each of a million identifiers.
    joined = loosely(_SEPARATOR.join(map(str, levels)))
    keys = joined.split(_SEPARATOR)
    if len(keys) != len(levels) or any(mark + _SEPARATOR in joined for mark in ".,;"):
        keys = [loosely(str(level)) for level in levels]
    if len(set(keys)) == len(keys):
        return
    uses = Counter(keys)
    spellings: dict[str, list[Any]] = {}
    for key, level in zip(keys, levels, strict=True):
        if uses[key] > 1:
            spellings.setdefault(key, []).append(level)
    alike = [level for group in spellings.values() for level in group]
    warn(
        f"Column {show(name)} has levels that differ only in case, spacing, character "
        f"width or a final stop: {listing(alike, 8)}. They count as different levels; if "
        "they are not, spell them alike."
    )


def tidy_labels(values: Sequence[Any]) -> list[Any]:
    """Distinct cells without padding, and with None for those that stand for no label."""
    labels = [tidy(value) if isinstance(value, str) else value for value in values]
    unknown = set(missing_labels(labels))
    return [None if isinstance(it, str) and it in unknown else it for it in labels]


def exact_array(index: pd.Index) -> np.ndarray:
    """Labels as an array. Integers beside a gap do not become floats."""
    has_gaps = index.nlevels == 1 and index.dtype.kind in "iuO" and index.hasnans
    return np.asarray((index.astype(object) if has_gaps else index).to_numpy())


def exact_index(labels: Sequence[Any]) -> pd.Index:
    """Labels as an index. Integers beside a gap or a fraction do not become floats."""
    index = pd.Index(labels, tupleize_cols=False)
    if index.dtype.kind == "f" and any(isinstance(it, int | np.integer) for it in labels):
        return pd.Index(labels, dtype=object)
    return index
