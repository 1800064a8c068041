"""The population's death rate: a known hazard beside the model's, which is then the excess.

It has no coefficient and no prior. `model/excess.py` has its likelihood.
"""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.term import Term, Words
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.study.study import Study
from pslib_jax.model.excess import law_of_deaths
from pslib_jax.model.follow_up import SpanLaw
from pslib_jax.smc.arrays import Index

_QUALIFIERS = {"hazard": "excess", "survival": "net", "risk": "net"}
_QUANTITY = re.compile(rf"\b({'|'.join(_QUALIFIERS)})\b", re.IGNORECASE)


class PopulationRate(Term):
    noun = "an excess hazard (expected_col)"

    @property
    def is_present(self) -> bool:
        return self.study.expected is not None

    @property
    def _column(self) -> str:
        return str(self.study.schema.expected_col)

    def likelihood_columns(self) -> dict[str, np.ndarray]:
        assert self.study.expected is not None
        at_deaths = self.study.expected * self.study.event  # so that equal censored rows merge
        return {"expected": at_deaths} if at_deaths.any() else {}

    def facts(self, estimate: Callable[[str], str]) -> Iterator[tuple[str, str]]:
        yield (
            "hazard",
            f"the excess over {self._column}: ratios are excess hazard ratios, and survival is net",
        )

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        yield (
            "This hazard was the excess hazard: each subject's hazard of death was taken to be its "
            f"sum with the general population's known rate ({say(self._column)})."
        )

    def describe_summaries(self, fit: FitRecord) -> Iterator[str]:
        yield (
            "Hazard ratios are excess hazard ratios, and survival is net survival: that which "
            "would be seen if the excess hazard were the only one."
        )


def is_held_as_span(study: Study) -> np.ndarray:
    """(rows,) the events whose term is not linear in the log hazard: spans, and instants."""
    spanned = study.lower < study.exit
    return spanned if study.expected is None else spanned | (study.event & (study.expected > 0))


def span_law(study: Study, rows: Index) -> SpanLaw:
    """The law of these rows' events."""
    rates = None if study.expected is None else study.expected[rows]
    return law_of_deaths(rates, study.lower[rows], study.exit[rows])


def qualified(roles: Roles, text: str) -> str:
    """A label in the fit's terms: "Hazard ratio" is "Excess hazard ratio" if it is one."""

    def with_qualifier(found: re.Match[str]) -> str:
        phrase = f"{_QUALIFIERS[found[0].lower()]} {found[0].lower()}"
        return phrase.capitalize() if found[0].istitle() else phrase

    return text if roles.expected_col is None else _QUANTITY.sub(with_qualifier, text)


def require_all_deaths(roles: Roles, what: str) -> None:
    """Refuse a result that sets the fit's predictions against deaths of every cause."""
    if roles.expected_col is not None:
        raise DataError(
            f"With expected_col there is no {what}: the fit predicts net survival, and the deaths "
            "that were seen include the population's. Check the fit with plot_kaplan_meier, and "
            "compare models with waic or cross_validate."
        )
