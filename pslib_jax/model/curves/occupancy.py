"""Where a subject is, among states between which it moves at piecewise constant rates.

Let Q hold the rate of each transition i -> j, and minus their sums on its diagonal. Over a piece of
time of width u in which Q is constant, the row vector p of the states' probabilities becomes

    p exp(H),    and its mean over the piece is    p (I + H / 2! + H^2 / 3! + ...),    H = Q u.

Neither of the two ways to those needs eigenvalues, so equal ones do no harm.

- Where no state is left with a cumulative hazard above `MILD`, the series is summed on the vector
  by Horner's rule, v <- p + v H / k for k = ..., 3, 2, 1. The last v but one is the mean. A step
  costs a few operations for each transition.
- Elsewhere, and in traced code, P = I + h + h^2 / 2 for h = H / 2^s is squared s times. A decay
  exp(-x) then errs by about exp(-x) x^3 / (6 * 4^s), which is under 4^-s whatever x is. Off the
  diagonal a square only adds products that are not negative, and the diagonal is taken as 1 less
  the rest of its row. So a slow rate keeps its digits beside a fast one.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from pslib_jax.model.curves.hazards import Hazards
from pslib_jax.smc.arrays import Array, can_skip, fold, known_true, namespace, needed, scan, set_at

MILD = 1.0
MOST_TERMS = 20  # enough for `MILD` in double precision
# A state that is left with a cumulative hazard above 2^40 in one piece is slowed to that. Its
# subjects still go on in the same proportions.
MOST_SQUARINGS = 40
_TOLERANCE: dict[type, float] = {np.float32: 1e-6, np.float64: 1e-12}

Graph = tuple[tuple[int, int], ...]
"""The origin and the destination of each transition, as positions among the states."""
ByState = list[Array]


class Step(NamedTuple):
    """The probability of each state, over one piece of time."""

    end: ByState
    mean: ByState


def advance(shares: ByState, hazards: Sequence[Array], graph: Graph) -> Step:
    """Carry the states' probabilities over a piece in which the rates are constant.

    `hazards` has each transition's rate times the piece's width. All arrays have one shape.
    """
    xp = namespace(shares, hazards)
    fastest = reduce(xp.maximum, _leaving(hazards, graph).values())
    if can_skip(is_stiff := fastest > MILD):
        return _by_series(shares, hazards, graph, float(fastest.max()))
    at, shape = needed(is_stiff.ravel()), fastest.shape
    before, own = ([it.ravel()[at] for it in each] for each in (shares, hazards))
    stiff = _by_squaring(before, own, graph)
    if isinstance(at, slice):  # all of them
        return Step(*([it.reshape(shape) for it in each] for each in stiff))
    mild = _by_series(shares, [xp.where(is_stiff, 0, it) for it in hazards], graph, MILD)

    def joined(wholes: ByState, parts: ByState) -> ByState:
        pairs = zip(wholes, parts, strict=True)
        return [set_at(whole.flatten(), at, part).reshape(shape) for whole, part in pairs]

    return Step(joined(mild.end, stiff.end), joined(mild.mean, stiff.mean))


def _leaving(hazards: Sequence[Array], graph: Graph) -> dict[int, Array]:
    """The total hazard out of each state that can be left."""
    totals: dict[int, Array] = {}
    for (origin, _), hazard in zip(graph, hazards, strict=True):
        totals[origin] = totals[origin] + hazard if origin in totals else hazard
    return totals


def _by_series(shares: ByState, hazards: Sequence[Array], graph: Graph, fastest: float) -> Step:
    """`fastest` bounds the total hazard out of any state, so H has a norm of at most twice that."""
    diagonal = {state: -total for state, total in _leaving(hazards, graph).items()}

    def horner(values: ByState, divisor: int, states: Iterable[int]) -> ByState:
        new = list(shares)
        for state in states:
            flows = [
                values[origin] * hazard
                for (origin, destination), hazard in zip(graph, hazards, strict=True)
                if destination == state
            ]
            if state in diagonal:
                flows.append(values[state] * diagonal[state])
            if flows:
                total = flows[0]
                for flow in flows[1:]:
                    total += flow
                total *= 1 / divisor
                total += shares[state]
                new[state] = total
        return new

    tolerance, values = _TOLERANCE[shares[0].dtype.type], shares
    enough = (
        count
        for count in range(2, MOST_TERMS)
        if (2 * fastest) ** (count + 1) <= tolerance * math.factorial(count + 1)
    )
    for divisor in range(next(enough, MOST_TERMS), 2, -1):
        values = horner(values, divisor, diagonal)  # nothing flows on from the other states
    mean = horner(values, 2, range(len(shares)))
    return Step(horner(mean, 1, range(len(shares))), mean)


def _by_squaring(shares: ByState, hazards: Sequence[Array], graph: Graph) -> Step:
    """For vectors (N,). The matrices are (states, states, N)."""
    xp, dtype, count = namespace(shares, hazards), shares[0].dtype, len(shares)
    leaving, most = _leaving(hazards, graph), 2.0**MOST_SQUARINGS
    fastest = reduce(xp.maximum, leaving.values()).max()
    least = math.ceil(-math.log(_TOLERANCE[dtype.type], 4))
    enough = (it for it in range(least, MOST_SQUARINGS) if known_true(fastest <= 2.0**it))
    squarings = next(enough, MOST_SQUARINGS)
    entries = {
        pair: hazard / xp.maximum(leaving[pair[0]] / most, 1) / 2.0**squarings
        for pair, hazard in zip(graph, hazards, strict=True)
    }
    zero, identity = xp.zeros_like(shares[0]), xp.eye(count, dtype=dtype)[..., None]
    rows = [[entries.get((i, j), zero) for j in range(count)] for i in range(count)]

    def with_row_sums(matrix: Array, total: float) -> Array:
        others = matrix * (1 - identity)
        return others + identity * (total - others.sum(axis=1, keepdims=True))

    def product(left: Array, right: Array) -> Array:
        return reduce(xp.add, (left[:, j, None] * right[None, j] for j in range(count)))

    def doubled(matrix: Array, mean: Array) -> tuple[Array, Array]:
        return with_row_sums(product(matrix, matrix), 1), (mean + product(mean, matrix)) / 2

    small, start = (
        with_row_sums(xp.stack([xp.stack(row) for row in rows]), 0),
        xp.stack(shares)[None],
    )
    halfway = identity + small / 2  # the mean of exp(h), to the order that suits P = I + h halfway
    first = identity + product(small, halfway), product(start, halfway)
    matrix, mean = fold(lambda both, _: doubled(*both), first, squarings)
    return Step(list(product(start, matrix)[0]), list(mean[0]))


class Occupancies:
    """The states of some subjects over time. Methods take times (T,), as those of `Hazards` do, and
    return an array (T, subjects, draws) for each state.

    Args:
        hazards: each transition's, over one partition and with no frailty to average over.
        graph: the transitions.
        start: (states,) the probabilities at the times at which the subjects are known to be alive.
    """

    def __init__(self, hazards: Sequence[Hazards], graph: Graph, start: Array) -> None:
        self._rates, self._clock, self._graph = [it.rates for it in hazards], hazards[0], graph
        self._xp, like = namespace(self._rates, start), self._rates[0][0]
        self._start = [self._xp.full(like.shape, share, like.dtype) for share in start]

    def occupancy(self, times: Array) -> ByState:
        where, elapsed = self._clock.locate(times)
        return self._into_piece(where, elapsed).end

    def time_in_state(self, times: Array) -> ByState:
        """The area under each occupancy, up to each time."""
        where, elapsed = self._clock.locate(times)
        certain, means = self._clock.certain(times), self._into_piece(where, elapsed).mean
        parts = zip(self._start, self._at_starts[1], means, strict=True)
        return [
            start[None] * certain + spent[where] + mean * elapsed for start, spent, mean in parts
        ]

    def _into_piece(self, where: tuple[Array, Array], elapsed: Array) -> Step:
        shares = [it[where] for it in self._at_starts[0]]
        return advance(shares, [it[where] * elapsed for it in self._rates], self._graph)

    @cached_property
    def _at_starts(self) -> tuple[ByState, ByState]:
        """(J, subjects, draws) as each piece starts: the states' shares, and the time in them."""
        xp, clock = self._xp, self._clock
        widths = xp.concatenate([clock.widths, xp.zeros_like(clock.starts[:1, :, None])])

        def cross(
            before: tuple[ByState, ByState], piece: Array
        ) -> tuple[tuple[ByState, ByState], tuple[ByState, ByState]]:
            shares, spent = before
            step = advance(shares, [it[piece] * widths[piece] for it in self._rates], self._graph)
            spent = [old + mean * widths[piece] for old, mean in zip(spent, step.mean, strict=True)]
            return (step.end, spent), before

        nothing = [xp.zeros_like(it) for it in self._start]
        shares, spent = scan(cross, (self._start, nothing), len(widths))[1]
        return shares, spent
