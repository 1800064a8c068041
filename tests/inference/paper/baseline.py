"""Studies with no covariate, whose posterior is known by quadrature however hard they are."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from tests.exact import expand

EDGES = np.arange(9.0)


def falling_hazard(size=250):
    """A hazard that falls twentyfold, so that a tight random walk lags far behind it."""
    rng = np.random.default_rng(0)
    cumulative = np.append(0, np.cumsum(0.5 * 0.65 ** EDGES[:-1]))
    time = np.interp(rng.exponential(size=size), cumulative, EDGES)
    return {
        "design": np.ones((size, 1)),
        "time": time,
        "event": time < EDGES[-1],
        "entry": np.zeros(size),
        "weights": np.ones(size),
    }


def quadrature(rows, variances, axis):
    """The posterior of a walk from 0 whose steps, the first included, have these variances."""
    exposure, events = (array.sum(axis=0)[:, None] for array in expand(rows, EDGES))
    log_likelihood = events * axis - exposure * np.exp(axis)
    peaks = log_likelihood.max(axis=1, keepdims=True)
    likelihood, cell = np.exp(log_likelihood - peaks), axis[1] - axis[0]
    kernels = [cell * stats.norm.pdf(axis[:, None], axis, v**0.5) for v in variances[1:]]
    forward = [cell * stats.norm.pdf(axis, 0, variances[0] ** 0.5) * likelihood[0]]
    future = [np.ones_like(axis)]
    for j in range(1, len(variances)):
        forward.append(forward[-1] @ kernels[j - 1] * likelihood[j])
        future.insert(0, kernels[-j] @ (likelihood[-j] * future[0]))
    evidence = forward[-1].sum()
    smoothed = np.array(forward) * future / evidence
    mean = smoothed @ axis
    return SimpleNamespace(
        mean=mean,
        sd=np.sqrt(smoothed @ axis**2 - mean**2),
        log_evidence=np.log(evidence) + peaks.sum(),
    )
