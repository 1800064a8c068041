"""How a user states the prior: the initial distribution, and how coefficients evolve."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from pslib_jax._errors import DataError

_NOT_PSD = 1e-10


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be numbers, not {values!r}.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise DataError(f"{what} must be finite numbers, not {values!r}.")
    return array


def _plain(array: np.ndarray) -> Any:
    """A float or nested tuples: hashable, comparable, and out of the caller's reach."""
    return float(array) if array.ndim == 0 else tuple(_plain(part) for part in array)


def correlation_eigenvalues(cov: np.ndarray) -> np.ndarray:
    """The eigenvalues of a covariance once the units are taken out."""
    sd = np.sqrt(np.abs(np.diag(cov)))
    sd = np.where(sd == 0, 1, sd)
    return np.linalg.eigvalsh(cov / np.outer(sd, sd))


def _covariance(values: Any, what: str) -> Any:
    cov = _numbers(values, what)
    if cov.ndim > 2 or (cov.ndim == 2 and cov.shape[0] != cov.shape[1]):
        raise DataError(f"{what} must be a number, a diagonal or a square matrix, not {cov.shape}.")
    matrix = cov if cov.ndim == 2 else np.diag(np.atleast_1d(cov))
    size = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (np.abs(matrix - matrix.T) > 1e-6 * size).any():
        raise DataError(f"{what} is not symmetric, so it is no covariance matrix.")
    if (np.abs(matrix) > size * (1 + 1e-6)).any() or correlation_eigenvalues(matrix)[0] < -_NOT_PSD:
        raise DataError(
            f"{what} is not positive semi-definite. Variances must be 0 or more, and the "
            "covariances possible for them."
        )
    return _plain((cov + cov.T) / 2)


@dataclass(frozen=True)
class Normal:
    """A value of `initial`: a normal prior for the first interval's coefficients.

    It is on the scale of the data.

    Args:
        mean: a number, or one value for each of `Fit.names`.
        cov: the covariance: a variance for all, a diagonal or a matrix.

    Examples:
        >>> sceptical = ps.Normal(mean=0, cov=[100, 0.5**2, 1])  # for Intercept, arm and age
        >>> doubting = ps.fit(table, "time", "event", formula="arm + age", initial=sceptical)
    """

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        mean = _numbers(self.mean, "The mean of Normal")
        if mean.ndim > 1:
            raise DataError(f"The mean of Normal must be a number or a vector, not {mean.shape}.")
        object.__setattr__(self, "mean", _plain(mean))
        object.__setattr__(self, "cov", _covariance(self.cov, "The covariance of Normal"))


@dataclass(frozen=True)
class Learned:
    """The default value of `evolution`: learn from the data how fast each coefficient changes.

    Each coefficient takes a random walk over the intervals, whose variance has a mild prior.

    Args:
        order: 1 for a random walk, 2 for a walk whose slope walks, which gives smoother paths.
        integrate: average over the uncertainty in the variances. False plugs in their mode.
        widths: let a step grow with the time that it spans. By default all steps are alike, so
            effects may change fastest where events are densest. Only on the default cut points do
            the baseline's steps then grow where events are sparse.

    Examples:
        >>> smoother = ps.fit(table, "time", "event", evolution=ps.Learned(order=2))
    """

    order: int = 1
    integrate: bool = True
    widths: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise DataError(f"The order of Learned must be 1 or 2, not {self.order!r}.")
        for name in ("integrate", "widths"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise DataError(f"{name} must be True or False, not {value!r}.")

    def __repr__(self) -> str:
        changed = [it.name for it in fields(self) if getattr(self, it.name) != it.default]
        return f"Learned({', '.join(f'{name}={getattr(self, name)}' for name in changed)})"


@dataclass(frozen=True)
class Discount:
    """A value of `evolution`: the PSLiB paper's prior, with one discount factor for all effects.

    Args:
        factor: the share of the information about the coefficients that each interval keeps from
            the one before. It is the paper's phi, between 0 and 1. The higher it is, the more
            slowly the effects change.

    Examples:
        >>> ps.Discount(0.5)
        Discount(factor=0.5)
    """

    factor: float

    def __post_init__(self) -> None:
        if not isinstance(self.factor, Real) or not 0 < float(self.factor) < 1:
            raise DataError(
                f"The discount factor must lie strictly between 0 and 1, not {self.factor!r}. "
                "To hold effects constant, name them in static."
            )
        object.__setattr__(self, "factor", float(self.factor))


@dataclass(frozen=True)
class RandomWalk:
    """A value of `evolution`: a given covariance for the step from each interval to the next.

    Args:
        cov: a variance for all the coefficients, a diagonal or a matrix. It is on the scale of the
            data, and in the order of `Fit.names`.

    Examples:
        >>> steps = ps.RandomWalk([0.05, 0.01])  # for Intercept and arm
        >>> given = ps.fit(table, "time", "event", formula="arm", evolution=steps)
    """

    cov: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "cov", _covariance(self.cov, "The covariance of RandomWalk"))


Evolution = Learned | Discount | RandomWalk


def _sized(values: Any, names: tuple[str, ...], what: str) -> np.ndarray:
    array = np.array(values)
    if array.ndim and len(array) != len(names):
        raise DataError(
            f"{what} is for {len(array)} coefficients, but the model has {len(names)}: "
            f"{', '.join(names)}. Give one entry for each, or a single number."
        )
    return array if array.ndim else np.full(len(names), array)


def full_mean(normal: Normal, names: tuple[str, ...]) -> np.ndarray:
    return _sized(normal.mean, names, "The mean of Normal")


def full_cov(spec: Normal | RandomWalk, names: tuple[str, ...]) -> np.ndarray:
    cov = _sized(spec.cov, names, f"The covariance of {type(spec).__name__}")
    return cov if cov.ndim == 2 else np.diag(cov)
