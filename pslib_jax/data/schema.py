"""How a fit read its table, frozen so that new rows are read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data import storage
from pslib_jax.data.design import Recipe
from pslib_jax.data.messages import show, warn
from pslib_jax.data.outcomes import Roles, read_outcomes
from pslib_jax.data.rows import describe_gaps, find_gaps, usable_rows
from pslib_jax.data.table import Table
from pslib_jax.data.times import given_times

if TYPE_CHECKING:
    from pslib_jax.data.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Schema(Roles):
    """The columns' roles (`duration_col`, ..., `time_unit`) and the covariates' encoding."""

    formula: str
    recipe: Recipe

    def __repr__(self) -> str:
        return f"Schema(formula={self.formula!r}, names={self.names!r})"

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients, `Intercept` first."""
        return self.recipe.names

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """Each term's positions among the coefficients."""
        return dict(self.recipe.terms)

    @property
    def term_formulas(self) -> dict[str, str]:
        """Each term as text that " + " joins into a formula. The intercept's is "1"."""
        return dict(self.recipe.term_formulas)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the formula reads."""
        return tuple(dict.fromkeys(name for f in self.recipe.factors for name, _ in f.inputs))

    def encode(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        """The design (rows, coefficients) of new covariates, and the rows' labels.

        `X` is a table, or one row as a Series or a dict of scalars.
        """
        if isinstance(X, pd.Series):
            X = self._one_column_or_row(X)
        elif isinstance(X, Mapping) and all(map(pd.api.types.is_scalar, X.values())):
            X = pd.DataFrame(dict(X), index=pd.RangeIndex(1))
        table = Table(X)
        inputs = self.recipe.read(table)
        if report := describe_gaps(table, find_gaps(inputs)):
            raise DataError(f"{report} Fill them in, or leave those rows out.")
        return self.recipe.build(inputs, table, np.arange(len(table))), table.frame.index

    def study(self, data: Any) -> "Study":
        """New rows with their outcomes, such as a test set, read as the fit's were."""
        from pslib_jax.data.study import assemble

        table, roles = Table(data), self
        if self.weights_col is not None and table.find(self.weights_col) is None:
            warn(f"There is no column {show(self.weights_col)}, so every row has weight 1.")
            roles = replace(self, weights_col=None)
        outcomes, _ = read_outcomes(table, roles, fitting=False)
        inputs = self.recipe.read(table)
        rows = usable_rows(table, outcomes, inputs, roles, fitting=False)
        design = self.recipe.build({key: v[rows] for key, v in inputs.items()}, table, rows)
        return assemble(design, outcomes, rows, self)

    def times(self, values: Any) -> np.ndarray:
        """Numbers or timedeltas as a vector of finite, non-negative times in the fit's unit."""
        return given_times(values, self.time_unit)

    def to_dict(self) -> dict[str, Any]:
        """The schema as plain JSON values."""
        return storage.dump(self, self.formula, self.recipe)

    @classmethod
    def from_dict(cls, saved: Any) -> "Schema":
        """The schema that `to_dict` described. Nothing in `saved` can run as code, now or later."""
        roles, formula, recipe = storage.restore(saved)
        return cls(**vars(roles), formula=formula, recipe=recipe)

    def _one_column_or_row(self, series: pd.Series) -> pd.DataFrame:
        if self.variables == (series.name,) and series.name not in series.index:
            return series.to_frame()
        label = 0 if series.name is None else series.name
        return pd.DataFrame([series.tolist()], index=pd.Index([label]), columns=series.index)
