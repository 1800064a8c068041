"""The products of the changing columns as sparse matrices, for large studies on the host.

A factor's columns are nearly all 0 until they are centred. So write a row as x = A z, where

    z = (1, x - usual),        A = (usual, I),

and `usual` holds each column's most common value. Then x' V x = z' (A' V A) z, and the sum of
r x x' is A (the sum of r z z') A'. With eight factors, about 20 of the 400 products of z are not 0.
"""

import numpy as np

from pslib_jax.model.risk import RiskSets, SparseProducts, SparseTile
from pslib_jax.smc.arrays import Array, pair_places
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
    counts = 1 + (probed != usual[:, None]).sum(axis=0)
    most = min(_LARGEST_DENSITY * width * (width + 1) / 2, _MOST_A_COLUMN * width)
    if (counts * (counts + 1) / 2).mean() > most:
        return sets
    places = pair_places(1 + width).astype(np.int32)
    prepared = in_threads(lambda columns: _sparse_tile(columns, usual, places), changing)
    return sets._replace(products=SparseProducts(usual, tuple(prepared)))


def _usual_value(column: np.ndarray) -> float:
    values, counts = np.unique(column, return_counts=True)
    return float(values[counts.argmax()]) if counts.max() >= _USUAL_SHARE * len(column) else 0.0


def _sparse_tile(columns: np.ndarray, usual: np.ndarray, places: np.ndarray) -> SparseTile:
    shifted = np.ones((columns.shape[1], len(places)), np.float32)
    shifted[:, 1:] = (columns - usual[:, None]).astype(np.float32).T
    entries = np.flatnonzero(shifted != 0)
    values, column = shifted.take(entries), entries % len(places)
    starts = np.append(np.flatnonzero(column == 0), len(entries))  # every row begins with its 1
    # Each entry is paired with itself, and with the later ones of its row.
    own = np.arange(len(entries))
    partners = starts[1:].take(entries // len(places)) - own
    before = np.append(0, np.cumsum(partners))
    left = np.repeat(own, partners)
    right = np.arange(len(left)) - (before[:-1] - own).take(left)
    return SparseTile(
        values=values.take(left) * values.take(right),
        places=places.take((column * len(places)).take(left) + column.take(right)),
        starts=before.take(starts).astype(np.int32),
    )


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
    """A tile's products of z, for `width` columns."""

    def __init__(self, tile: SparseTile, width: int) -> None:
        from scipy.sparse import csr_array

        self.by_row = csr_array(tuple(tile), (len(tile.starts) - 1, (width + 1) * (width + 2) // 2))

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
