"""The evidence that some unknowns are not 0, where the rows are not independent copies.

Take the unknowns along their principal axes, with the prior N(0, 1) and the posterior N(m, v). The
likelihood, with all else integrated out, then has the precision h = 1 / v - 1 and the score
b = m / v. Where the unknowns are 0, the model gives b the variance h, and the sandwich another. The
ratio of their sums is this test's own design effect, by which both b and h are divided.
"""

import numpy as np

from pslib_jax.analysis.robust.clusters import widening
from pslib_jax.analysis.robust.responses import JointResponse
from pslib_jax.analysis.robust.scores import ClusterScores
from pslib_jax.analysis.sampling.gaussian.stages import Fitted
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.smc.arrays import to_host

_SEED = 0  # of the draws at which the scores are taken
_LEAST_VARIANCE = 1e-12


def score_covariance(problem: PosedProblem, fitted: Fitted) -> np.ndarray:
    """(D, D) the robust counterpart of the fit's precision. A frailty's variance keeps its own."""
    response, leading = JointResponse(fitted), fitted.data.num_leading
    scores = ClusterScores(problem, response, np.random.default_rng(_SEED))
    total = sum(it.T @ it for it in (response.in_unknowns(*own) for own in scores))
    cov = np.array(to_host(fitted.gaussian.position.precision))
    cov[leading:, leading:] = total * widening(problem.study) ** 2 / scores.num_draws
    return cov


def noise_of_means(of_scores: np.ndarray, response: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """(q,) the variance of each m, were the tested unknowns 0.

    The means err by the clusters' scores, and by the other unknowns, whose prior is N(0, I).

    Args:
        of_scores: (D, D) the scores' covariance, in the whitened unknowns.
        response: (D, q) how each m responds to the scores.
        tested: (q,) the positions of the tested unknowns.
    """
    from_scores = (response * (of_scores @ response)).sum(axis=0)
    from_others = (np.delete(response, tested, axis=0) ** 2).sum(axis=0)
    return np.asarray(from_scores + from_others)


def discounted(
    mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """m and v under the design effect. `noise` is the sandwich's variance of each m."""
    variance = np.clip(variance, _LEAST_VARIANCE, 1)
    precision, spread = 1 / variance - 1, np.sum(noise / variance**2)
    if not min(precision.sum(), spread) > 0:
        return mean, variance
    design_effect = spread / precision.sum()
    widened = 1 / (1 + precision / design_effect)
    return widened * mean / variance / design_effect, widened
