"""The products of the changing columns as sparse matrices, for large studies on the host.

A factor's columns are nearly all 0 until they are centred. So write a row as x = A z, where

    z = (1, x - usual),        A = (usual, I),

and `usual` holds each column's most common value. Then x' V x = z' (A' V A) z, and the sum of
r x x' is A (the sum of r z z') A'. With eight factors, about 20 of the 400 products of z are not 0.
"""

import math

import numpy as np

from pslib_jax.model.risk import RiskSets, SparseProducts
from pslib_jax.smc.arrays import Array, Index, pair_places, stack_over
from pslib_jax.smc.threads import in_threads

_PROBED_ROWS = 2048  # about so many show the usual values, and how sparse the products are
_USUAL_SHARE = 0.25  # of the rows, at least
_LARGEST_DENSITY = 0.1  # a sparse product costs about five dense ones, and must be prepared
_MOST_A_COLUMN = 2  # products kept for each row and column, which bounds the memory by the table's
_LANES = 4  # SciPy's loop over the intervals is quickest for a multiple of this


def with_sparse_products(sets: RiskSets) -> RiskSets:
    """The risk sets with their products prepared, if few enough of them are not 0."""
    changing = np.asarray(sets.rows.columns.changing)
    tiles, width, size = changing.shape
    probed = (
        changing[..., :: max(tiles * size // _PROBED_ROWS, 1)].swapaxes(0, 1).reshape(width, -1)
    )
    usual = np.array([_usual_value(column) for column in probed])
    most = min(_LARGEST_DENSITY * width * (width + 1) / 2, _MOST_A_COLUMN * width)
    if _num_products(probed, usual).mean() > most:
        return sets

    def starts_in(index: int) -> np.ndarray:
        return np.append(0, _num_products(changing[index], usual).cumsum()).astype(np.int32)

    # Two large arrays go back to the system when they are freed, and many small ones would not.
    row_starts, pairs = stack_over(starts_in, np.arange(tiles)), pair_places(1 + width)
    pairs = pairs.astype(np.min_scalar_type(pairs.max()))
    tile_starts = np.append(0, row_starts[:, -1].cumsum())
    values, places = np.empty(tile_starts[-1], np.float32), np.empty(tile_starts[-1], pairs.dtype)

    def fill(index: int) -> None:
        own = slice(*tile_starts[index : index + 2])
        values[own], places[own] = _products(changing[index], usual, pairs)

    in_threads(fill, range(tiles))
    return sets._replace(products=SparseProducts(usual, values, places, tile_starts, row_starts))


def _num_products(columns: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """(T,): those of each row of columns (p, T) that are not 0."""
    count = 1 + (columns != usual[:, None]).sum(axis=0, dtype=np.int32)
    return count * (count + 1) // 2


def _usual_value(column: np.ndarray) -> float:
    values, counts = np.unique(column, return_counts=True)
    return float(values[counts.argmax()]) if counts.max() >= _USUAL_SHARE * len(column) else 0.0


def _products(
    columns: np.ndarray, usual: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The products that are not 0, row after row, and their places among the `pairs`."""
    is_kept = np.ones((columns.shape[1], len(pairs)), bool)
    is_kept[:, 1:] = (columns != usual[:, None]).T
    row, column = np.divmod(np.flatnonzero(is_kept), len(pairs))
    shifted = columns.take((column - 1) * columns.shape[1] + row) - usual.take(column - 1)
    values = np.where(column == 0, 1, shifted).astype(np.float32)
    # Each entry is paired with itself, and with the later ones of its row. A row begins with its 1.
    own, ends = np.arange(len(row)), np.append(np.flatnonzero(column == 0)[1:], len(row))
    partners = ends.take(row) - own
    left = np.repeat(own, partners)
    right = np.arange(len(left)) - (np.cumsum(partners) - partners - own).take(left)
    places = pairs.take((column * len(pairs)).take(left) + column.take(right))
    return values.take(left) * values.take(right), places


def _from_shifted(prepared: SparseProducts) -> np.ndarray:
    """A."""
    return np.column_stack([prepared.usual, np.eye(len(prepared.usual))])


def form_of_shifted(prepared: SparseProducts, forms: Array) -> Array:
    """A' V A, for each V of (J, p, p)."""
    matrix = _from_shifted(prepared)
    return (matrix.T @ forms @ matrix).astype(forms.dtype)


def unshifted(prepared: SparseProducts, sums: Array) -> Array:
    """The sums (J, p, p) of r x x', from those of r z z'."""
    matrix = _from_shifted(prepared)
    return matrix @ sums @ matrix.T


class Matrix:
    """One tile's products of z."""

    def __init__(self, prepared: SparseProducts, index: Index) -> None:
        from scipy.sparse import csr_array

        usual, values, places, tile_starts, row_starts = prepared
        own, starts = slice(tile_starts[index], tile_starts[1:][index]), row_starts[index]
        shape = len(starts) - 1, math.comb(len(usual) + 2, 2)
        self.by_row = csr_array((values[own], places[own].astype(np.int32), starts), shape)

    def weighted(self, forms: Array) -> Array:
        """(J, T), for weights (J, pairs)."""
        return np.ascontiguousarray((self.by_row @ _in_lanes(forms)).T[: len(forms)])

    def summed(self, rates: Array) -> Array:
        """(J, pairs), for weights (J, T)."""
        return np.asarray(self.by_row.T @ _in_lanes(rates)).T[: len(rates)]


def _in_lanes(by_interval: Array) -> np.ndarray:
    """The transpose, with zeros for some further intervals."""
    count, size = by_interval.shape
    padded = np.zeros((size, count + -count % _LANES), np.float32)
    padded[:, :count] = by_interval.T
    return padded
