"""From posterior draws to an estimate and a credible band."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from pslib_jax._errors import DataError

BAND_NAMES = ("estimate", "lower", "upper")


def check_probability(value: float, name: str) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise DataError(f"{name} must be a number between 0 and 1, exclusive; got {value!r}.")


def quantiles(draws: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """`np.quantile` over the last axis, by one vectorised sort, which is several times faster."""
    ordered = np.sort(draws, axis=-1)
    rank = np.asarray(probabilities) * (draws.shape[-1] - 1)
    below, above = ordered[..., np.floor(rank).astype(int)], ordered[..., np.ceil(rank).astype(int)]
    return np.moveaxis(below + (rank % 1) * (above - below), -1, 0)


def credible_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The equal-tailed interval over the last axis; the result's first axis is (lower, upper)."""
    check_probability(level, "level")
    return quantiles(draws, [(1 - level) / 2, (1 + level) / 2])


def summarise(draws: np.ndarray, level: float | None, *, median: bool = False) -> np.ndarray:
    """Replace the last axis by (estimate,) or, given a level, by (estimate, lower, upper)."""
    estimate = quantiles(draws, [0.5])[0] if median else draws.mean(axis=-1)
    band = () if level is None else credible_interval(draws, level)
    return np.stack([estimate, *band], axis=-1)
