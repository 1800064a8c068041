"""The checks behind `InferenceWarning`. Each finding says what is wrong and what to do."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pslib_jax.analysis.sampling.dense_run import HEAVY_TAIL, largest_pareto_k
from pslib_jax.analysis.terms.effects import EFFECT_SD
from pslib_jax.analysis.terms.within.screening import constant_within_strata
from pslib_jax.data.messages import listing
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.support.coefficients import known_causes

_MIN_PATHS = 100
_MIN_STAGE = 20
_MOST_NAMED = 8
_MAX_ERROR = 0.2  # Monte Carlo error, in posterior sds
# The prior decides if its share of the variance or its pull on the mean is large, or if both are
# fairly large. One fairly large pull is only the shrinking of a wide interval.
_MAX_PRIOR_SHARE, _MAX_PRIOR_PULL = 0.5, 0.5
_FAIR_SHARE, _FAIR_PULL = 1 / 3, 0.4
_USUAL_CAUSES = (
    "The usual causes are a level with no events or only events (separation), columns that "
    "determine each other, and too few events. Merge rare levels, drop a term, or give an "
    "initial=Normal(...) that you believe."
)


def sampler_findings(
    ess: pd.DataFrame,
    num_draws: int,
    relative_error: np.ndarray,
    pareto_k: float,
    converged: bool,
    remedy: str,
) -> Iterator[str]:
    """`ess` has the stages to judge, and `relative_error` is the Monte Carlo error (J, p) in
    posterior sds. `pareto_k` is NaN unless the paths come straight from importance weights."""
    floors = [_MIN_PATHS if stage == "paths" else _MIN_STAGE for stage in ess]
    shortfall = ess.to_numpy() / floors
    if shortfall.min() < 1:
        row, column = divmod(int(shortfall.argmin()), len(floors))
        yield (
            f"The effective sample size is low in {(shortfall < 1).any(axis=1).sum()} of "
            f"{len(ess)} intervals, down to {ess.iloc[row, column]:.0f} ({ess.columns[column]}, "
            f"interval {row + 1}), so the posterior may be wrong. {remedy}."
        )
    elif relative_error.max() > _MAX_ERROR:
        yield (
            f"The Monte Carlo error of a mean reaches {relative_error.max():.2f} posterior sd "
            f"(interval {relative_error.max(axis=1).argmax() + 1}): the effective sample size "
            f"there is low. {remedy}."
        )
    elif pareto_k > largest_pareto_k(ess.to_numpy().min(), num_draws):
        yield (
            f"The importance weights have a heavy tail (Pareto k is {pareto_k:.2f}, above "
            f"{HEAVY_TAIL}), so the posterior may be wrong and its errors too small. {remedy}."
        )
    if not converged:
        yield (
            "The optimiser behind the Gaussian fit did not settle, so the proposals, and any "
            "learned variances, may be poor. Use a narrower initial distribution, fewer "
            "intervals or fewer terms."
        )


def prior_findings(
    names: np.ndarray,
    paths: np.ndarray,
    sd: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    learned: bool,
    default: bool,
    study: Study,
) -> Iterator[str]:
    """All in the sampler's coordinates; `mean` and `cov` are the initial distribution's.

    `learned` and `default` say whether the steps and that distribution were left to us.
    """
    # A start with no events leaves the log hazard vague and the hazard clear: near 0.
    judged = np.arange(len(names)) >= (learned and default)
    first = paths[:, 0].astype(np.float64)
    posterior_cov = np.atleast_2d(np.cov(first, rowvar=False))
    response = posterior_cov @ np.linalg.pinv(cov, hermitian=True)
    variance = np.where(np.diag(posterior_cov) > 0, np.diag(posterior_cov), np.inf)
    # How the posterior's variance and its mean, in sds, respond to the log of the prior's variance.
    share = (response * posterior_cov).sum(axis=1) / variance
    pull = np.abs(response @ (first.mean(axis=0) - mean)) / np.sqrt(variance)
    are_both_fair = (share > _FAIR_SHARE) & (pull > _FAIR_PULL)
    decided = judged & ((share > _MAX_PRIOR_SHARE) | (pull > _MAX_PRIOR_PULL) | are_both_fair)
    if learned:  # given steps have a finding of their own for so wide a posterior
        decided |= judged & (sd[0] > EFFECT_SD)
    adrift = (sd > EFFECT_SD) & ~decided
    if decided.any() or adrift.any():
        is_unexplained = ~np.isin(names, constant_within_strata(study))  # those have their warning
        decided, adrift = decided & is_unexplained, adrift & is_unexplained
    if decided.any():
        causes = known_causes(study, [study.schema.names.index(it) for it in names[decided]])
        yield (
            f"The prior decides {listing(names[decided], _MOST_NAMED)}: another initial "
            f"distribution would give another answer. {' '.join(causes) or _USUAL_CAUSES}"
        )
    if adrift.any() and not learned:
        yield (
            f"The prior decides {listing(names[adrift.any(axis=0)], _MOST_NAMED)} in "
            f"{adrift.any(axis=1).sum()} of {len(sd)} intervals, first in interval "
            f"{adrift.any(axis=1).argmax() + 1}: the data there say next to nothing, and the "
            "variance grows with every step. Name the term in static, use fewer intervals, or "
            "use evolution=Learned() in place of a discount."
        )
