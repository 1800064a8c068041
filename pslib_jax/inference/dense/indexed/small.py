"""Inverses of very many small matrices, by arithmetic on all of them at once.

LAPACK would take them one at a time, and `for_each_matrix` has no derivative for the moves.
"""

import numpy as np

from pslib_jax.smc.arrays import Array, fold, namespace


def invert_each(matrices: Array) -> tuple[Array, Array]:
    """The inverses and the log determinants of positive definite matrices (..., R, R).

    This is Gauss-Jordan elimination in its symmetric form, which ends with minus the inverse.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    identity = xp.asarray(np.eye(size), matrices.dtype)[..., None]

    def sweep(state: tuple[Array, Array], place: int) -> tuple[Array, Array]:
        swept, log_dets = state
        pivots, others = swept[place, place], 1 - identity[place]
        column = swept[place] * others - identity[place]
        swept = swept * (others[:, None] * others[None])
        swept -= column[:, None] * (column / pivots[None])[None]
        return swept, log_dets + xp.log(pivots)

    by_entry = matrices.reshape(-1, size * size).T.copy().reshape(size, size, -1)
    swept, log_dets = fold(sweep, (by_entry, xp.zeros_like(by_entry[0, 0])), size)
    inverses = -swept.reshape(size * size, -1).T.copy()
    return inverses.reshape(matrices.shape), log_dets.reshape(matrices.shape[:-2])


def inverse(matrices: Array) -> Array:
    return invert_each(matrices)[0]
