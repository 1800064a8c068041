"""The shared frailty: a factor u on all the hazards of a group.

    u ~ Gamma with mean 1 and variance theta,    sqrt(theta) ~ exponential

The likelihood integrates over u, so the term has no column in the path. Its one unknown is theta.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.analysis.terms.term import Term, Words
from pslib_jax.data.messages import counted
from pslib_jax.data.study.study import Covariates
from pslib_jax.inference.dense.smoother import AnyDensePosterior
from pslib_jax.model.frailty import frailty_variance


class Frailty(Term):
    noun = "a frailty"
    likelihood_names = (FRAILTY_VARIANCE,)

    @property
    def is_present(self) -> bool:
        return self.study.schema.frailty is not None

    def check(self) -> None:
        if len(self.study.groups) == 1:
            raise DataError(
                f"Every row has the same {self.study.schema.frailty!r}, so its frailty cannot be "
                "told from the baseline hazard. Leave frailty out, or name the column of the "
                "groups."
            )

    def likelihood_columns(self) -> dict[str, np.ndarray]:
        return {"groups": self.study.group}

    def likelihood_parameters(self, posterior: AnyDensePosterior) -> dict[str, np.ndarray]:
        return {FRAILTY_VARIANCE: np.asarray(posterior.frailty_variance)}

    def prediction_arguments(self, fit: FitRecord, rows: Covariates) -> dict[str, np.ndarray]:
        return {"frailty_variance": fit._hyperparameters[FRAILTY_VARIANCE]}

    def facts(self, estimate: Callable[[str], str]) -> Iterator[tuple[str, str]]:
        column, groups = self.study.schema.frailty, counted(len(self.study.groups), "group")
        yield (
            "frailty",
            f"gamma, by {column} ({groups}), with variance {estimate(FRAILTY_VARIANCE)}",
        )

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        column, count = say(str(self.study.schema.frailty)), len(self.study.groups)
        each = ", one for each cause" if len(fits) > 1 else ""
        yield (
            f"Those with the same {column} ({count:,} groups) shared a gamma frailty of mean "
            f"1{each}."
        )

    def describe_prior(self, fit: FitRecord) -> Iterator[str]:
        median_sd = np.sqrt(frailty_variance(np.zeros(())))
        fixed = np.ptp(fit._hyperparameters[FRAILTY_VARIANCE]) == 0
        use = "fixed at its approximate posterior mode" if fixed else "integrated over"
        yield (
            "The frailty's standard deviation had an exponential prior with mean "
            f"{median_sd / np.log(2):.3g}, and was {use}."
        )

    def describe_summaries(self, fit: FitRecord) -> Iterator[str]:
        yield "Hazard ratios are conditional on the frailty, and curves are averaged over it."
