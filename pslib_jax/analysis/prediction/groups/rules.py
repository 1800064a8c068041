"""Where to evaluate a curve of several fits, to average it over the effects of new groups.

Each fit has one standard normal score for them (effects.py), and the fits' scores are independent.
One score takes the nodes of `Mixture`, so that every prediction agrees. Two take a Gauss-Hermite
grid.

A grid would be too large for more, so they take Sobol's points z_i, with masses w that make the
rule exact for a bump k(z, z_i) = exp(-|z - z_i|^2 / (2 b^2)) around each point. In d dimensions,

    sum over j of k(z_j, z_i) w_j = E k(z, z_i)
                                  = (b^2 / (1 + b^2))^(d/2) exp(-|z_i|^2 / (2 (1 + b^2))).

A curve is smooth in the scores, and so is close to a sum of such bumps. Points whose mass would be
negative are left out, so that a mean of probabilities is a probability. In many dimensions the
points are too far apart for that, and more of them get equal masses instead.

A probability is within 0.001 of the integral at sds up to 1, for up to 20 scores.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pslib_jax.model.curves.mixture import MASSES, NODES

_GRID_SIDE = 8
_BUMP_POINTS = {3: 256, 4: 256, 5: 256, 6: 256, 7: 512, 8: 512}  # by the number of scores
_EQUAL_POINTS = 1024
_SPREAD = 1.15  # the points' sd; above 1, so that some lie in the tails
_BUMP_WIDTH = 3.0  # b
_RIDGE = 1e-9  # wide bumps are nearly collinear


class Rule(NamedTuple):
    scores: np.ndarray  # (points, fits)
    masses: np.ndarray  # (points,), which sum to 1


def rule_for(has_score: list[bool]) -> Rule:
    """The rule for some fits, of which at least one has a score. The others' is 0."""
    own, masses = _rule(sum(has_score))
    scores = np.zeros((len(masses), len(has_score)))
    scores[:, has_score] = own
    return Rule(scores, masses)


@cache
def _rule(count: int) -> Rule:
    if count == 1:
        return Rule(NODES[:, None], MASSES)
    if count == 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_GRID_SIDE)
        masses = np.outer(weights, weights).ravel()
        return Rule(np.array(list(product(nodes, nodes))), masses / masses.sum())
    if count in _BUMP_POINTS:
        return _exact_for_bumps(_SPREAD * _sobol_scores(_BUMP_POINTS[count], count))
    return Rule(_sobol_scores(_EQUAL_POINTS, count), np.full(_EQUAL_POINTS, 1 / _EQUAL_POINTS))


def _sobol_scores(points: int, count: int) -> np.ndarray:
    """(points, count) evenly spread standard normal scores."""
    from scipy.stats import qmc

    corners = qmc.Sobol(count, scramble=False).random(points)
    return ndtri(corners + 0.5 / points)


def _exact_for_bumps(scores: np.ndarray) -> Rule:
    """The rule on those of the points that get a positive mass."""
    squares = (scores**2).sum(axis=1)
    squared_distances = squares[:, None] + squares - 2 * scores @ scores.T
    bumps = np.exp(-squared_distances / (2 * _BUMP_WIDTH**2)) + _RIDGE * np.eye(len(scores))
    means = np.exp(-squares / (2 * (1 + _BUMP_WIDTH**2)))  # but for a factor that all share
    kept = np.arange(len(scores))
    while (masses := np.linalg.solve(bumps[np.ix_(kept, kept)], means[kept])).min() <= 0:
        kept = kept[masses > 0]
    return Rule(scores[kept], masses / masses.sum())
