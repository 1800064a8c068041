"""`s(x, by=g)`: a copy of one basis B(x) for each level of g, which adds to the log hazard

    b_x x + b_g'c(g) + b_xg'c(g) (x - mean x) + sum over the levels l of [g = l] B(x)'gamma_l

where c(g) are the columns of g's main effect. The first three are ordinary effects. B has mean 0
over all the fitted rows, and the product is centred, so b_g is the groups' difference averaged over
those rows' x. The prior of b_g then means the same wherever x has its zero.

A number with many values multiplies one curve, as g B(x)'gamma: a varying coefficient.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.data.formula.contrasts import Column
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.messages import show


@dataclass(frozen=True)
class Product:
    """A column of the design that is (x - x_origin) * (g - g_origin), for two other columns."""

    column: int
    x: int
    x_origin: float
    g: int
    g_origin: float


@dataclass(frozen=True)
class By:
    """What multiplies a curve: its level's indicator, or a number. It is linear in the design."""

    term: str  # the name that the curves of all the levels share
    variable: str  # g's name
    level: str | None  # None if g is a number with many values
    columns: tuple[int, ...]  # of the design: the intercept's, then those of g's main effect
    weights: tuple[float, ...]  # of those columns
    products: tuple[Product, ...]  # the columns of x:g

    def multiplier(self, design: np.ndarray) -> np.ndarray:
        """Its value (...) in rows (..., p), or its change under differences of rows."""
        return design[..., list(self.columns)] @ np.array(self.weights)


def centred(design: np.ndarray, products: Iterable[Product], sign: int = 1) -> np.ndarray:
    """Rows (..., p) whose products x * g are taken about their origins; a `sign` of -1 undoes it.

    It is linear, so it also serves for differences of rows. It works in place.
    """
    for it in products:
        ones, x, g = design[..., 0], design[..., it.x], design[..., it.g]
        shift = it.x_origin * (g - it.g_origin * ones) + it.g_origin * x
        design[..., it.column] -= sign * shift
    return design


def learn_by(
    term: str,
    factor: Factor,
    index: int,
    linear: Sequence[int],
    columns: Sequence[Column],
    design: np.ndarray,
    weights: np.ndarray,
) -> list[By]:
    """A multiplier for each curve of a smooth of the columns `linear`, by the factor at `index`."""
    main = [at for at, column in enumerate(columns) if [i for i, _ in column] == [index]]
    means = weights @ design / weights.sum()
    if factor.levels is not None:
        codings = np.array([columns[at][0][1] for at in main]).reshape(-1, len(factor.levels))
        multipliers = _indicators(term, factor, factor.levels, codings)
        origins = np.zeros(len(main))
    elif len(main) != 1:
        raise DataError(
            f"In {term}, by must give one level or one number for each row, but "
            f"{show(factor.name)} has several columns."
        )
    elif len(distinct := np.unique(design[:, main[0]])) <= 2:
        multipliers = _indicators(term, factor, distinct.tolist(), distinct[None])
        origins = distinct[:1]
    else:
        root_mean_square = np.sqrt(np.average(design[:, main[0]] ** 2, weights=weights))
        multipliers, origins = [(None, np.array([0, 1 / root_mean_square]))], means[main]
    places = {frozenset(column): at for at, column in enumerate(columns)}
    products = tuple(
        Product(places[frozenset(columns[x] + columns[g])], x, float(means[x]), g, float(origin))
        for x in linear
        for g, origin in zip(main, origins, strict=True)
    )
    return [
        By(term, factor.plain_name, level, (0, *main), tuple(own.tolist()), products)
        for level, own in multipliers
    ]


def _indicators(
    term: str, factor: Factor, levels: Sequence[Any], codings: np.ndarray
) -> list[tuple[str | None, np.ndarray]]:
    """Each level, and the weights of 1 and the `codings` (columns, levels) that indicate it."""
    if len(levels) < 2:
        raise DataError(
            f"{term} has only one group: {show(factor.name)} is the same in every row. Leave out "
            "by."
        )
    patterns = np.vstack([np.ones(len(levels)), codings])
    if len(patterns) != len(levels) or np.linalg.matrix_rank(patterns) < len(levels):
        raise DataError(
            f"{term} needs an effect for each level, but the contrasts of {show(factor.name)} do "
            "not tell all the levels apart. Leave out the contrasts."
        )
    labels = (f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels)
    return list(zip(labels, np.linalg.inv(patterns), strict=True))
