"""The grid on which times were recorded, in any unit and however few decimals were kept."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.tallies import tally
from pslib_jax.data.outcomes.times import SECONDS

_NOISE = 1e-6  # as a fraction of a tick: what arithmetic leaves
_BULK = 0.95  # the share of the events that must lie on a grid
_MOST_TIMES = 200  # the commonest times settle the tick
_MOST_TICKS = 50_000
_WIDER = 1.5  # a tick is a wider one, and not the same one measured again, beyond this ratio
_LEAST_EVENTS, _LEAST_TIMES = 20, 3  # fewer lie on a shifted grid, or skip a time, by chance
_CUSTOMARY = sorted({a / b for a in SECONDS.values() for b in SECONDS.values()})


class Grid(NamedTuple):
    """The times that can be recorded: origin + k * tick, for k = 0, 1, 2, ..."""

    tick: float = 0.0  # 0 for exact times
    slack: float = 0.0  # a time this near to a point of the grid stands for that point
    origin: float = 0.0  # below the tick: a half of it for 0.5, 1.5, 2.5, ...
    early: float = 0.0  # a time below the tick that is written for k = 0, as in 0.001, 1, 2, ...

    def locate(self, times: np.ndarray) -> np.ndarray:
        """The k of each time's nearest point."""
        nearest = np.maximum(np.round((times - self.origin) / self.tick), 0)
        return np.where(self._is_early(times), 0.0, nearest) if self.early else nearest

    def misses(self, times: np.ndarray) -> np.ndarray:
        """Which times are not on the grid."""
        off = off_grid(times - self.origin, self.tick, self.slack)
        return off & ~self._is_early(times) if self.early else off

    def holds(self, times: np.ndarray, counts: np.ndarray) -> bool:
        """Whether nearly all the events, of which there are `counts` at `times`, are on it."""
        return bool(self.tick and counts[~self.misses(times)].sum() >= _BULK * counts.sum())

    def is_wider_than(self, other: "Grid") -> bool:
        return self.tick > _WIDER * other.tick

    def _is_early(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(times - self.early) < _NOISE * self.early)


def find_grid(times: np.ndarray, counts: np.ndarray) -> Grid:
    """The widest grid that holds nearly all the events. Its tick is 0 if there is none.

    `times` are distinct and increasing, and `counts` is the weight of the events at each.
    """
    tick = find_tick(times, counts)
    plain = Grid(tick, slack(times, tick)) if tick else Grid()
    if counts.sum() < _LEAST_EVENTS or np.sum(times > 0) < _LEAST_TIMES:
        return plain
    shifted = _shifted(_tick_of_differences(times, counts, plain), times, counts)
    best = shifted if shifted.is_wider_than(plain) and shifted.holds(times, counts) else plain
    # An early time that holds few events leaves the tick as it is, but still says what it is.
    with_early = _with_early(find_tick(times[1:], counts[1:]), times, counts)
    is_early = with_early.holds(times, counts) and not best.is_wider_than(with_early)
    return with_early if is_early else best


def grid_of(tick: float, times: np.ndarray, counts: np.ndarray) -> Grid:
    """A grid of this tick that holds all the times, or failing that the tick's multiples."""
    plain = Grid(tick, slack(times, tick))
    if len(times) == 0:
        return plain
    grids = plain, _shifted(tick, times, counts), _with_early(tick, times, counts)
    return next((grid for grid in grids if grid.tick and not grid.misses(times).any()), plain)


def _shifted(tick: float, times: np.ndarray, counts: np.ndarray) -> Grid:
    """The grid of this tick that goes through the commonest time."""
    if not tick:
        return Grid()
    commonest, allowed = times[[np.argmax(counts)]], slack(times, tick)
    for origin in (0.0, tick / 2):
        if not off_grid(commonest - origin, tick, allowed).any():
            return Grid(tick, allowed, origin)
    # This origin is itself a time whose decimals were cut, which doubles the slack.
    return Grid(tick, 2 * allowed, float(f"{commonest[0] % tick:.12g}"))


def _with_early(tick: float, times: np.ndarray, counts: np.ndarray) -> Grid:
    """The tick's multiples with the first time in place of 0, if that holds tied events."""
    allowed = slack(times[1:], tick) if tick else 0.0
    is_tied = counts[0] > 1.5 * min(1.0, counts.min())
    if not (is_tied and 0 < times[0] < tick - allowed):
        return Grid()
    return Grid(tick, allowed, early=float(times[0]))


def _tick_of_differences(times: np.ndarray, counts: np.ndarray, plain: Grid) -> float:
    """The widest tick that parts the times from one another, wherever the first lies."""
    scale = plain.tick or 1.0
    places = plain.locate(times) if plain.tick else times  # whole numbers lose no decimals
    distances = np.abs(places - places[np.argmax(counts)])
    step = _last_decimal(places)
    if step:
        distances = multiples(np.round(distances / step), step)
    distances, totals = tally(distances, counts)
    tick = scale * find_tick(distances, np.diff(totals, prepend=0))
    precision = max(plain.slack / times[-1], 1e-12)  # of the plain tick, as a fraction of it
    return _simplest(tick * (1 - precision), tick * (1 + precision)) if tick else 0.0


def find_tick(times: np.ndarray, counts: np.ndarray) -> float:
    """The widest tick whose multiples hold nearly all the events, or 0 if there is none."""
    times, counts = times[times > 0], counts[times > 0]
    if len(times) == 0:
        return 0.0
    common = np.argsort(-counts, kind="stable")
    enough = np.searchsorted(np.cumsum(counts[common]), _BULK * counts.sum()) + 1
    step, best = _last_decimal(times), 0.0
    for size in dict.fromkeys(min(it, _MOST_TIMES) for it in (len(times), max(enough, 4))):
        tick = _widest(np.sort(times[common[:size]]), step)
        if tick > _WIDER * best:
            on_grid = ~off_grid(times, tick, slack(times, tick))
            best = tick if counts[on_grid].sum() >= _BULK * counts.sum() else best
    return best


def slack(times: np.ndarray, tick: float) -> float:
    """How far from a multiple of `tick` these times can be, given the decimals that they keep."""
    step = _last_decimal(times)
    is_multiple = step > 0 and abs(tick / step - round(tick / step)) < _NOISE
    return _NOISE * tick + (step / 2 if 4 * step <= tick and not is_multiple else 0.0)


def off_grid(times: np.ndarray, tick: float, allowed: float) -> np.ndarray:
    """Which times are further than `allowed` from every multiple of `tick`."""
    return np.asarray(np.abs(times - np.round(times / tick) * tick) > allowed)


def multiples(counts: np.ndarray, tick: float) -> np.ndarray:
    """`counts` ticks, as the numbers that a user would type: 3 ticks of 0.1 are 0.3."""
    ratio = Fraction(tick).limit_denominator(100_000)
    if float(ratio) != tick:
        return counts * tick
    return counts * float(ratio.numerator) / ratio.denominator


def _last_decimal(times: np.ndarray) -> float:
    for decimals in range(9):
        if not off_grid(times, 10.0**-decimals, 10.0**-decimals * 1e-5).any():
            return 10.0**-decimals
    return 0.0


def _widest(times: np.ndarray, step: float) -> float:
    """The widest tick of increasing `times`, whose last decimal is `step`."""
    last, gap = times[-1], np.diff(times, prepend=0).min()
    fewest = max(math.floor(last / (gap + step)), 1)
    ticks = last / np.arange(fewest, min(60 * fewest, fewest + _MOST_TICKS) + 1.0)
    allowed = _NOISE * ticks + np.where(4 * step <= ticks, step / 2, 0.0)
    for time in times:
        near = np.abs(time - np.round(time / ticks) * ticks) <= 2 * allowed
        ticks, allowed = ticks[near], allowed[near]
    found: list[float] = []
    for tick, miss in zip(ticks, allowed, strict=True):
        if found and tick < 0.9 * found[0]:
            break
        counts = np.maximum(np.round(times / tick), 1)
        low, high = ((times - miss) / counts).max(), ((times + miss) / counts).min()
        if not off_grid(times, tick, 1e-14 * last).any():
            return _simplest(tick * (1 - 1e-14), tick * (1 + 1e-14))
        if low <= high:
            # Rounded decimals excuse a miss only where so many near misses cannot be chance.
            simple = _simplest(low, high)
            chance = (2 * miss / tick) ** (len(times) - 1) * counts[-1]
            if simple in _CUSTOMARY and chance < 0.05:
                return simple
            found += [simple] if chance < 0.003 else []
    return found[0] if found else 0.0


def _simplest(low: float, high: float) -> float:
    middle = Fraction((low + high) / 2)
    simple, *others = (float(middle.limit_denominator(10**power)) for power in range(7))
    ticks = (simple, *_CUSTOMARY, *others, float(middle))
    return next(tick for tick in ticks if low <= tick <= high)
