"""Skewing the proposal along random intercepts that are joint unknowns.

A group with the cumulative hazard h adds -h exp(d) to the log-likelihood, when its rows' mean log
hazard deviates by d. A Gaussian misses the cubic term of that, and over hundreds of groups the
error ruins the weights. So each group gets a step of `inference/dense/skew.py`. If d has the sd s
and d = s y, then what the Gaussian misses is, in Hermite's polynomials,

    r(y) = -t (s^3 He_3(y) / 6 + s^4 He_4(y) / 24),        t = h (k / h)^3.

Here k is the precision that the data give d. It is less than h where a frailty, or effects that are
held by group, take up a part of d.
"""

import numpy as np

from pslib_jax.inference.dense.gaussian import DenseGaussian, model_of
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.skew import Skew
from pslib_jax.model import BlockPrior, SurvivalData
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, compiled_unless_numpy, namespace

_TINY = 1e-20
_TERMS = np.polynomial.hermite_e.hermevander(monotone.NODES, 4)[:, 3:] / [6, 24]


@compiled_unless_numpy()
def with_skewed_intercepts(
    proposal: Proposal,
    data: SurvivalData,
    prior: BlockPrior,
    gaussian: DenseGaussian,
    columns: Array,
) -> Proposal:
    """The proposal with a step for each of these `columns` (G,) of the path."""
    assert gaussian.in_path is not None
    xp, (_, curvatures, coupling) = namespace(proposal), gaussian.in_path
    # Each column has one unknown, so the coupling gives its column of the Hessian.
    own = model_of(data, prior).basis[0, columns]
    places = xp.abs(own).argmax(axis=1)
    hessian = coupling[..., places] / own.sum(axis=1)
    hazards = xp.maximum(curvatures[:, columns, columns].sum(axis=0), _TINY)
    precisions = xp.maximum(hessian[:, columns, xp.arange(len(columns))].sum(axis=0), _TINY)

    to_path = proposal.to_path.reshape(-1, len(proposal.mean))
    by_entry = hessian.reshape(len(to_path), -1).T.astype(to_path.dtype)
    directions = by_entry @ to_path / precisions[:, None]
    sds = xp.linalg.norm(directions, axis=1)
    # A group with no rows has no such term, and any direction will do for its identity.
    directions = xp.where(sds[:, None] > 0, directions, 1)
    directions /= xp.linalg.norm(directions, axis=1, keepdims=True)
    thirds = precisions * xp.minimum(precisions / hazards, 1) ** 2
    remainders = -thirds[:, None] * xp.stack([sds**3, sds**4], axis=1) @ xp.asarray(_TERMS.T)
    arrays = [directions, *monotone.near_normal(xp.nan_to_num(remainders))]

    if (earlier := proposal.skew) is not None:
        arrays[0] = xp.pad(
            directions, ((0, 0), (0, earlier.directions.shape[1] - to_path.shape[1]))
        )
        arrays = list(
            map(xp.concatenate, zip((earlier.directions, *earlier.maps), arrays, strict=True))
        )
    directions, *maps = (array.astype(to_path.dtype) for array in arrays)
    return proposal._replace(skew=Skew(directions, monotone.Monotone(*maps)))
