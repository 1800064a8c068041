"""A study's distinct rows, in an order that is set by their values alone and is as good as random.

So the order of a table's rows changes nothing, and neither does writing equal rows as one with a
weight.
"""

import numpy as np

from pslib_jax.data.blocks import in_blocks

_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(29)  # 2^64 over the golden ratio


def distinct_rows(columns: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row whose weight is not 0, and the sum of its weights."""
    order, alike = _by_digest(_digests(columns), weights)

    def repeats(block: slice) -> np.ndarray:
        this, following = order[alike[block]], order[alike[block] + 1]
        is_same = np.all([column[this] == column[following] for column in columns], axis=0)
        return alike[block][is_same] + 1

    is_new = np.ones(len(order), bool)
    for places in in_blocks(repeats, len(alike), 2 * len(columns)):
        is_new[places] = False
    if is_new.all():
        return order, weights.take(order)
    return order[is_new], np.add.reduceat(weights.take(order), np.flatnonzero(is_new))


def _digests(columns: list[np.ndarray]) -> np.ndarray:
    """A hash of each row, in 64 bits."""
    digests = np.zeros(len(columns[0]), np.uint64)

    def fill(block: slice) -> None:
        part = digests[block]
        for column in columns:
            part ^= (column[block] + 0.0).view(np.uint64)  # -0.0 + 0.0 is 0.0
            part *= _MULTIPLIER
            part ^= part >> _SHIFT

    in_blocks(fill, len(digests), len(columns))
    return digests


def _by_digest(digests: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a weight, by digest and then by weight, and the places in that order where the
    next row may be the same.

    Sorting is much quicker than `argsort`, and reads memory in order. So each row's position takes
    the place of its digest's last bits, and only rows that tie in the others are sorted again.
    """
    last_bits = np.uint64(2 ** len(digests).bit_length() - 1)
    packed = digests & ~last_bits
    packed |= np.arange(len(digests), dtype=np.uint64)
    if not weights.all():
        packed = packed[weights > 0]
    packed.sort()
    alike = np.flatnonzero(packed[:-1] ^ packed[1:] <= last_bits)
    packed &= last_bits
    order = packed.view(np.int64)

    is_tied = np.zeros(len(order), bool)
    is_tied[alike] = is_tied[alike + 1] = True
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort((weights[tied], digests[tied]))]
    return order, alike
