"""What the parts of a report share while it is being written."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.page.arms import Arms
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.states.curves import against_averages
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.study.study import Study


class Result(NamedTuple):
    """An estimate with its interval, as a table of the page shows it."""

    heading: str  # of the results of its kind
    name: str
    text: str
    estimate: float  # for a ratio, its logarithm
    sd: float  # on that scale: of the normal law with an interval as wide


Fits = Sequence[FitRecord]  # one, or those of competing causes


@dataclass(frozen=True)
class Draft:
    """A page, with the fits and the choices that each of its parts is written from."""

    page: Page
    say: Wording
    fits: Mapping[Any, FitRecord]  # by cause or transition, or the one fit under None
    level: float
    at: Mapping[str, Any]
    times: np.ndarray
    are_times_given: bool
    arms: Arms  # for the checks of fit
    states: Any = None  # the `MultiState`, if the fits are of its transitions
    shown: list[Result] = field(default_factory=list)  # the main results so far

    @property
    def first(self) -> FitRecord:
        return next(iter(self.fits.values()))

    @property
    def study(self) -> Study:
        return self.first._study

    @property
    def has_causes(self) -> bool:
        return None not in self.fits

    @property
    def start(self) -> Any:
        """The state in which a multi-state model's curves start: by default, the first."""
        return self.states.states[0]

    @property
    def style(self) -> dict[str, Any]:
        """The arguments that every figure takes."""
        return {"level": self.level, "labels": self.say.labels, "time_unit": self.say.unit}

    @property
    def band(self) -> str:
        return self.say.band(self.level)

    @property
    def against_averages(self) -> list[str]:
        """Why a standardised curve would mislead. Empty if it would not."""
        if self.states is not None:
            return against_averages(self.states._cohort, list(self.fits.values()), self.at)
        return caveats.of_average(list(self.fits.values()), list(self.at))

    def each_cause(self) -> Iterator[tuple[Any, FitRecord]]:
        """Each cause with its fit, after its heading."""
        for cause, fit in self.fits.items():
            if cause is not None:
                self.page.heading(cause_name(self.say, cause), 3)
            yield cause, fit

    def one_by_one(self) -> Iterator["Draft"]:
        """A draft of the same page for each fit, in the words of that fit's own formula."""
        for key, fit in self.fits.items():
            yield replace(self, fits={key: fit}, say=Wording(fit, self.say.labels, self.say.unit))

    def leave_out(self, sentence: str, warnings: list[str]) -> None:
        self.page.paragraph(" ".join([sentence, "It would need this warning:", *warnings]))

    def result(self, heading: str, name: str, text: str, values: np.ndarray) -> Result:
        """A main result, from its estimate and the ends of its interval."""
        estimate, lower, upper = values
        sd = (upper - lower) / (2 * ndtri((1 + self.level) / 2))
        return Result(heading, name, text, estimate, sd)
