"""The penalised part of each `s(...)`: constant columns w, which add w'gamma to the log hazard.

    gamma ~ N(0, roughness^2 I),    with a roughness for each curve
    roughness ~ half-t of scale 0.5 * (the events for each curve) / 100, from 0.05 to 0.5

A few dozen events cannot tell a curve from noise, so under a wide prior each curve adds its noise
to every prediction. The narrow prior keeps such curves near their lines, and its heavy tail still
lets a clear bend through. With many events it would only flatten real curves and make their bands
too narrow. `experiments/smooths.py` measures both.

data/formula/smooths/basis.py builds the basis so that this prior is the spline's penalty. A
smooth's linear part is among the effects.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.term import Blocks, ByKind, Drifts, Exported, Term, Words, joined
from pslib_jax.data.study.study import Covariates, Study

ROUGHNESS = 0.5  # the prior's scale for a smooth's root mean square departure from its line
ENOUGH_EVENTS = 100  # for each curve. With fewer, that scale shrinks in proportion
FEWEST_EVENTS = 10  # and below this it shrinks no further


def roughness_scale(study: Study) -> float:
    """The scale of each roughness's prior. Each level of `s(x, by=g)` counts as a curve."""
    smooths = study.schema.smooths
    if not any(smooth.is_tempered for smooth in smooths):
        return ROUGHNESS
    events = study.weights @ study.event / len(smooths)
    return float(ROUGHNESS * np.clip(events, FEWEST_EVENTS, ENOUGH_EVENTS) / ENOUGH_EVENTS)


class Smooths(Term):
    noun = "a smooth"

    @property
    def is_present(self) -> bool:
        return bool(self.study.schema.smooths)

    @property
    def labels(self) -> list[str]:
        return [
            f"{smooth.name}[{number}]"
            for smooth in self.study.schema.smooths
            for number in range(smooth.loadings.shape[1])
        ]

    def columns(self, rows: Covariates) -> ByKind:
        return ByKind(constant=rows.basis.T)

    def row_keys(self) -> list[np.ndarray]:
        return []  # a basis follows from its linear columns

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        for smooth in self.study.schema.smooths:
            yield Blocks(
                names=[f"{smooth.name} roughness"],
                units=np.array([roughness_scale(self.study)]),
                profiles=np.ones((len(walk), 1)),
                directions=np.eye(self.width)[None, smooth.columns],
            )

    def num_unknowns(self, num_intervals: int) -> int:
        return self.width

    def to_record(self, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"_curves": paths[:, 0]}

    def coefficients(self, fit: FitRecord) -> ByKind:
        assert fit._curves is not None
        return ByKind(constant=fit._curves.T)

    def exported(self, fit: FitRecord) -> Iterator[Exported]:
        assert fit._curves is not None
        for smooth in self.study.schema.smooths:
            name = smooth.name.replace("/", "|")  # a slash would part the name into a path
            yield Exported(name, fit._curves[:, smooth.columns], [f"{name} basis"], {})

    def facts(self, estimate: Callable[[str], str]) -> Iterator[tuple[str, str]]:
        yield "smooths", ", ".join(dict.fromkeys(it.term for it in self.study.schema.smooths))

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        for smooth in {it.term: it for it in self.study.schema.smooths}.values():
            variables = joined(map(say.expression, smooth.variables))
            kind = "natural cubic spline" if len(smooth.linear) == 1 else "thin-plate spline"
            curve = (
                f"a linear term plus a penalised {kind} with {smooth.loadings.shape[1]} basis "
                "functions, which was constant over time"
            )
            if smooth.by is None:
                yield f"The effect of {variables} was {curve}."
            elif smooth.by.level is None:
                by = say.expression(smooth.by.variable)
                yield f"The coefficient of {by} depended on {variables}, through {curve}."
            else:
                yield (
                    f"Each level of {say.expression(smooth.by.variable)} had an effect of "
                    f"{variables} of its own: {curve} and had its own roughness."
                )

    def describe_scales(self, fit: FitRecord, drifts: Drifts) -> Iterator[str]:
        scale = f"scale {ROUGHNESS:g}"
        # The rule, and not its result, since competing causes differ in their events.
        if any(smooth.is_tempered for smooth in self.study.schema.smooths):
            scale += (
                f", reduced in proportion if there were under {ENOUGH_EVENTS} events for each "
                f"spline, to no less than {ROUGHNESS * FEWEST_EVENTS / ENOUGH_EVENTS:g}"
            )
        yield f"each spline's departure from its linear term ({scale})"
