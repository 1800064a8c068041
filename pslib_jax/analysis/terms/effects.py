"""The intercept and the covariates' effects, each of which walks from interval to interval or is
static.

    beta_1 ~ N(mean, cov),    beta_jc = beta_1c + drift_c * (a walk that ends with variance 1)_j

A static effect has no walk, and is a constant column. The intercept is always the first changing
column, even when it is static. The sampler sees these columns centred and scaled, so their draws
return to the record through `Scaling`, with their means and errors.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.term import Blocks, ByKind, Drifts, Exported, Term, Words, joined
from pslib_jax.data.study.study import Covariates, Study

# Default priors, in log hazard per sd of a covariate, or between the values of a binary one.
# The intercept's are for the average subject, around the crude event rate.
EFFECT_SD, BASELINE_SD = 2.5, 5.0
BASELINE_DRIFT = 2.0  # the scale of the prior for the drift over all intervals
PLUGGED_IN_DRIFT, _TOTAL_DRIFT, _MOST_DRIFT = 0.5, 1.5, 1.0


def varying_columns(study: Study, static: Iterable[str] | bool) -> np.ndarray:
    """Which coefficients may change. `static` holds names of terms or of single coefficients."""
    schema = study.schema
    if isinstance(static, bool):
        return np.arange(len(schema.names)) < (1 if static else np.inf)
    columns: dict[str, tuple[int, ...]] = {
        name: (index,) for index, name in enumerate(schema.names)
    }
    columns |= schema.recipe.plain_terms
    columns |= schema.recipe.terms  # with the parts of a smooth, such as age:sex
    columns |= {text: schema.terms[term] for term, text in schema.term_formulas.items()}
    columns |= schema.terms
    # A smooth may be spaced as the user's formula has it.
    smooths = {_packed(text): it.term for it in schema.smooths for text in (it.term, it.text)}
    varying = np.ones(len(schema.names), bool)
    for given in static:
        name = given if given in columns else smooths.get(_packed(given), given)
        if name not in columns:
            raise DataError(
                f"static names {name!r}, which is not in the model. "
                f"Its terms are: {', '.join(schema.terms)}."
            )
        varying[list(columns[name])] = False
    return varying


def _packed(text: str) -> str:
    return str(text).replace(" ", "")


def varying_in(fit: FitRecord) -> np.ndarray:
    """Which coefficients of a fit could change. With one interval, none could."""
    return varying_columns(fit._study, fit._settings.get("static", ())) & (len(fit.mean) > 1)


def sampler_order(names: Sequence[str], varying: np.ndarray) -> np.ndarray:
    """The user's column behind each of the sampler's: the intercept, the changing effects, then
    the static ones. Within those they go by name, so that a formula's order changes nothing."""
    return np.array([0, *sorted(range(1, len(names)), key=lambda at: (not varying[at], names[at]))])


def drift_name(effect: str) -> str:
    return f"{effect} drift"


def drift_scales(varying: np.ndarray, integrate: bool) -> np.ndarray:
    """The scale of the prior for each coefficient's drift.

    When the drifts are integrated over, the covariates share a budget: few may each change much,
    and many weak ones do not drown the prediction in noise.
    """
    count = max(varying[1:].sum(), 1)
    effect = min(_TOTAL_DRIFT / math.sqrt(count), _MOST_DRIFT) if integrate else PLUGGED_IN_DRIFT
    return np.array([BASELINE_DRIFT] + [effect] * (len(varying) - 1))


class Effects(Term):
    noun = "the effects"

    @property
    def is_present(self) -> bool:
        return True

    @property
    def is_plain(self) -> bool:
        return True

    @property
    def _order(self) -> np.ndarray:
        return sampler_order(self.study.schema.names, self.varying)

    @property
    def labels(self) -> list[str]:
        return [self.study.schema.names[at] for at in self._order]

    def columns(self, rows: Covariates) -> ByKind:
        """The design must have its static effects last, as `sampler_order` puts them."""
        num_changing = 1 + np.count_nonzero(self.varying[1:])
        changing, static = rows.design.T[:num_changing], rows.design.T[num_changing:]
        return ByKind(changing=changing, constant=static if len(static) else None)

    def row_keys(self) -> list[np.ndarray]:
        names = self.study.schema.names
        return [self.study.design[:, names.index(name)] for name in sorted(names)]

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        """A walk with a drift of its own for each coefficient that may change."""
        if drifts == "given":
            return
        labels, moving = self.labels, np.flatnonzero(self.varying[self._order])
        yield Blocks(
            names=[drift_name(labels[column]) for column in moving],
            units=drift_scales(self.varying, drifts == "integrated")[moving],
            profiles=walk,
            directions=np.eye(len(labels))[moving, None],
        )

    def num_unknowns(self, num_intervals: int) -> int:
        return len(self.varying) + int(self.varying.sum()) * (num_intervals - 1)

    def coefficients(self, fit: FitRecord) -> ByKind:
        return ByKind(changing=np.moveaxis(fit.paths, 0, -1))

    def exported(self, fit: FitRecord) -> Iterator[Exported]:
        yield Exported("beta", fit.paths, ["interval", "term"], {"term": list(fit.names)})

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterator[str]:
        varying, covariates = varying_in(fits[0]), list(self.study.schema.terms.items())[1:]
        terms = {say.term(name): varying[list(at)].any() for name, at in covariates}
        yield f"The log hazard depended on {joined(terms)}." if terms else "It had no covariates."
        moving = ["the log baseline hazard"] if varying[0] else []
        steady = [name for name, moves in terms.items() if not moves]
        if len(steady) < len(terms):
            moving.append("the other coefficients" if steady else "every coefficient")
        if steady:
            plural = "s" if len(steady) > 1 else ""
            yield f"The effect{plural} of {joined(steady)} did not change over time."
        if moving:
            evolution = str(fits[0]._settings.get("evolution"))
            order = "second" if "order=2" in evolution else "first"
            widths = ", whose steps grew with the time that they spanned"
            yield (
                f"From one interval to the next, {joined(moving)} followed a {order}-order "
                f"Gaussian random walk{widths if 'widths=True' in evolution else ''}."
            )

    def describe_scales(self, fit: FitRecord, drifts: Drifts) -> Iterator[str]:
        if drifts == "given":
            return
        varying = varying_in(fit)
        scales = drift_scales(varying, drifts == "integrated")
        if varying[0]:
            yield f"the overall change in the log baseline hazard (scale {scales[0]:.2g})"
        if varying[1:].any():
            yield f"the overall change in each standardised coefficient (scale {scales[1]:.2g})"

    def describe_prior(self, fit: FitRecord) -> Iterator[str]:
        if initial := fit._settings.get("initial"):
            yield f"The coefficients of the first interval had the normal prior {initial}."
        else:
            yield (
                "In the first interval, the log hazard of the average subject had a normal prior "
                f"around the log of the crude event rate, with standard deviation {BASELINE_SD:g}."
            )
            if len(fit.names) > 1:
                yield (
                    "Each log hazard ratio had a normal prior with mean 0 and standard deviation "
                    f"{EFFECT_SD:g}, per standard deviation of a covariate, or between the two "
                    "values of a binary one."
                )
        walks, evolution = varying_in(fit).any(), str(fit._settings.get("evolution"))
        if walks and evolution.startswith("Discount"):
            factor = evolution.partition("=")[2].rstrip(")")
            yield f"The covariance of each step was set by a discount factor of {factor}."
        elif walks and evolution.startswith("RandomWalk"):
            yield f"The covariance of each step was fixed, as {evolution}."

    def describe_summaries(self, fit: FitRecord) -> Iterator[str]:
        if varying_in(fit)[1:].any():
            yield (
                "A hazard ratio is the exponential of the posterior mean of a coefficient's "
                "average over follow-up, with each interval weighted by its information, as in "
                "Cox's estimate."
            )
