"""Gaussian random effects. Each adds, to the log hazard of a row in group g and at all times,

    loading * u_g,    u_g ~ N(0, sd^2) independently,    sd ~ half-t.

The loading is 1 for an intercept, and x less its origin for a slope (data/study/groupings.py). The
sampler gives them columns and a prior, from `group_effects`.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.term import Drifts, Exported, GroupEffects, Term, Words, joined
from pslib_jax.data.columns.labels import exact_array, exact_index
from pslib_jax.data.messages import counted, show
from pslib_jax.data.study.groupings import Grouping, RandomEffect, are_alike, lies_within
from pslib_jax.data.study.study import Covariates, Study

# The scales of the sds' priors. A slope's is per sd of x, or between the values of a binary x.
INTERCEPT_SD, SLOPE_SD = 1.0, 0.5


def sd_name(effect: RandomEffect) -> str:
    return f"{effect.name} sd"


class RandomEffects(Term):
    noun = "random effects"

    @classmethod
    def of(cls, study: Study) -> "RandomEffects":
        """Those of a study, which may be none."""
        return cls(study, np.ones(len(study.schema.names), bool))

    @property
    def _effects(self) -> tuple[RandomEffect, ...]:
        return self.study.schema.random.effects

    def _grouping(self, effect: RandomEffect) -> Grouping:
        return self.study.schema.random.groupings[effect.grouping]

    def _num_fitted(self, effect: RandomEffect) -> int:
        """A part of a study may have no row of some groups."""
        return len(np.unique(self.study.members[:, effect.grouping]))

    @property
    def is_present(self) -> bool:
        return bool(self._effects)

    def check(self) -> None:
        study, schema = self.study, self.study.schema
        for effect in self._effects:
            members, groups = study.members[:, effect.grouping], self._grouping(effect).name
            if effect.column is not None:
                continue
            if schema.frailty is not None and are_alike(members, study.group):
                raise DataError(
                    f"{effect.name} and frailty={show(schema.frailty)} both give each group a "
                    "factor on its hazard, and cannot be told apart. Keep one."
                )
            if schema.strata_cols and lies_within(study.stratum, members):
                raise DataError(
                    f"{effect.name} is already accounted for by strata=, which gives each "
                    f"{show(groups)} its own baseline hazard. Keep one. A slope, as in "
                    f"random({groups}, x), can stay."
                )

    def group_effects(self, rows: Covariates) -> list[GroupEffects]:
        return [
            GroupEffects(
                name=sd_name(effect),
                label=effect.name,
                unit=INTERCEPT_SD if effect.column is None else SLOPE_SD / effect.scale,
                count=len(self._grouping(effect).groups),
                groups=rows.members[:, effect.grouping],
                weights=None if effect.column is None else rows.loadings[:, place],
            )
            for place, effect in enumerate(self._effects)
        ]

    def row_keys(self) -> list[np.ndarray]:
        return list(self.study.members.T)  # the loadings follow from the design

    def group_draws_to_record(self, draws: list[np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self.draw_shapes(), draws, strict=True))

    def group_draws(self, fit: FitRecord) -> list[np.ndarray]:
        return [fit._term_draws[effect.name] for effect in self._effects]

    def draw_shapes(self) -> dict[str, tuple[int, ...]]:
        return {effect.name: (len(self._grouping(effect).groups),) for effect in self._effects}

    def exported(self, fit: FitRecord) -> Iterator[Exported]:
        for effect, draws in zip(self._effects, self.group_draws(fit), strict=True):
            grouping = self._grouping(effect)
            # A slash would part a name into a path.
            name, axis = (it.replace("/", "|") for it in (effect.name, f"{grouping.name} group"))
            labels = exact_array(exact_index(grouping.labels)).tolist()
            yield Exported(name, draws, [axis], {axis: labels})

    def facts(self, estimate: Callable[[str], str]) -> Iterator[tuple[str, str]]:
        for effect in self._effects:
            groups = counted(self._num_fitted(effect), "group")
            about = f", about {effect.origin:.4g}" if effect.origin else ""
            yield "random", f"{effect.name}: {groups}{about}, sd {estimate(sd_name(effect))}"

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        names = self.study.schema.names
        for place in dict.fromkeys(effect.grouping for effect in self._effects):
            own = [effect for effect in self._effects if effect.grouping == place]
            parts = [
                "a random intercept"
                if effect.column is None
                else f"a random slope on {say.expression(names[effect.column])}"
                + (f" (measured from {effect.origin:.4g})" if effect.origin else "")
                for effect in own
            ]
            columns = joined(map(say, self._grouping(own[0]).columns))
            yield (
                f"Those with the same {columns} ({self._num_fitted(own[0]):,} groups) shared "
                f"{joined(parts)}."
            )
        apart = ", and each cause had its own" if len(fits) > 1 else ""
        yield (
            "The random effects were normal with mean 0 on the scale of the log hazard, "
            f"independent of each other and constant over time{apart}."
        )

    def describe_scales(self, fit: FitRecord, drifts: Drifts) -> Iterator[str]:
        if any(effect.column is None for effect in self._effects):
            yield f"the random intercepts (scale {INTERCEPT_SD:g})"
        if any(effect.column is not None for effect in self._effects):
            yield f"the random slopes on a standardised covariate (scale {SLOPE_SD:g})"

    def describe_summaries(self, fit: FitRecord) -> Iterator[str]:
        yield (
            "Hazard ratios are conditional on the random effects, and curves for the fitted "
            "subjects use those of their own groups."
        )
