"""Where to evaluate a curve of several fits, to average it over the effects of new groups.

Each fit has one standard normal score for them (effects.py), and the fits' scores are independent.
One score takes the nodes of `Mixture`, so that every prediction agrees. A grid of those would be
too large for several. Two or three take a Gauss-Hermite grid. More take Sobol's points, whose
error in a probability is about 0.002 at sds near 1.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pslib_jax.model.curves.mixture import MASSES, NODES

_GRID_SIDES = {2: 8, 3: 5}  # by the number of scores
_SOBOL_POINTS = 256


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
    if count in _GRID_SIDES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_GRID_SIDES[count])
        masses = np.prod(list(product(weights, repeat=count)), axis=1)
        return Rule(np.array(list(product(nodes, repeat=count))), masses / masses.sum())
    from scipy.stats import qmc

    corners = qmc.Sobol(count, scramble=False).random(_SOBOL_POINTS)
    return Rule(ndtri(corners + 0.5 / _SOBOL_POINTS), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS))
