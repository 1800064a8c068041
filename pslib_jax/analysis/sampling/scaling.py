"""The change of coordinates between the user's coefficients and the sampler's.

The sampler sees centred, scaled covariates, the changing ones first. Default priors are stated
there, which makes them follow the units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.terms.effects import sampler_order
from pslib_jax.data.blocks import in_blocks


@dataclass(frozen=True)
class Scaling:
    order: np.ndarray  # the user's column behind each of the sampler's
    centre: np.ndarray  # in the sampler's order, like `scale`
    scale: np.ndarray

    def design(self, design: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Some rows of the user's design, in the sampler's coordinates."""
        scaled = np.empty((len(rows), len(self.order)))

        def fill(block: slice) -> None:
            part = scaled[block]
            # With any mode but "raise", NumPy writes straight to `out`.
            design.take(rows[block], axis=0).take(self.order, axis=1, out=part, mode="clip")
            part -= self.centre
            part /= self.scale

        in_blocks(fill, *scaled.shape)
        return scaled

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The user's coefficients, from the sampler's (n, ..., p)."""
        result, places = np.empty(values.shape), np.argsort(self.order)

        def fill(block: slice) -> None:
            scaled = np.divide(values[block], self.scale, order="C")
            scaled.take(places, axis=-1, out=result[block], mode="clip")
            # Not a matrix product: its rounding varies by row, and a static effect must stay exact.
            scaled *= self.centre
            result[block, ..., 0] -= scaled.sum(axis=-1)

        in_blocks(fill, len(values), values[0].size)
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


class Moments(NamedTuple):
    """Of each column of a design, over some weighted rows."""

    low: np.ndarray
    high: np.ndarray
    is_binary: np.ndarray  # whether it takes no value between those
    mean: np.ndarray
    sd: np.ndarray


def column_moments(
    design: np.ndarray, rows: np.ndarray, exposure: np.ndarray, events: np.ndarray
) -> Moments:
    """The moments over `rows`, which have the given exposures and events.

    Rows count half by person-time and half by events, so that splitting a row changes nothing.
    """
    mass = (exposure / exposure.sum() + events / events.sum()) / 2

    def of_block(block: slice) -> tuple[float, Moments]:
        columns, total = design.take(rows[block], axis=0).T.copy(), mass[block].sum()
        shares = mass[block] / total if total else np.full(columns.shape[1], 1 / columns.shape[1])
        low, high = columns.min(axis=1), columns.max(axis=1)
        is_binary = ((columns == low[:, None]) | (columns == high[:, None])).all(axis=1)
        return total, Moments(low, high, is_binary, *_mean_and_sd(columns, shares, high - low))

    totals, blocks = zip(*in_blocks(of_block, len(rows), design.shape[1]), strict=True)
    each = Moments(*(np.column_stack(field) for field in zip(*blocks, strict=True)))
    low, high = each.low.min(axis=1), each.high.max(axis=1)
    ends = np.hstack([each.low, each.high])
    is_end = (ends == low[:, None]) | (ends == high[:, None])
    is_binary = each.is_binary.all(axis=1) & is_end.all(axis=1)
    # The variance is that of the blocks' means, plus the mean of their variances.
    shares = np.array(totals)
    mean, between = _mean_and_sd(each.mean, shares, high - low)
    within = _root_mean_square(each.sd, shares, high - low)
    return Moments(low, high, is_binary, mean, np.hypot(between, within))


def _mean_and_sd(
    columns: np.ndarray, shares: np.ndarray, ranges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # Not a matrix product, whose rounding would depend on a column's place in the formula.
    mean = np.einsum("cr,r->c", columns, shares)
    return mean, _root_mean_square(columns - mean[:, None], shares, ranges)


def _root_mean_square(columns: np.ndarray, shares: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Overwrites `columns`. They are squared in units of `ranges`, so that none underflows."""
    columns /= np.where(ranges > 0, ranges, np.inf)[:, None]
    columns *= columns
    return ranges * np.sqrt(np.einsum("cr,r->c", columns, shares))


def choose_scaling(moments: Moments, names: tuple[str, ...], varying: np.ndarray) -> Scaling:
    """Centre each column, and scale it by its sd, or by its range if it takes two values."""
    scale = np.where(moments.is_binary, moments.high - moments.low, moments.sd)
    scale = np.where(scale > 0, scale, np.where(moments.high != 0, np.abs(moments.high), 1))
    # Centring a varying effect would make a static intercept vary.
    centre = np.where(varying[0] | ~varying, moments.mean, 0)
    centre[0], scale[0] = 0, 1
    order = sampler_order(names, varying)
    return Scaling(order, centre[order], scale[order])
