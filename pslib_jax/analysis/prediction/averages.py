"""Curves averaged over a population, in one sweep through time.

Time is cut into pieces in which no cause's hazard changes. Subject i has the share w_i of the
population, and reaches a piece with the chance S_i. If its hazards there are lambda_ic, with the
sum lambda_i, then a time u into the piece it has lost

    D_i(u) = S_i (1 - exp(-lambda_i u))

of its survival, and the population has gained

    sum over i of w_i D_i(u) lambda_ic / lambda_i    in the incidence of cause c,
    sum over i of w_i D_i(u) / lambda_i              in its restricted mean.

So each time costs one exponential and one product for each subject and draw, and the sweep holds
only a few arrays (subjects, draws), which stay in the cache. Survival and risk need only the
cumulative hazards H_ic. A gamma frailty with the variance 1 / k turns the rise lambda_ic u into

    k log(1 + lambda_ic u / (k + H_ic)),    with H_ic as the piece starts,

and the loss is shared among the causes by those rises, as in `incidence.py`.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.blocks import sum_blocks
from pslib_jax.analysis.prediction.evaluation import distinct_rows, refuse_nan
from pslib_jax.analysis.prediction.incidence import finer, joint_edges
from pslib_jax.analysis.prediction.predictor import first_entry, frailty_precision
from pslib_jax.analysis.prediction.rates import Batch, Rates, batches
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.hazards import mean_decay
from pslib_jax.model.frailty import Gamma

LONGEST_UNIT = 1e50  # over the follow-up; rates in such a unit are left to double precision
ACCUMULATED = ("cumulative_incidence", "restricted_mean")  # the rest are "survival" and "risk"


class Measure(NamedTuple):
    """What to average."""

    quantity: str
    cause: int | None = None  # of a cumulative incidence: a position among the fits


class _Piece(NamedTuple):
    """A stretch of time with constant hazards. Its lengths are in the unit of the `Rates`."""

    start: float
    width: float
    elapsed: list[float]  # from the start to each of the times that lie in it

    @property
    def stops(self) -> list[float]:
        """`elapsed`, and then the piece's end unless that is one of them."""
        return self.elapsed if self.width in self.elapsed[-1:] else [*self.elapsed, self.width]


class _Block(NamedTuple):
    """Some subjects on their way through the pieces."""

    shares: np.ndarray  # (subjects,)
    pieces: Iterator[tuple[_Piece, tuple[np.ndarray, ...]]]  # with each cause's (subjects, draws)
    precisions: list[np.ndarray]  # (draws,) for each cause's frailty; empty without frailties


def average(
    fits: Sequence[FitRecord],
    measure: Measure,
    rows: Covariates,
    weights: np.ndarray,
    times: np.ndarray,
    draws: slice,
) -> np.ndarray:
    """(T, draws) the weighted mean curve of new subjects, who enter at the study's first entry.

    `fits` has a fit for each competing cause, or only one.
    """
    entry, (grid, places) = first_entry(fits[0]), np.unique(times, return_inverse=True)
    is_later = grid > entry
    values = np.full((len(grid), len(fits[0].paths[draws])), float(measure.quantity == "survival"))
    if is_later.any():
        distinct, inverse = distinct_rows(rows.matrix())
        shares = np.bincount(inverse, weights) / weights.sum()
        values[is_later] = _sweep(fits, measure, rows.at(distinct), shares, grid[is_later], draws)
    refuse_nan(values)
    if measure.quantity == "restricted_mean":
        return np.asarray(np.minimum(times, entry)[:, None] + values[places])
    return np.minimum(values[places], 1)  # the shares are rounded


def _sweep(
    fits: Sequence[FitRecord],
    measure: Measure,
    rows: Covariates,
    shares: np.ndarray,
    times: np.ndarray,
    draws: slice,
) -> np.ndarray:
    """(T, draws) the mean curve at times that rise, from the first entry on."""
    precisions = [it[draws] for it in map(frailty_precision, fits) if it is not None]
    edges, follow = joint_edges(fits), _survival_or_risk
    if measure.quantity in ACCUMULATED:
        follow = _accumulate_frail if precisions else _accumulate
        edges = finer(edges) if len(precisions) > 1 else edges
    unit = float(np.clip(times[-1], edges[-1], LONGEST_UNIT * edges[-1]))
    pieces = _cut(edges, first_entry(fits[0]), times, unit)
    starts = np.array([piece.start for piece in pieces])
    causes = [Rates(fit, rows, draws, unit) for fit in fits]

    def curve(batch: Batch) -> Iterator[np.ndarray]:
        rates = zip(*(cause.after(starts, batch) for cause in causes), strict=True)
        block = _Block(
            shares[batch.rows].astype(batch.dtype),
            zip(pieces, rates, strict=True),
            [precision.astype(batch.dtype) for precision in precisions],
        )
        return follow(block, measure)

    shape = len(times), causes[0].num_draws
    total = sum_blocks(curve, batches(causes, len(pieces) + len(times)), shape, "averaging")
    return unit * total if measure.quantity == "restricted_mean" else total


def _cut(edges: np.ndarray, entry: float, times: np.ndarray, unit: float) -> list[_Piece]:
    """The pieces from `entry` to the last of `times`, which rise."""
    cuts = edges[1:-1]
    ends = np.append(cuts[(cuts > entry) & (cuts < times[-1])], times[-1])
    starts = np.append(entry, ends[:-1])
    inside = np.split(times, np.searchsorted(times, ends[:-1], side="right"))
    return [
        _Piece(start, float(end - start) / unit, ((own - start) / unit).tolist())
        for start, end, own in zip(starts, ends, inside, strict=True)
    ]


def _survival_or_risk(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """(draws,) at each time. A risk is not taken from 1, so a small one keeps its digits."""
    laws = [Gamma(precision, precision) for precision in block.precisions]
    before: list[np.ndarray] = []  # each cause's H; without frailties, only their sum
    for piece, by_cause in block.pieces:
        rates = by_cause if laws else [reduce(np.add, by_cause)]
        before = before or [np.zeros_like(rate) for rate in rates]
        for elapsed in piece.elapsed:
            reached = [rate * elapsed + total for rate, total in zip(rates, before, strict=True)]
            if laws:
                reached = list(map(Gamma.cumulative_hazard, laws, reached))
            exponent = reduce(np.add, reached)
            np.negative(exponent, out=exponent)
            if measure.quantity == "survival":
                yield block.shares @ np.exp(exponent, out=exponent)
            else:
                yield -block.shares @ np.expm1(exponent, out=exponent)
        for rate, total in zip(rates, before, strict=True):
            total += rate * piece.width


def _accumulate(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """(draws,) an incidence or the restricted mean at each time, without frailties."""
    alive, gained = block.shares[:, None], np.zeros(1)  # w_i S_i, and the sum so far
    for piece, rates in block.pieces:
        total = reduce(np.add, rates)
        worth = alive / total
        if measure.cause is not None:
            worth *= rates[measure.cause]
        change = np.empty_like(total)  # of survival, as a part of that at the start
        for place, elapsed in enumerate(piece.stops):
            np.expm1(np.multiply(total, -elapsed, out=change), out=change)
            reached = gained - np.einsum("sd,sd->d", worth, change)
            if place < len(piece.elapsed):
                yield reached
        change *= alive
        change += alive
        alive, gained = change, reached


def _accumulate_frail(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """As `_accumulate`, with a frailty for each cause."""
    alive, gained = block.shares[:, None], np.zeros(1)
    shapes = block.precisions
    gamma_rates = shapes  # k + H_ic
    least = np.finfo(alive.dtype).tiny ** 0.5  # keeps 0 / 0 away where a hazard underflows
    for piece, rates in block.pieces:
        paces = list(map(np.divide, rates, gamma_rates))
        for place, elapsed in enumerate(piece.stops):
            steps = [np.maximum(pace * elapsed, least) for pace in paces]
            growths = [np.log1p(step) for step in steps]
            rises = list(map(np.multiply, shapes, growths))
            total = reduce(np.add, rises)
            change = np.expm1(-total)
            if measure.cause is not None:
                gain = -change * (rises[measure.cause] / total)
            elif len(rates) > 1:
                gain = -change * (elapsed / total)
            else:  # the area under one cause's curve has a closed form, as in `Hazards`
                gain = elapsed * (growths[0] / steps[0]) * mean_decay(total - growths[0])
            reached = gained + (alive * gain).sum(axis=0)
            if place < len(piece.elapsed):
                yield reached
        alive, gained = alive + alive * change, reached
        gamma_rates = [
            old + rate * piece.width for old, rate in zip(gamma_rates, rates, strict=True)
        ]
