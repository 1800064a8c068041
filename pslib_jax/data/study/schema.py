"""How a fit read its table, frozen so that new rows are read in the same way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.outcomes.follow_up import Roles
from pslib_jax.data.outcomes.times import given_times
from pslib_jax.data.study import serialisation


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

    def times(self, values: Any) -> np.ndarray:
        """Numbers or timedeltas as a vector of finite, non-negative times in the fit's unit."""
        return given_times(values, self.time_unit)

    def to_dict(self) -> dict[str, Any]:
        """The schema as plain JSON values."""
        return serialisation.dump(self, self.formula, self.recipe)

    @classmethod
    def from_dict(cls, saved: Any) -> "Schema":
        """The schema that `to_dict` described. Nothing in `saved` can run as code, now or later."""
        roles, formula, recipe = serialisation.restore(saved)
        return cls(**vars(roles), formula=formula, recipe=recipe)
