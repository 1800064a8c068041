"""Columns that cannot be what the user meant: identifiers, constants, copies, misspelt levels."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.labels import check_spellings
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import Values, as_covariate, has_fractions, is_temporal
from pslib_jax.data.formula.design import Inputs, Recipe
from pslib_jax.data.formula.sources import Term
from pslib_jax.data.limits import check_design
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import ID_NAME

_Seen = dict[bytes, list[tuple[str, np.ndarray]]]  # columns, by a sample of their values
_WIDEST_OFFSET = 20
_FEW_ROWS = 10  # below this, distinct or consecutive values are easily chance


def default_covariates(table: Table, taken: Collection[str]) -> dict[str, Values]:
    """The values of every column not in `taken`, less those that cannot be covariates."""
    names = [name for name in dict.fromkeys(table.names) if name not in taken]
    check_design(0, len(names) + 1, "Without a formula, every other column is a covariate.")
    if repeated := [name for name in names if table.names.count(name) > 1]:
        table.column(repeated[0])  # an error unless they are copies
        warn(f"The table has {listing(repeated)} more than once; each is used once.")
    chosen = {}
    for name in names:
        column = table.column(name)
        if table.selection and name in table.selection.columns and column.nunique() <= 1:
            continue  # the user made it constant
        if column.isna().all():
            _leave_out(name, "is empty")
        elif is_temporal(column):
            _leave_out(name, "holds dates or time spans")
        elif _is_named_as_id(name, column) or _counts_rows(values := as_covariate(table, column)):
            _leave_out(name, "looks like an identifier (see id_col)")
        else:
            chosen[name] = values
    return chosen


def prune(terms: Sequence[Term], inputs: Inputs, outcomes: Mapping[str, np.ndarray]) -> list[Term]:
    """The terms of a default formula, less constants and copies of other columns."""
    seen: _Seen = {}
    for name, known in outcomes.items():
        _first_like(seen, name, known)
    kept = []
    for term in terms:
        name, values = term[0].name, inputs[term[0].columns[0]]
        if _is_constant(values):
            _leave_out(name, "is constant")
        elif (first := _first_like(seen, name, values)) != name:
            _leave_out(name, f"duplicates {show(first)}")
        else:
            kept.append(term)
    return kept


def check_columns(recipe: Recipe, design: np.ndarray) -> None:
    """Refuse a constant term. Warn of other columns that the data cannot tell apart."""
    constant = [_is_constant(column) for column in design.T]
    for term, positions in recipe.terms.items():
        if term != "Intercept" and all(constant[i] for i in positions):
            raise DataError(
                f"The term {show(term)} is constant: it is the same in every row, so its effect "
                "cannot be told from the baseline hazard. Remove it from the formula."
            )
    seen: _Seen = {}
    for i, name in enumerate(recipe.names[1:], start=1):
        if constant[i]:
            warn(f"{show(name)} is constant, so the prior decides its effect. Merge rare levels.")
        elif (first := _first_like(seen, name, design[:, i])) != name:
            warn(
                f"{show(name)} duplicates {show(first)}, so the data give only the sum of their "
                "effects. Remove one of them from the formula."
            )
    for name, levels in dict.fromkeys(pair for f in recipe.factors for pair in f.inputs):
        if levels:
            check_spellings(name, levels)


def check_offset(recipe: Recipe, offset: np.ndarray) -> None:
    """Warn of an offset that cannot be on the log scale."""
    if recipe.offsets and (spread := np.ptp(offset)) > _WIDEST_OFFSET:
        warn(
            f"{' + '.join(recipe.offsets)} is added to the log hazard, and spans {spread:.3g}, so "
            f"it sets hazards exp({spread:.3g}) times apart. To multiply the hazard by x, write "
            "offset(log(x))."
        )


def _leave_out(name: str, reason: str) -> None:
    warn(
        f"Column {show(name)} {reason}, so it was left out of the model. Give a formula to choose "
        "the covariates yourself."
    )


def _is_named_as_id(name: str, column: pd.Series) -> bool:
    if not ID_NAME.fullmatch(name):
        return False
    if has_fractions(column):
        return False
    count = column.nunique()
    return count > 2 and (count > 20 or 4 * count > len(column))


def _counts_rows(values: Values) -> bool:
    """Whether nearly every row has a level of its own, or the numbers are 1, 2, ..., n shuffled."""
    if len(values) < _FEW_ROWS:
        return False
    if isinstance(values, pd.Categorical):
        return len(values.categories) > 0.9 * len(values)
    if (np.round(part := _sample(values)) != part).any() or values.max() - values.min() != len(
        values
    ) - 1:
        return False
    # In a small study, ages can be consecutive too; a counter starts at the beginning.
    counter = values.min() in (0, 1) or len(values) > 100
    return counter and bool((np.diff(np.sort(values)) == 1).all())


def _is_constant(values: Values) -> bool:
    if isinstance(values, pd.Categorical):
        return len(values.categories) < 2
    for part in (_sample(values), values):
        low, high = part.min(), part.max()
        if not (np.isfinite(high - low) and high - low <= 1e-15 * max(abs(low), abs(high))):
            return False
    return True


def _first_like(seen: _Seen, name: str, values: Values) -> str:
    """The name of the first column with these values: `name` itself, if they are new."""
    levels = b""
    if isinstance(values, pd.Categorical):
        levels, values = repr(list(values.categories)).encode(), values.codes
    alike = seen.setdefault(levels + (_sample(values) + 0.0).tobytes(), [])
    for first, own in alike:
        if np.array_equal(own, values):
            return first
    alike.append((name, values))
    return name


def _sample(values: np.ndarray) -> np.ndarray:
    return values[:: max(len(values) // 4096, 1)]
