"""JAX's default random generator on NumPy, so that a seed gives one result on any device.

Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011) scrambles a counter under a key of two words, in
20 rounds of addition, rotation and exclusive or. NumPy has no such generator, and calling JAX's
would compile for longer than a small fit runs.
"""

import math

import numpy as np

from pslib_jax.smc.threads import in_threads

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_WORD = 2**32
_KEY_INJECTIONS = 5  # one after every four rounds
_MANTISSA_BITS = 23
_CHUNK = 2**16  # counters at a time, which stay in the cache


def _scramble(key: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two random words for each counter."""
    first, second = map(int, key)
    schedule = first, second, first ^ second ^ _PARITY
    left, right = np.full_like(counters, first), counters + second
    wrapped = np.empty_like(right)
    for injection in range(1, _KEY_INJECTIONS + 1):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left += right
            np.right_shift(right, 32 - bits, out=wrapped)
            right <<= bits
            right |= wrapped
            right ^= left
        left += schedule[injection % 3]
        right += (schedule[(injection + 1) % 3] + injection) % _WORD
    return left, right


def fold_in(key: np.ndarray, number: int) -> np.ndarray:
    """`jax.random.fold_in`."""
    return np.concatenate(_scramble(key, np.array([number], np.uint32)))


def uniform(key: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`jax.random.uniform` in float32."""
    values = np.empty(math.prod(shape), np.float32)

    def fill(start: int) -> None:
        part = values[start : start + _CHUNK]
        left, right = _scramble(key, np.arange(start, start + len(part), dtype=np.uint32))
        left ^= right
        left >>= 32 - _MANTISSA_BITS
        part[:] = left.view(np.int32)  # which converts faster than an unsigned number
        part *= 2.0**-_MANTISSA_BITS

    in_threads(fill, range(0, len(values), _CHUNK))
    return values.reshape(shape)
