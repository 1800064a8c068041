"""The linear predictor. Fitting, scoring and prediction all take the log hazard from here.

Row i has, in interval j, the log hazard

    eta_ij = z_i' beta_j  +  w_i' gamma  +  sum over m of alpha_j[s_im]  +  offset_i
             changing        constant       indexed

A *changing* column z has a coefficient for each interval; with those alone this is the model of
Munezero (arXiv:1806.07048, section 2.1). A *constant* column w has one coefficient for all time, as
a static effect or a smooth's basis has. An *indexed* column s holds a number that picks one of G
coefficients, as a stratum does, so its cost does not grow with G.

A *path* (J, P) holds all three side by side, in that order: P = p + q + G.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jax.typing import DTypeLike

from pslib_jax.smc.arrays import Array, Index, in_tiles, namespace


class Columns(NamedTuple):
    """The covariates of n rows, by kind. The rows lie along the last axis.

    Where there are constant columns, the first changing one is the baseline hazard's: all ones.
    """

    changing: Array  # (p, n)
    constant: Array  # (q, n)
    indexed: Array  # (m, n) whole numbers, each a position among the G indexed coefficients

    @classmethod
    def from_design(cls, design: Array) -> "Columns":
        """A design matrix (n, p), all of whose coefficients may change."""
        none = design.T[:0]
        return cls(design.T, none, none.astype(np.int32))

    @property
    def is_proportional(self) -> bool:
        """Whether the baseline is known to be all that changes."""
        changing, constant, indexed = (kind.shape[-2] for kind in self)
        return changing == 1 and constant > 0 and indexed == 0

    @property
    def num_dense(self) -> int:
        """p + q."""
        return self.changing.shape[-2] + self.constant.shape[-2]

    def with_precision(self, dtype: DTypeLike) -> "Columns":
        changing, constant = (kind.astype(np.dtype(dtype), copy=False) for kind in self[:2])
        return Columns(changing, constant, self.indexed)

    def of_rows(self, rows: Index) -> "Columns":
        return Columns(*(kind[..., rows] for kind in self))

    def in_tiles(self, places: Array) -> "Columns":
        """Each kind as (tiles, columns, T), for the rows `places` (tiles, T). -1 gives zeros."""
        return Columns(*(in_tiles(kind, places) for kind in self))

    def as_matrix(self, width: int) -> Array:
        """(P, n), with an indicator for each indexed coefficient. `width` is P."""
        xp = namespace(self)
        count = width - self.changing.shape[-2] - self.constant.shape[-2]
        if not count + self.constant.shape[-2]:
            return self.changing
        levels = xp.arange(count, dtype=self.indexed.dtype)
        picked = self.indexed[..., None, :] == levels.reshape(
            *(1,) * (self.indexed.ndim - 1), count, 1
        )
        indicators = picked.sum(axis=-3, dtype=self.changing.dtype)
        return xp.concatenate([self.changing, self.constant, indicators], axis=-2)


class ColumnSource(Protocol):
    """What tiling needs of `Columns`. A large study gives it without holding them all at once."""

    @property
    def indexed(self) -> Array: ...

    @property
    def num_dense(self) -> int: ...

    def of_rows(self, rows: Index) -> "ColumnSource": ...

    def in_tiles(self, places: Array) -> Columns: ...


class Coefficients(NamedTuple):
    """K draws of the coefficients, by kind. The draws lie along the last axis."""

    changing: Array  # (J, p, K)
    constant: Array  # (q, K)
    indexed: Array  # (J, G, K)

    @classmethod
    def from_paths(cls, paths: Array, columns: Columns) -> "Coefficients":
        """Split paths (J, P, K). A constant coefficient is read from the first interval."""
        changing = columns.changing.shape[-2]
        dense = changing + columns.constant.shape[-2]
        return cls(paths[:, :changing], paths[0, changing:dense], paths[:, dense:])

    def in_intervals(self, intervals: Index) -> "Coefficients":
        """Those of some intervals. A single number drops the intervals' axis."""
        return Coefficients(self.changing[intervals], self.constant, self.indexed[intervals])

    def of_draws(self, draws: Index) -> "Coefficients":
        return Coefficients(*(kind[..., draws] for kind in self))


def log_hazard(columns: Columns, coefficients: Coefficients, offset: Array | None = None) -> Array:
    """eta, as a new array (J, n, K). `offset` is (n,)."""
    total = changing_part(columns, coefficients)
    if len(columns.constant):
        total += _like(total, constant_part(columns, coefficients))
    if offset is not None:
        total += _like(total, offset[:, None])
    return total


def changing_part(columns: Columns, coefficients: Coefficients) -> Array:
    """(J, n, K): the part of eta that may differ between intervals."""
    beta = coefficients.changing
    if beta.shape[-1] == 1:  # one matrix product serves all the intervals
        total = (beta[..., 0] @ columns.changing)[..., None]
    else:
        total = _like(beta, columns.changing.T) @ beta
    for positions in columns.indexed:
        total += coefficients.indexed.take(positions, axis=-2)
    return total


def constant_part(columns: Columns, coefficients: Coefficients) -> Array:
    """(n, K): the part of eta that all intervals share."""
    return columns.constant.T @ coefficients.constant


def _like(model: Array, matrix: Array) -> Array:
    """`matrix` with an axis for the intervals, if `model` has one."""
    return matrix[None] if model.ndim == 3 else matrix
