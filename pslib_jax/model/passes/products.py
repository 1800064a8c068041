"""The products of a tile's dense columns, which x' V x and the sum of r x x' both need.

The products among the p changing columns are most of a pass's work. They take one of three routes:

- *sparse*, where `sparse.py` has prepared them and the work is in float32;
- *held*: all p (p + 1) / 2 are formed once, and the tile's intervals share them;
- *square*: with few intervals, each has a product with a p x p matrix of its own.

A changing column times one of the q constant ones is held or square. A product of two constant
columns is needed only once, for all time.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from pslib_jax.model.passes import sparse
from pslib_jax.model.predictor import Columns
from pslib_jax.model.risk import SparseProducts
from pslib_jax.smc.arrays import Array, add_at, namespace, pair_indices, pair_places, pair_products

_HELD_FROM = 6  # intervals of a tile
_HELD_UP_TO = 12  # columns for each interval; beyond that, holding would take far more room


class Forms(NamedTuple):
    """Numbers that go with the products: their weights in a quadratic form, or their sums."""

    packed: Array  # (J, pairs), for the sparse route if there is one, and else for the held
    square: Array  # (J, p, p)
    across: Array  # (J, p, q)
    constant: Array  # (q, q)

    @classmethod
    def of_half_variance(
        cls, cov: Array, changing: int, constant: int, prepared: SparseProducts | None
    ) -> "Forms":
        """The weights in x' V x / 2, where a square counts half and any other pair once."""
        dense, among = changing + constant, cov[:, :changing, :changing]
        shifted = among if prepared is None else sparse.form_of_shifted(prepared, among)
        left, right = pair_indices(shifted.shape[1])
        packed = shifted[:, left, right] * np.where(left == right, 0.5, 1).astype(cov.dtype)[None]
        across, for_all_time = (
            cov[:, :changing, changing:dense],
            cov[0, changing:dense, changing:dense],
        )
        return cls(packed, among / 2, across, for_all_time / 2)

    def among_changing(self, prepared: SparseProducts | None) -> Array:
        """(J, p, p): the sums of all routes together."""
        unpacked = self.packed[:, pair_places(self.square.shape[1] + (prepared is not None))]
        return self.square + (
            unpacked if prepared is None else sparse.unshifted(prepared, unpacked)
        )


class Products:
    """Those of one tile, in some number of intervals."""

    def __init__(
        self, columns: Columns, num_intervals: int, dtype: DTypeLike, matrix: sparse.Matrix | None
    ) -> None:
        self.dtype, width = np.dtype(dtype), len(columns.changing) + len(columns.constant)
        is_held = num_intervals >= max(_HELD_FROM, width / _HELD_UP_TO)
        if matrix is None or len(columns.constant):
            columns = columns.with_precision(dtype)
        self.changing, self.constant, _ = columns
        self.held = pair_products(self.changing) if is_held and matrix is None else None
        self.matrix, self.across = matrix, None
        if is_held and len(self.constant):
            across = self.changing[:, None] * self.constant[None]
            self.across = across.reshape(-1, across.shape[2])

    def weighted(self, forms: Forms, active: slice) -> Array:
        """(intervals, T): the quadratic forms."""
        if self.matrix is not None:
            total = self.matrix.weighted(forms.packed[active])
        elif self.held is not None:
            total = forms.packed[active] @ self.held
        else:
            total = self._between(forms.square[active], self.changing)
        if self.across is not None:
            total += forms.across[active].reshape(-1, len(self.across)) @ self.across
        elif len(self.constant):
            total += self._between(forms.across[active], self.constant)
        if len(self.constant):
            total += ((forms.constant @ self.constant) * self.constant).sum(axis=0)[None]
        return total

    def _between(self, matrices: Array, right: Array) -> Array:
        halfway = matrices @ right[None]
        return namespace(halfway).einsum("jpt,pt->jt", halfway, self.changing)

    def added_to(self, sums: Forms, active: slice, rates: Array) -> Forms:
        """The sums, after adding these products with weights (intervals, T)."""
        (packed, square, across, constant), rates = sums, rates.astype(self.dtype, copy=False)
        if self.matrix is not None:
            packed = add_at(packed, active, self.matrix.summed(rates))
        elif self.held is not None:
            packed = add_at(packed, active, (self.held @ rates.T).T)
        else:
            square = add_at(square, active, self._outer(rates, self.changing))
        if self.across is not None:
            across = add_at(
                across, active, (self.across @ rates.T).T.reshape(-1, *across.shape[1:])
            )
        elif len(self.constant):
            across = add_at(across, active, self._outer(rates, self.constant))
        if len(self.constant):
            weighted = self.constant * rates.sum(axis=0)[None]
            constant = add_at(constant, slice(None), weighted @ self.constant.T)
        return Forms(packed, square, across, constant)

    def _outer(self, rates: Array, right: Array) -> Array:
        return (rates[:, None] * self.changing[None]) @ right.T[None]
