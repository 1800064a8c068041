"""How a fit read its table, frozen so that new rows are read in the same way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.smooths import Smooth
from pslib_jax.data.outcomes.clocks.clock import Clock
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.times import given_times
from pslib_jax.data.study import serialisation
from pslib_jax.data.study.groupings import RandomDesign
from pslib_jax.data.study.strata import Strata


@dataclass(frozen=True, eq=False, repr=False)
class Schema(Roles):
    """The columns' roles (`duration_col`, ..., `time_unit`) and the covariates' encoding."""

    formula: str
    recipe: Recipe
    stratification: Strata
    random: RandomDesign
    clock: Clock
    notes: tuple[str, ...]  # what was assumed in reading the table, in sentences
    warnings: tuple[str, ...] = ()  # the text of each warning that reading it raised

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
        """Each term's positions among the coefficients. A smooth has its linear columns."""
        terms = {}
        for term, at in self.recipe.terms.items():
            smooths = {s.term: s.slopes for s in self.smooths if set(at) & set(s.slopes)}
            terms.update(smooths or {term: at})
        return terms

    @property
    def term_formulas(self) -> dict[str, str]:
        """Each term as text that " + " joins into a formula. The intercept's is "1"."""
        texts = self.recipe.term_formulas | {smooth.term: smooth.text for smooth in self.smooths}
        return {term: texts[term] for term in self.terms}

    @property
    def offset_formulas(self) -> tuple[str, ...]:
        """Each offset as text. They are not among the terms."""
        return tuple(self.recipe.offsets)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        """The penalised curves and surfaces, in the order of their columns in the basis."""
        return self.recipe.smooths

    @property
    def strata(self) -> tuple[str, ...]:
        """The label of each stratum."""
        return self.stratification.labels

    @property
    def resolution(self) -> float:
        """The tick of the clock, or 0 for exact times."""
        return self.clock.tick

    @property
    def rounded_down(self) -> bool:
        """Whether a recorded time stands for the tick that starts there."""
        return self.clock.rounding == "down"

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the formula reads."""
        return tuple(dict.fromkeys(name for f in self.recipe.factors for name, _ in f.inputs))

    def times(self, values: Any) -> np.ndarray:
        """Numbers or timedeltas as a vector of finite, non-negative times in the fit's unit."""
        return given_times(values, self.time_unit)

    def to_dict(self) -> dict[str, Any]:
        """The schema as plain JSON values."""
        return serialisation.dump(**vars(self))

    @classmethod
    def from_dict(cls, saved: Any) -> "Schema":
        """The schema that `to_dict` described. Nothing in `saved` can run as code, now or later."""
        return cls(**serialisation.restore(saved))
