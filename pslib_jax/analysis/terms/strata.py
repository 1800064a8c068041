"""Strata: one indexed column s, which adds alpha_j[s] to the log hazard in interval j.

    alpha_j[s] = sd * level_s + drift * walk_sj

The levels and the walks are standard normal, given that they sum to zero over the strata. The
intercept holds their average. Alone they would shrink every stratum towards it, and so bias the
effects: between.py adds the part of alpha that goes with the stratum's covariates.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.effects import varying_in
from pslib_jax.analysis.terms.term import Blocks, ByKind, Drifts, Exported, Term, Words, joined
from pslib_jax.analysis.terms.within.means import num_covariates
from pslib_jax.analysis.terms.within.screening import check_varies_within
from pslib_jax.data.study.study import Covariates

STRATA_SD, STRATA_DRIFT = 1.0, 1.0  # the scales of the priors for `sd` and `drift`
BETWEEN_SD, BETWEEN_DRIFT = 2.5, 1.5  # the same two of between.py, which are known
_COMPONENTS_PER_ROOT_EVENT, _LEAST_COMPONENTS = 3, 2
# More strata than this are fitted one by one. The prior is the same either way. A joint fit can
# sample the rows, and sees how a frailty ties the strata together, so there it serves more of them.
MOST_JOINT, _TIMES_AS_MANY, MANY_ROWS = 40, 3, 20_000
# Each covariate's mean can stand in for one stratum's level. One by one, the strata are drawn well
# only while most levels are their own. So that limit also grows with the covariates, up to a point.
_USUAL_COVARIATES, _MOST_GROWTH = 10, 4
# Strata and random effects cannot both be fitted one by one. If both are many, the fewer are
# joint unknowns, up to this number.
MOST_OF_THE_FEWER = 120
_LARGEST_EXPORT = 2**26  # numbers
_ROUNDING = 1e-9  # sums of fractional weights differ by this much with their order

# Among a fit's settings: True, or `ANCHORED` if within/anchor.py moved it. A saved fit that has no
# such setting was made without between.py.
WITHIN, ANCHORED = "within_strata", "partial likelihood"


class Strata(Term):
    noun = "strata"

    @property
    def is_present(self) -> bool:
        return bool(self.study.schema.strata_cols)

    @property
    def is_plain(self) -> bool:
        return not self.width

    def check(self) -> None:
        if self.width:
            check_varies_within(self.study)

    @property
    def width(self) -> int:
        """A single stratum has the common baseline, and needs no coefficient."""
        count = len(self.study.schema.stratification.members)
        return count if count > 1 else 0

    @property
    def labels(self) -> list[str]:
        return [f"strata[{label}]" for label in self.study.schema.strata[: self.width]]

    @property
    def is_by_group(self) -> bool:
        random = self.study.schema.random
        num_random = sum(len(random.groupings[it.grouping].groups) for it in random.effects)
        if self.width <= MOST_OF_THE_FEWER < num_random:
            return False
        favours_joint = len(self.study) >= MANY_ROWS or self.study.schema.frailty is not None
        growth = min(num_covariates(self.study) / _USUAL_COVARIATES, _MOST_GROWTH)
        return self.width > MOST_JOINT * max(growth, _TIMES_AS_MANY if favours_joint else 1)

    def columns(self, rows: Covariates) -> ByKind:
        return ByKind(indexed=rows.stratum[None]) if self.width else ByKind()

    def num_components(self, num_intervals: int) -> int:
        """A walk keeps the slow components that the average stratum's events could show."""
        events = self.study.weights @ self.study.event / self.width
        wanted = math.floor(_COMPONENTS_PER_ROOT_EVENT * math.sqrt(events) + _ROUNDING)
        return min(num_intervals - 1, max(_LEAST_COMPONENTS, wanted))

    def shapes(self, walk: np.ndarray) -> np.ndarray:
        """(J, components): the profiles that are kept of a walk, apart from its level."""
        shapes, sizes, _ = np.linalg.svd(walk - walk.mean(axis=0), full_matrices=False)
        return (shapes * sizes)[:, : self.num_components(len(walk))]

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        if not self.width:
            return
        contrasts = np.zeros((1, 0, 0))
        if not self.is_by_group:
            from scipy.linalg import helmert

            contrasts = helmert(self.width)[None]
        constant, by_group = np.ones((len(walk), 1)), self.is_by_group
        yield Blocks(["strata sd"], np.array([STRATA_SD]), constant, contrasts, by_group)
        if walk.size:
            slowest = self.shapes(walk)
            yield Blocks(["strata drift"], np.array([STRATA_DRIFT]), slowest, contrasts, by_group)

    def num_unknowns(self, num_intervals: int) -> int:
        if self.is_by_group or not self.width:
            return 0
        return (self.width - 1) * (1 + self.num_components(num_intervals))

    def num_group_unknowns(self, num_intervals: int) -> int:
        return self.width * (1 + self.num_components(num_intervals)) if self.is_by_group else 0

    def to_record(self, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"_strata": paths} if self.width else {}

    def groups_to_record(self, draws: np.ndarray, profiles: np.ndarray) -> dict[str, np.ndarray]:
        draws = np.array(draws, np.float64, order="C")
        draws.flags.writeable = False  # so the record need not copy them
        return {"_strata": draws, "_strata_profiles": profiles}

    def coefficients(self, fit: FitRecord) -> ByKind:
        if not self.width:
            return ByKind()
        assert fit._strata is not None
        return ByKind(indexed=np.moveaxis(fit._strata, 0, -1))

    def exported(self, fit: FitRecord) -> Iterator[Exported]:
        """Where each interval's values would be too many, only each stratum's average over them."""
        draws, profiles = fit._strata, fit._strata_profiles
        if draws is None:
            return
        coords = {"stratum": list(self.study.schema.strata)}
        if profiles is not None and len(draws) * len(profiles) * self.width > _LARGEST_EXPORT:
            yield Exported("strata_level", profiles.mean(axis=0) @ draws, ["stratum"], coords)
        else:
            values = draws if profiles is None else profiles @ draws
            yield Exported("strata", values, ["interval", "stratum"], coords)

    def facts(self, estimate: Callable[[str], str]) -> Iterator[tuple[str, str]]:
        schema = self.study.schema
        yield "strata", f"{len(schema.strata):,}, by {' and '.join(schema.strata_cols)}"

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        if not self.width:
            return
        own = (
            f"Each of {self.width:,} strata, by {joined(map(say, self.study.schema.strata_cols))}, "
            "had its own baseline hazard"
        )
        if not _compares_within(fits[0]):
            yield f"{own}, shrunk towards a common one."
            return
        yield (
            f"{own}. Its logarithm was shrunk towards a linear function of the mean covariates of "
            "the stratum's subjects on entry (a between-within model), so that the effects rest on "
            "comparisons within strata."
        )
        if moved := [fit._settings.get(WITHIN) == ANCHORED for fit in fits].count(True):
            which = "" if moved == len(fits) else f" for {moved} of the {len(fits)} causes"
            yield (
                f"As that did not suffice{which}, the draws were then moved so that each effect's "
                "average over time had the estimate and the covariance of Cox's stratified partial "
                "likelihood, under the same prior and with Efron's rule for ties."
            )

    def describe_scales(self, fit: FitRecord, drifts: Drifts) -> Iterator[str]:
        if self.width:
            yield f"the strata's levels of log hazard (scale {STRATA_SD:g})"
            if len(fit.mean) > 1:
                yield f"their change over time (scale {STRATA_DRIFT:g})"

    def describe_prior(self, fit: FitRecord) -> Iterator[str]:
        if self.width and _compares_within(fit):
            change = f", and {BETWEEN_DRIFT:g} for its overall change over time"
            yield (
                "The part of the strata's log hazards that went with their mean covariates had a "
                f"normal prior with standard deviation {BETWEEN_SD:g}"
                f"{change if varying_in(fit)[1:].any() else ''}."
            )


def _compares_within(fit: FitRecord) -> bool:
    return bool(fit._settings.get(WITHIN)) and len(fit.names) > 1
