"""The curves of many new subjects, in one sweep through time.

Time is cut into pieces in which no cause's hazard changes. A subject reaches a piece with the
chance S. If its hazards there are lambda_c, with the sum lambda, then a time u into the piece it
has lost

    D(u) = S (1 - exp(-lambda u))

of its survival, and has gained

    D(u) lambda_c / lambda    in the incidence of cause c,
    D(u) / lambda             in its restricted mean.

So each time costs one exponential for each subject and draw, and the sweep holds only a few arrays
(subjects, draws), which stay in the cache. Survival and risk need only the cumulative hazards H_c.
A gamma frailty with the variance 1 / k turns the rise lambda_c u into

    k log(1 + lambda_c u / (k + H_c)),    with H_c as the piece starts,

and the loss is shared among the causes by those rises, as in `incidence.py`. The mean number of
recurrent events is H itself, since a frailty has a mean of 1. Where subjects move on through
several states, each piece is a step of `model/curves/occupancy.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtr

from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.groups.rules import rule_for
from pslib_jax.analysis.prediction.incidence import finer, joint_edges
from pslib_jax.analysis.prediction.joint.measures import EVENT_COUNT, Measure, Rows, rows_of
from pslib_jax.analysis.prediction.predictor import ALL, frailty_precision
from pslib_jax.analysis.prediction.rates import Batch, Rates, batches
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.hazards import mean_decay
from pslib_jax.model.curves.mixture import Law, Mixture
from pslib_jax.model.curves.occupancy import advance
from pslib_jax.model.frailty import Gamma

LONGEST_UNIT = 1e50  # over the follow-up; rates in such a unit are left to double precision
ACCUMULATED = ("cumulative_incidence", "restricted_mean")
CHAIN_ELEMENTS = 2**15  # rows x draws; a chain of states holds many more arrays than one origin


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

    pieces: Iterator[tuple[_Piece, tuple[np.ndarray, ...]]]  # with each cause's (subjects, draws)
    precisions: list[np.ndarray]  # (draws,) for each cause's frailty; empty without frailties


class Sweep:
    """The curves of subjects who enter at the measure's `entry`, at rising times after it.

    `fits` has a fit for each competing cause or transition, or only one.

    Attributes:
        batches: the subjects, as `curves` takes them.
        unit: that of the curves' values. It is 1 but for a length of time, which counts from the
            entry.
    """

    def __init__(
        self,
        fits: Sequence[FitRecord],
        measure: Measure,
        rows: Rows,
        times: np.ndarray,
        draws: slice = ALL,
    ) -> None:
        self._measure = measure
        self._follow: Callable[[_Block, Measure], Iterator[np.ndarray]] = _survival_or_risk
        self._precisions = [it[draws] for it in map(frailty_precision, fits) if it is not None]
        edges = joint_edges(fits)
        if measure.quantity in ACCUMULATED:
            self._follow = _accumulate_frail if self._precisions else _accumulate
            edges = finer(edges) if len(self._precisions) > 1 else edges
        elif measure.quantity == EVENT_COUNT:
            self._follow = _count
        elif measure.chain is not None:
            self._follow = _through_states
        unit = float(np.clip(times[-1], edges[-1], LONGEST_UNIT * edges[-1]))
        self._pieces = _cut(edges, measure.entry(fits), times, unit)
        self._causes = [
            Rates(fit, rows_of(rows, at), draws, unit, by_score=True) for at, fit in enumerate(fits)
        ]
        self.batches = batches(self._causes, len(self._pieces) + len(times))
        self.unit = unit if measure.is_duration else 1.0
        self.num_draws = self._causes[0].num_draws
        if measure.chain is not None:
            self.batches = [
                Batch(batch.rows[part], batch.dtype)
                for batch in self.batches
                for part in split(len(batch.rows), self.num_draws, CHAIN_ELEMENTS)
            ]

    def curves(self, batch: Batch) -> Iterator[np.ndarray]:
        """(subjects, draws) at each time. Do not write to them.

        They are averaged over any frailties, and over the random effects of any new groups.
        """
        has_score = [cause.has_score(batch) for cause in self._causes]
        if self._measure.chain is not None:  # which has no closed form for gamma frailties
            has_score += [True] * len(self._precisions)
        if not any(has_score):
            return self._follow(self._block(batch), self._measure)
        if self._follow is _survival_or_risk and all(has_score):  # one pass serves every score
            sds = [cause.score_sd(batch) for cause in self._causes]
            return _survival_or_risk(self._block(batch), self._measure, sds)
        means: list[np.ndarray] = []
        for scores, mass in zip(*rule_for(has_score), strict=True):
            curves = self._follow(self._block(batch, scores), self._measure)
            parts = (float(mass) * curve for curve in curves)
            means = list(map(np.add, means, parts) if means else parts)
        return iter(means)

    def time_to(self, batch: Batch, probability: float) -> np.ndarray:
        """(subjects, draws) the time from the entry until survival has fallen to a probability.

        There must be one cause, and no frailty. The last piece's hazard continues.
        """
        left = np.full((len(batch.rows), self.num_draws), -np.log(probability), batch.dtype)
        total = np.zeros_like(left)
        for piece, (rates,) in self._block(batch).pieces:
            spent = left / rates
            if piece is not self._pieces[-1]:
                np.minimum(spent, piece.width, out=spent)
            total += spent
            left -= rates * piece.width  # of the cumulative hazard
            if not np.maximum(left, 0, out=left).any():
                break
        return total

    def _block(self, batch: Batch, scores: np.ndarray | None = None) -> _Block:
        """Normal `scores` set each fit's effects of the new groups, and then any frailties."""
        count = len(self._causes)
        scores, of_frailties = np.split(np.zeros(count) if scores is None else scores, [count])
        starts = np.array([piece.start for piece in self._pieces])
        by_cause = (it.after(starts, batch, z) for it, z in zip(self._causes, scores, strict=True))
        rates: Iterator[tuple[np.ndarray, ...]] = zip(*by_cause, strict=True)
        precisions = [precision.astype(batch.dtype) for precision in self._precisions]
        if len(of_frailties):
            pairs = zip(self._precisions, ndtr(-of_frailties), strict=True)
            frailties = [(gammainccinv(k, above) / k).astype(batch.dtype) for k, above in pairs]
            rates, precisions = (tuple(map(np.multiply, it, frailties)) for it in rates), []
        return _Block(zip(self._pieces, rates, strict=True), precisions)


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


def _survival_or_risk(
    block: _Block, measure: Measure, sds: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """A risk is not taken from 1, so a small one keeps its digits.

    `sds` are those of each cause's new groups, if it has any.
    """
    gammas = [Gamma(precision, precision) for precision in block.precisions]
    laws: Sequence[Law] = (
        list(starmap(Mixture.lognormal, zip_longest(sds, gammas))) if sds else gammas
    )
    before: list[np.ndarray] = []  # each cause's H; without frailties, only their sum
    for piece, by_cause in block.pieces:
        rates = by_cause if laws else [reduce(np.add, by_cause)]
        for place, elapsed in enumerate(piece.stops):
            reached = [rate * elapsed for rate in rates]
            for total, earlier in zip(reached, before, strict=False):
                total += earlier
            if place >= len(piece.elapsed):
                break
            averaged = [law.cumulative_hazard(it) for law, it in zip(laws, reached, strict=False)]
            exponent = -reduce(np.add, averaged or reached)
            if measure.quantity == "survival":
                yield np.exp(exponent, out=exponent)
            else:
                yield np.negative(np.expm1(exponent, out=exponent), out=exponent)
        before = reached


def _count(block: _Block, _: Measure) -> Iterator[np.ndarray]:
    """The mean number of events of one cause."""
    before: np.ndarray | float = 0.0
    for piece, (rates,) in block.pieces:
        for elapsed in piece.elapsed:
            yield before + rates * elapsed
        before = before + rates * piece.width


def _through_states(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """The occupancy of a state, or the time in it, without frailties."""
    chain, state = measure.chain, measure.cause
    assert chain is not None and state is not None
    shares: list[Any] = []
    spent: Any = 0.0
    for piece, rates in block.pieces:
        shares = shares or [np.full_like(rates[0], share) for share in chain.shares]
        for place, width in enumerate(np.diff(piece.stops, prepend=0).tolist()):
            shares, means = advance(shares, [rate * width for rate in rates], chain.graph)
            if measure.is_duration:
                spent = spent + means[state] * width
            if place < len(piece.elapsed):
                yield np.maximum(spent if measure.is_duration else shares[state], 0)


def _accumulate(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """An incidence or the restricted mean, without frailties."""
    alive: np.ndarray | float = 1.0
    gained: np.ndarray | float = 0.0
    for piece, rates in block.pieces:
        total = reduce(np.add, rates)
        worth = alive / total
        if measure.cause is not None:
            worth *= rates[measure.cause]
        change = np.empty_like(total)  # of survival, as a part of that at the start
        for place, elapsed in enumerate(piece.stops):
            np.expm1(np.multiply(total, -elapsed, out=change), out=change)
            reached = worth * change
            np.subtract(gained, reached, out=reached)
            if place < len(piece.elapsed):
                yield reached
        change *= alive
        change += alive
        alive, gained = change, reached


def _accumulate_frail(block: _Block, measure: Measure) -> Iterator[np.ndarray]:
    """As `_accumulate`, with a frailty for each cause."""
    alive: np.ndarray | float = 1.0
    gained: np.ndarray | float = 0.0
    shapes = block.precisions
    gamma_rates = shapes  # k + H_c
    least = np.finfo(shapes[0].dtype).tiny ** 0.5  # keeps 0 / 0 away where a hazard underflows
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
            reached = gained + alive * gain
            if place < len(piece.elapsed):
                yield reached
        alive, gained = alive + alive * change, reached
        gamma_rates = [
            old + rate * piece.width for old, rate in zip(gamma_rates, rates, strict=True)
        ]
