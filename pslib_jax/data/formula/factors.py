"""The factors of a formula: evaluated once to learn their levels and state, then frozen."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.values import Values, as_levels, match_levels
from pslib_jax.data.formula.dialects import advice_on_signs
from pslib_jax.data.formula.interpreter import UFUNCS, interpret, outside_language
from pslib_jax.data.formula.sources import Source
from pslib_jax.data.formula.transforms import Marked, lookup
from pslib_jax.data.messages import show
from pslib_jax.data.tokens import plain

Levels = tuple[str | int | float | bool, ...]
AS_LEVELS = re.compile(r"C\(x0(, .*)?\)")  # the code of C(column), with any contrasts


@dataclass(frozen=True)
class Factor:
    """All that is needed to compute a factor for new rows."""

    name: str
    code: str  # an expression in x0, x1, ...
    inputs: tuple[tuple[str, Levels | None], ...]  # each one's column, and levels unless numeric
    state: dict[str, Any]  # what transforms such as center and bs learned
    levels: Levels | None  # of the result, unless it is numeric
    trusted: bool = False  # the user's own Python, outside the language; never from a file

    @property
    def is_column(self) -> bool:
        """Whether it is a column of the table, as it stands."""
        return self.code == "x0"

    @property
    def plain_name(self) -> str:
        """Its name, without the C(...) around a column that is read as levels."""
        return self.inputs[0][0] if AS_LEVELS.fullmatch(self.code) else self.name


class Evaluated(NamedTuple):
    """A factor's values on some rows."""

    values: Values  # levels, or numbers (rows, columns)
    labels: tuple[str, ...] = ()  # of the numeric columns
    redundant: int | None = None  # the column that a basis drops next to an intercept
    contrasts: Any = None


def learn_factor(source: Source, inputs: Sequence[Values]) -> tuple[Factor, Evaluated]:
    """Freeze `source` on the rows of the fit. `inputs` are the values of its columns."""
    columns = tuple(
        (name, _levels(values)) for (name, _), values in zip(source.columns, inputs, strict=True)
    )
    trusted = source.code != "x0" and outside_language(source.code, len(inputs)) is not None
    factor = Factor(source.name, source.code, columns, {}, None, trusted)
    evaluated = _evaluate(factor, inputs, factor.state)
    factor = replace(factor, levels=_levels(evaluated.values))
    if trusted:
        _check_row_by_row(factor, inputs, evaluated.values)
    return factor, evaluated


def apply_factor(factor: Factor, inputs: Sequence[Values]) -> Values:
    """The frozen factor on new rows."""
    values = _evaluate(factor, inputs, copy.deepcopy(factor.state)).values
    if isinstance(values, pd.Categorical) != (factor.levels is not None):
        raise DataError(f"The term {show(factor.name)} no longer has the type it had in the fit.")
    if isinstance(values, pd.Categorical) and _levels(values) != factor.levels:
        return match_levels(values.remove_unused_categories(), factor.levels or (), factor.name)
    return values


def _levels(values: Values) -> Levels | None:
    return tuple(values.categories) if isinstance(values, pd.Categorical) else None


def _evaluate(factor: Factor, inputs: Sequence[Values], state: dict[str, Any]) -> Evaluated:
    columns = {f"x{i}": values for i, values in enumerate(inputs)}
    try:
        with np.errstate(all="ignore"):  # the design is checked for non-finite values afterwards
            if factor.is_column:
                result = inputs[0]
            elif factor.trusted:
                result = _run_python(factor.code, columns, state)
            else:
                result = interpret(factor.code, columns, state)
            evaluated = _arrange(factor.name, result)
        if len(evaluated.values) != len(inputs[0]):
            raise ValueError("it does not give one value for each row")
    except (DataError, Warning):
        raise
    except Exception as error:  # a formula is code, and can fail in any way
        remedy = "Check the term in the formula."
        if "bound" in str(error):
            remedy = "For values outside the fit's range, give the spline extrapolation='clip'."
        elif isinstance(error, NameError) and error.name in ("s", "offset"):
            remedy = f"{error.name}(...) must be a term of its own."
        elif isinstance(error, NameError):
            known = f"np.{error.name}" if f"np.{error.name}" in UFUNCS else None
            remedy = f"Write {known}." if known else "Compute it as a column of the table."
        elif "ambiguous" in str(error):
            remedy = advice_on_signs(factor.code) or remedy
        raise DataError(
            f"Cannot compute the term {show(factor.name)}: {str(error).rstrip('.')}. {remedy}"
        ) from error
    return evaluated


def _run_python(code: str, columns: dict[str, Values], state: dict[str, Any]) -> Any:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    series = {name: pd.Series(np.array(values)) for name, values in columns.items()}
    return stateful_eval(code, {**TRANSFORMS, "C": lookup("C"), **series}, None, state, None)


def _arrange(name: str, result: Any) -> Evaluated:
    """Any result of an expression, as levels or as labelled columns of numbers."""
    if isinstance(result, Marked):
        data = getattr(result.data, "__wrapped__", result.data)
        levels = as_levels(pd.Series(data))
        if result.levels is not None:
            levels = match_levels(levels, [plain(level) for level in result.levels], name)
        return Evaluated(levels, contrasts=result.contrasts)
    if isinstance(result, pd.Categorical):
        return Evaluated(result)
    about = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        fields = list(result)
        array = np.column_stack([np.asarray(column, np.float64) for column in result.values()])
    else:
        array = np.asarray(result)
        if array.ndim == 1 and (array.dtype.kind in "OU" or hasattr(result, "cat")):
            return Evaluated(as_levels(pd.Series(result)))
        if array.ndim == 1:
            return Evaluated(array.astype(np.float64, copy=False)[:, None], (name,))
        if array.ndim != 2:
            raise ValueError("it does not give one value for each row")
        fields = list(getattr(about, "column_names", None) or range(array.shape[1]))
    spans = about is not None and about.spans_intercept
    redundant = fields.index(about.drop_field) if about is not None and spans else None
    return Evaluated(array.astype(np.float64), tuple(f"{name}[{f}]" for f in fields), redundant)


def _check_row_by_row(factor: Factor, inputs: Sequence[Values], whole: Values) -> None:
    """Refuse code such as `age - age.mean()`, which would mean something else on new rows."""
    for row in {0, len(whole) // 2, len(whole) - 1}:
        alone = apply_factor(factor, [values[row : row + 1] for values in inputs])
        if isinstance(alone, pd.Categorical) and isinstance(whole, pd.Categorical):
            same = alone.codes[0] == whole.codes[row]
        else:
            first, own = np.asarray(alone)[0], np.asarray(whole)[row]
            same = np.allclose(first, own, rtol=1e-9, atol=0, equal_nan=True)
        if not same:
            raise DataError(
                f"The term {show(factor.name)} depends on the other rows of the table, so it "
                "would change its meaning in prediction. Use center(...) or scale(...), or "
                "compute it as a column of the table."
            )
