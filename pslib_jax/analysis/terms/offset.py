"""The offset: a known part of each row's log hazard. It has no coefficient and no prior."""

from collections.abc import Iterator, Sequence

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.term import Term, Words
from pslib_jax.data.study.study import Covariates

_LARGEST = 100


class Offset(Term):
    noun = "an offset"

    @property
    def is_present(self) -> bool:
        return bool(self.study.schema.offset_formulas) or bool(self.study.offset.any())

    @property
    def is_plain(self) -> bool:
        return True  # it only multiplies the exposures

    def check(self) -> None:
        if np.abs(self.study.offset[self.study.weights > 0]).max(initial=0) > _LARGEST:
            raise DataError(
                f"An offset exceeds {_LARGEST} in size. It is added to the log hazard: for a known "
                "multiplier of the hazard, write offset(log(x))."
            )

    def likelihood_columns(self) -> dict[str, np.ndarray]:
        return {"offset": self.study.offset} if self.study.offset.any() else {}

    def prediction_arguments(self, fit: FitRecord, rows: Covariates) -> dict[str, np.ndarray]:
        return {"offset": rows.offset}

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        for text in self.study.schema.offset_formulas:
            inside = text.removeprefix("offset(").removesuffix(")")
            yield f"The offset {say.expression(inside)} was added to the log hazard."
