"""What the weights mean, and whether the intervals must be robust.

A *frequency* counts its row so many times. A *sampling weight* says only how much its row stands
for beside the others, so it has no scale. Where intervals are robust, weights are sampling weights.
"""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.data.messages import counted, show
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles

_WHOLE = 1e-6  # a weight this near to a whole number, relative to its size, is one
_WHOLE_AT_MOST = 1e-3  # however large it is
_ENOUGH_ROWS = 50  # for a pattern in the weights to mean anything
_SMALL_COUNT = 20  # frequencies nearly always include one below this
_ENOUGH_OF_EACH = 20  # events and other rows, to recognise a case-cohort sample
_MOST = 0.7  # the share of the times, or of the rows, that must follow a pattern
_ROWS_A_SAMPLING_RATE = 10  # a subcohort has at least so many rows for each distinct weight


def settle_weights(
    robust: Any, outcomes: Outcomes, roles: Roles
) -> tuple[bool, Outcomes, list[str]]:
    """Whether intervals are robust, the outcomes with the weights to fit, and notes."""
    automatic = isinstance(robust, str) and robust == "auto"
    if not automatic and not isinstance(robust, bool | np.bool_):
        raise DataError(f'robust must be "auto", True or False, not {show(robust)}.')
    weights, name = outcomes.weights, show(roles.weights_col)
    is_fractional = roles.weights_col is not None and not _are_whole(weights)
    if automatic:
        robust = roles.cluster_col is not None or is_fractional
    if robust:
        return True, outcomes._replace(weights=as_events(weights, outcomes.event == 1)), []

    if roles.cluster_col is not None:
        warn(
            f"With robust=False the intervals take no account of the clusters in "
            f"{show(roles.cluster_col)}. Leave out robust, or leave out cluster_col."
        )
    if automatic and roles.weights_col is not None:
        _doubt_frequencies(outcomes, name)
    note = (
        f"The weights in {name} are not whole numbers, but with robust=False each counts its row "
        "that many times."
    )
    return False, outcomes, [note] if is_fractional else []


def as_events(weights: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Sampling weights, scaled so that those of the events sum to their effective number.

    That is Kish's (sum of w)^2 / sum of w^2: as many events of equal weight would say as much.
    """
    if not weights.any():
        return weights
    relative = weights / weights.max()
    of_events = relative[event] if relative[event].any() else relative
    return np.asarray(relative * (of_events.sum() / (of_events @ of_events)))


def are_counts(weights: np.ndarray, robust: bool) -> bool:
    """Whether each weight stands for a whole number of independent copies."""
    return not robust and _are_whole(weights)


def _are_whole(weights: np.ndarray) -> bool:
    tolerance = np.minimum(_WHOLE * weights, _WHOLE_AT_MOST)
    return bool((np.abs(weights - weights.round()) <= tolerance).all())


def _doubt_frequencies(outcomes: Outcomes, name: str) -> None:
    """Warn if whole numbers look like sampling weights."""
    weights = outcomes.weights
    if len(weights) < _ENOUGH_ROWS:
        return
    if _SMALL_COUNT <= weights.min() < weights.max() and not _is_life_table(outcomes.exit):
        sign = "have none of the small counts that frequencies would"
    elif _is_case_cohort(weights, outcomes.event == 1):
        sign = "are 1 for the events and larger for the others, as in a case-cohort sample"
    else:
        return
    warn(
        f"The weights in {name} {sign}. As whole numbers they were taken for counts, so the fit "
        f"takes {counted(len(weights), 'row')} for {weights.sum():,.0f} and its intervals are "
        "narrow to match. If they are survey or sampling weights, give robust=True (--robust). If "
        "they are counts, robust=False (--no-robust) says so."
    )


def _is_life_table(exit: np.ndarray) -> bool:
    """Whether most times have the same number of rows, one for each group and outcome.

    In a sample of subjects, that number differs from time to time, or no two times are alike.
    """
    times, rows = np.unique(exit, return_counts=True)
    if len(times) == 1:
        return True
    usual, gaps = np.median(rows), np.diff(times)
    is_even = np.mean(np.abs(rows - usual) <= np.sqrt(usual) / 2) >= _MOST
    is_grid = np.mean(np.isclose(gaps, np.median(gaps))) >= _MOST
    return bool(is_even and (is_grid or usual > 1))


def _is_case_cohort(weights: np.ndarray, event: np.ndarray) -> bool:
    """Whether every event stands for itself, and the other rows share a few larger weights."""
    others = weights[~event]
    if min(len(others), event.sum()) < _ENOUGH_OF_EACH or (weights[event] != 1).any():
        return False
    sampled = others[others > 1]
    has_few_rates = len(np.unique(sampled)) * _ROWS_A_SAMPLING_RATE <= len(sampled)
    return bool(len(sampled) >= _MOST * len(others) and has_few_rates)
