"""The change of coordinates between the user's coefficients and the sampler's.

The sampler sees centred, scaled covariates, the changing ones first. Default priors are stated
there, which makes them follow the units.
"""

from dataclasses import dataclass

import numpy as np

from pslib_jax.analysis.terms.effects import sampler_order


@dataclass(frozen=True)
class Scaling:
    order: np.ndarray  # the user's column behind each of the sampler's
    centre: np.ndarray  # in the sampler's order, like `scale`
    scale: np.ndarray

    def design(self, design: np.ndarray) -> np.ndarray:
        scaled = design[:, self.order]
        scaled -= self.centre
        scaled /= self.scale
        return scaled

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The user's coefficients, from the sampler's on the last axis."""
        # Not a matrix product: its rounding varies by row, and a static effect must stay exact.
        scaled = values / self.scale
        result = scaled[..., np.argsort(self.order)]
        for column in np.flatnonzero(self.centre):
            result[..., 0] -= self.centre[column] * scaled[..., column]
        return result

    def sd(self, sd: np.ndarray, user_paths: np.ndarray) -> np.ndarray:
        """The user's sds (J, p). The intercept mixes coefficients, so it needs the paths."""
        result = (sd / self.scale)[:, np.argsort(self.order)]
        result[:, 0] = user_paths[..., 0].std(axis=0)
        return result

    @property
    def to_user(self) -> np.ndarray:
        """M, with the user's beta = M @ the sampler's."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.centre / self.scale
        return matrix[np.argsort(self.order)]

    @property
    def to_sampler(self) -> np.ndarray:
        """The inverse of `to_user`."""
        matrix = np.diag(self.scale)
        matrix[0] += self.centre
        return matrix[:, np.argsort(self.order)]


def congruent(matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The covariances of `matrix @ x`, exactly symmetric."""
    product = matrix @ cov @ matrix.T
    return (product + product.swapaxes(-1, -2)) / 2


def choose_scaling(
    design: np.ndarray,
    exposure: np.ndarray,
    events: np.ndarray,
    names: tuple[str, ...],
    varying: np.ndarray,
) -> Scaling:
    """Centre each column, and scale it by its sd, or by its range if it takes two values.

    Rows count half by person-time and half by events, so that splitting a row changes nothing.
    """
    order = sampler_order(names, varying)
    mass = (exposure / exposure.sum() + events / events.sum()) / 2
    centre, scale = np.zeros(len(names)), np.ones(len(names))
    for position, index in enumerate(order[1:], start=1):
        column = np.ascontiguousarray(design[:, index])
        low, high = column.min(), column.max()
        mean = (mass * column).sum()
        if ((column == low) | (column == high)).all():
            spread = high - low
        else:
            spread = (high - low) * np.sqrt((mass * ((column - mean) / (high - low)) ** 2).sum())
        scale[position] = spread or abs(high) or 1
        # Centring a varying effect would make a static intercept vary.
        centre[position] = mean if varying[0] or not varying[index] else 0
    return Scaling(order, centre, scale)
