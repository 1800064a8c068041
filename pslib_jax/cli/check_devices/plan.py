"""What is checked, at which sizes, and when two results count as the same.

Both sides have the same data and keys, so most differences are mere rounding. But rounding can
change a resampling draw, and the rest of that run is then independent of the CPU's. So a number x,
whose Monte Carlo standard error on the CPU is s, passes if the two sides differ by at most

    6 sqrt(2) s + 100 eps max(|x|, 1),

where eps is the spacing of the floating-point type at 1. The error is the CPU's alone, so that a
device cannot pass by being noisy.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

STANDARD_ERRORS = 6  # of a difference. Some hundreds of numbers are compared at once.
ROUNDINGS = 100  # A matrix product in TF32, a GPU's shortcut for float32, errs by thousands.


class Check(NamedTuple):
    work: str  # one of `workloads.WORKLOADS`
    uses_all: bool  # of the devices, or else one
    least_devices: int = 1


CHECKS = {
    "fit": Check("fit", uses_all=False),
    "fit-shared": Check("fit", uses_all=True, least_devices=2),
    "replicate-dense": Check("dense", uses_all=True),
    "replicate-twisted": Check("twisted", uses_all=True),
    "replicate-pslib": Check("pslib", uses_all=True),
    "predict": Check("predict", uses_all=False),
}


class Size(NamedTuple):
    name: str
    covariates: int
    intervals: int  # of the replications and the prediction; a fit chooses its own
    fitted_rows: int
    replicated_rows: int
    runs: int
    particles: int  # of each run, and the draws of the prediction
    predicted_rows: int
    times: int


QUICK = Size("quick", 2, 6, 1000, 300, 32, 250, 100, 10)
FULL = Size("full", 5, 12, 200_000, 1000, 64, 1000, 1000, 20)


class Machine(NamedTuple):
    """JAX's default devices."""

    platform: str
    kinds: tuple[str, ...]
    runtime: str  # the back end's own version, such as CUDA's
    memory: int | None  # the bytes that JAX may use on the first

    @property
    def accelerated(self) -> bool:
        return self.platform != "cpu"

    def label(self, count: int) -> str:
        return f"{count} {self.platform.upper()} device{'s' if count > 1 else ''}"


class Estimate(NamedTuple):
    """Some numbers of a result."""

    values: np.ndarray
    error: np.ndarray | float = 0.0  # their Monte Carlo standard errors
    unit: np.ndarray | float = 1.0  # in which a difference is reported


class Measured(NamedTuple):
    """One side of a check."""

    estimates: dict[str, Estimate]
    precision: str  # the narrowest floating-point type behind them
    first: float  # seconds
    warm: float


class Failure(NamedTuple):
    """A process that gave no result."""

    reason: str


class Difference(NamedTuple):
    """Of the number in an `Estimate` that comes nearest to its bound, or exceeds it most."""

    quantity: str
    size: float
    bound: float

    @property
    def passed(self) -> bool:
        return self.size <= self.bound < math.inf  # NaN fails


class Outcome(NamedTuple):
    name: str
    num_devices: int
    reference: Measured | Failure
    tested: Measured | Failure

    @property
    def differences(self) -> list[Difference]:
        """Empty if a side gave no result."""
        reference, tested = self.reference, self.tested
        if isinstance(reference, Failure) or isinstance(tested, Failure):
            return []
        return [
            _difference(name, estimate, tested.estimates[name].values, reference.precision)
            for name, estimate in reference.estimates.items()
        ]

    @property
    def passed(self) -> bool:
        differences = self.differences
        return bool(differences) and all(it.passed for it in differences)


def _difference(name: str, reference: Estimate, values: np.ndarray, precision: str) -> Difference:
    import numpy as np

    if values.shape != reference.values.shape:
        return Difference(name, math.nan, math.nan)
    with np.errstate(all="ignore"):
        rounding = ROUNDINGS * np.finfo(precision).eps * np.maximum(np.abs(reference.values), 1)
        bounds = (STANDARD_ERRORS * math.sqrt(2) * reference.error + rounding) / reference.unit
        sizes = np.abs(values - reference.values) / reference.unit
        worst = np.argmax(sizes / bounds)  # a NaN counts as the largest
    return Difference(name, float(sizes.flat[worst]), float(bounds.flat[worst]))
