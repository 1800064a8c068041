"""The penalised part of `s(x)` and `s(x, y)`: a natural cubic spline, or a thin plate.

The basis is whitened by the penalty, so that independent normal coefficients are the usual prior.
Over the fitted rows its columns are orthogonal to each other, to 1 and to the arguments. They run
from the smoothest to the roughest, and a row's squared length is 1 on average.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.data.formula.smooths.by import By
from pslib_jax.data.messages import show

DEFAULT_SIZES = {1: 10, 2: 43}  # by number of arguments; as mgcv's k, they count the linear part
_BLOCK = 1024  # rows at a time
_CANDIDATES = 4000  # points among which a surface's knots are chosen


@dataclass(frozen=True, eq=False)
class Smooth:
    """A frozen basis, as a function of some columns of the design. `s(x, by=g)` is one a level."""

    name: str
    text: str  # as it is written in a formula
    variables: tuple[str, ...]  # the names of its d arguments
    linear: tuple[int, ...]  # their positions in the design
    start: int  # of its columns in the study's basis
    bounds: np.ndarray  # (2, d), the least and the greatest fitted value of each argument
    scale: np.ndarray  # (d,), the arguments' standard deviations
    knots: np.ndarray  # (knots, d)
    loadings: np.ndarray  # (1 + d + raw functions, width)
    by: By | None = None
    is_tempered: bool = True  # whether its prior narrows in a small study; not so in old saved fits

    @property
    def term(self) -> str:
        """The name of the formula's term that it is, or is one level of."""
        return self.name if self.by is None else self.by.term

    @property
    def slopes(self) -> tuple[int, ...]:
        """The design's columns that make up its linear part."""
        products = () if self.by is None else self.by.products
        return (*self.linear, *(product.column for product in products))

    @property
    def columns(self) -> slice:
        """Its columns in the study's basis."""
        return slice(self.start, self.start + self.loadings.shape[1])

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The (m, width) basis at (m, d) values of the arguments."""
        points = np.asarray(points, np.float64).reshape(-1, len(self.linear))
        basis = np.empty((len(points), self.loadings.shape[1]))
        for rows, functions in self._functions(points):
            basis[rows] = functions.T @ self.loadings
        return basis

    def in_rows(self, design: np.ndarray) -> np.ndarray:
        """Its (m, width) columns in (m, p) rows of the design."""
        basis = self.evaluate(design[:, list(self.linear)])
        return basis if self.by is None else basis * self.by.multiplier(design)[:, None]

    def for_each(self, multipliers: Sequence[By]) -> Iterator["Smooth"]:
        """A copy for each level, with their columns side by side."""
        for place, by in enumerate(multipliers):
            name = self.name if by.level is None else f"{self.name}[{by.level}]"
            yield replace(self, name=name, start=self.start + place * self.loadings.shape[1], by=by)

    def _standard(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.bounds.mean(axis=0)) / self.scale)

    def _functions(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """1, the arguments and the raw functions, a row each, at one block of points at a time."""
        knots = self._standard(self.knots)
        raw = _cubic if len(self.linear) == 1 else _radial
        for first in range(0, len(points), _BLOCK):
            rows = slice(first, first + _BLOCK)
            block = self._standard(points[rows])
            yield rows, np.vstack([np.ones(len(block)), block.T, raw(block, knots)])


def learn_smooth(
    name: str,
    text: str,
    arguments: dict[str, int],
    size: int,
    start: int,
    design: np.ndarray,
    weights: np.ndarray,
) -> Smooth:
    """The smooth of `arguments`, columns of the design, with at most `size` functions in all."""
    points, flat = design[:, list(arguments.values())], len(arguments) + 1
    share = weights / weights.sum()
    scale = np.sqrt(share @ (points - share @ points) ** 2)
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    knots = _spread(points[:, 0], size) if flat == 2 else _scatter(points, scale, 5 * size // 2)
    if len(knots) <= flat or np.linalg.matrix_rank((knots - knots[0]) / scale, 1e-6) < flat - 1:
        fault = "fewer than 3 distinct values" if flat == 2 else "too few points off one line"
        raise DataError(
            f"The term {show(name)} has {fault}, so there is no curve to fit. Write "
            f"{' + '.join(arguments)} in its place."
        )
    smooth = Smooth(
        name, text, tuple(arguments), tuple(arguments.values()), start, bounds, scale, knots, knots
    )
    whiten = (_whiten_cubic if flat == 2 else _whiten_radial)(smooth._standard(knots))
    gram = sum((f * share[rows]) @ f.T for rows, f in smooth._functions(points))
    gram = np.asarray(gram)
    trend = np.linalg.solve(gram[:flat, :flat], gram[:flat, flat:] @ whiten)
    loadings = np.vstack([-trend, whiten])
    variances, turn = np.linalg.eigh(loadings.T @ gram @ loadings)
    kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1][: size - flat]
    loadings = loadings @ turn[:, kept] / np.sqrt(variances[kept].sum())
    signs = np.where(np.cos(np.arange(len(loadings))) @ loadings < 0, -1.0, 1.0)
    return replace(smooth, loadings=loadings * signs)


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    """Knots at quantiles of the distinct values."""
    distinct = np.unique(values)
    gap = 1e-9 * (distinct[-1] - distinct[0])
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > gap]
    return np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))[:, None]


def _scatter(points: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    """Knots among the points, each as far as can be from those before it."""
    distinct = np.unique(points[:, 0] + 1j * points[:, 1])
    distinct = distinct[:: -(-len(distinct) // _CANDIDATES)]
    candidates = np.column_stack([distinct.real, distinct.imag])
    chosen: list[int] = []
    nearest = np.full(len(candidates), np.inf)
    while len(chosen) < count and nearest.max() > 1e-8:
        chosen.append(int(np.argmax(nearest >= nearest.max() * (1 - 1e-8))))
        distances = (((candidates - candidates[chosen[-1]]) / scale) ** 2).sum(axis=1)
        nearest = np.minimum(nearest, distances)
    return candidates[chosen]


def _cubic(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """For each inner knot, the function whose second derivative is the hat on that knot."""
    x, (left, middle, right) = points[:, 0], (knots[:-2], knots[1:-1], knots[2:])
    rise, fall = middle - left, right - middle
    up, down = np.clip(x - left, 0, rise), np.clip(x - middle, 0, fall)
    return np.asarray(
        up * up * up / (6 * rise)
        + down * (rise / 2 + down * (1 / 2 - down / (6 * fall)))
        + np.maximum(x - right, 0) * (rise + fall) / 2
    )


def _whiten_cubic(knots: np.ndarray) -> np.ndarray:
    gaps = np.diff(knots[:, 0])
    beside = np.diag(gaps[1:-1] / 6, 1)
    penalty = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    return np.linalg.inv(np.linalg.cholesky(penalty)).T


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squared = (knots[:, :1] - points[:, 0]) ** 2
    squared += (knots[:, 1:] - points[:, 1]) ** 2
    squared += 1e-300
    squared *= np.log(squared)
    return np.asarray(squared)


def _whiten_radial(knots: np.ndarray) -> np.ndarray:
    # The bending energy is finite only for coefficients orthogonal to the planes.
    free = np.linalg.svd(np.column_stack([np.ones(len(knots)), knots]))[0][:, 3:]
    energies, turn = np.linalg.eigh(free.T @ _radial(knots, knots) @ free)
    kept = energies > 1e-10 * energies[-1]
    return np.asarray(free @ turn[:, kept] / np.sqrt(energies[kept]))
