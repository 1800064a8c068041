"""Value labels, which Stata, SPSS and SAS attach to codes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.files.stored import Contents, positions
from pslib_jax.data.tokens import tidy

_NO_ANSWER = re.compile(
    r"refus|missing|unknown|declined|n[o'\u2019]t know|no (answer|response|data)|inapplicable"
    r"|not (applicable|answered|asked|available|done|recorded|stated)|^(n/?a|dk)$",
    re.IGNORECASE,
)
_NINES = re.compile(r"-?9+[6-9]|-?9")


def with_labels(
    frame: pd.DataFrame, labels: Sequence[Mapping[Any, str]], names: Collection[str]
) -> Contents:
    """Give each column its labels. The codes are kept of the columns `names` that change."""
    wanted, codes = positions(frame.columns, names), {}
    for i, own in enumerate(labels):
        column = frame.iloc[:, i]
        if (labelled := _apply_labels(column, own)) is not column:
            if i in wanted:
                codes[frame.columns[i]] = column.to_numpy(object, na_value=None)
            frame.isetitem(i, labelled.array)
    return Contents(frame, codes)


def _apply_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A factor in the order of its codes if each has a label, and otherwise the codes.

    Among numbers, a code that stands for no answer, such as 999 "refused", becomes its label, so
    that a model cannot take it for a measurement.
    """
    labels = {code: tidy(label) for code, label in labels.items() if tidy(label)}
    if not labels or column.dtype.kind in "mM":
        return column
    codes = sorted(column.dropna().unique().tolist())
    bare = [code for code in codes if code not in labels]
    if not bare and len(labels) > 1:
        uses = Counter(labels[code] for code in codes)
        levels = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c})" for c in codes]
        factor = pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), levels, True)
        return pd.Series(factor, column.index)
    if column.dtype.kind not in "iuf":
        return column
    absent = [code for code in codes if code in labels and _is_no_answer(code, labels[code], bare)]
    if not absent:
        return column
    cells = column.to_numpy(dtype=object, na_value=np.nan)
    for code in absent:
        cells[cells == code] = labels[code]
    return pd.Series(cells, column.index)


def _is_no_answer(code: float, label: str, measured: list[float]) -> bool:
    if _NO_ANSWER.search(label):
        return True
    if not measured or re.search(r"\d", label):  # as in 99 "99 or older"
        return False
    low, high = measured[0], measured[-1]
    apart = max(code - high, low - code) > max(high - low, 1) / 2 + 1
    return apart and (code < 0 <= low or bool(_NINES.fullmatch(f"{code:.0f}")))
