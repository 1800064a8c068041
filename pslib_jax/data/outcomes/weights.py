"""What the weights mean, and whether the intervals must be robust."""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.data.messages import counted, show
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles

_WHOLE = 1e-6  # a weight this near to a whole number, relative to its size, is one


def settle_weights(
    robust: Any, outcomes: Outcomes, roles: Roles
) -> tuple[bool, Outcomes, list[str]]:
    """Whether intervals are robust, the outcomes with the weights to fit, and notes."""
    automatic = isinstance(robust, str) and robust == "auto"
    if not automatic and not isinstance(robust, bool | np.bool_):
        raise DataError(f'robust must be "auto", True or False, not {show(robust)}.')
    weights = outcomes.weights
    if automatic:
        fractional = (np.abs(weights - weights.round()) > _WHOLE * weights).any()
        robust = roles.cluster_col is not None or fractional
    if roles.weights_col is not None:
        _weights(weights, show(roles.weights_col))
    return bool(robust), outcomes, []


def _weights(weights: np.ndarray, name: str) -> None:
    mean = weights.mean()
    if (np.abs(weights - weights.round()) > 1e-6 * weights).any():
        if 0.3 < mean < 1.5:  # intervals that are too wide do less harm
            return
        sign = "are not whole numbers"
    elif len(weights) >= 50 and 20 <= weights.min() < weights.max():
        sign = "have none of the small counts that frequencies would"
    else:
        return
    warn(
        f"The weights in {name} {sign}, and average {mean:.3g}. A weight counts its row that many "
        f"times, so the fit takes {counted(len(weights), 'row')} for {weights.sum():,.6g} and its "
        f"intervals are {'narrow' if mean > 1 else 'wide'} to match. If they are survey or "
        "probability weights, rescale them: divide by their mean, or for more cautious intervals "
        "multiply by sum(w) / sum(w**2)."
    )
