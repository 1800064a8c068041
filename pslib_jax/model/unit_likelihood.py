"""The likelihood of each unit's follow-up. Fitting, scoring and prediction all take it from here.

With no frailty, a unit that survived the cumulative hazard H, and had events in spans of
cumulative hazards H_s and weights w_s, has

    log L = sum of the log hazards at its exact events  -  H  +  sum of w_s log(1 - exp(-H_s)).

A frailty multiplies all the unit's hazards and is integrated out, as `model/frailty.py` describes.
The first term is the same either way, and is linear in the coefficients, so the caller adds it.
The spans' `law` may put another function in the place of log(1 - exp(-H_s)).
"""

from pslib_jax.model.follow_up import FollowUp
from pslib_jax.model.frailty import log_marginal_likelihood
from pslib_jax.smc.arrays import Array


def log_likelihood_by_unit(follow_up: FollowUp, variance: Array | None) -> Array:
    """(U, K) log L but for its first term. `variance` (K,) is the frailty's, if there is one."""
    if variance is not None:
        return log_marginal_likelihood(follow_up, variance)
    survived, spans = follow_up.survived, follow_up.spans
    if spans is None:
        return -survived
    return spans.sum_by_unit(spans.law.log_probability(spans.safe()), len(survived)) - survived
