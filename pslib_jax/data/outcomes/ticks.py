"""The grid on which times were recorded, in any unit and however few decimals were kept."""

import math
from fractions import Fraction

import numpy as np

from pslib_jax.data.outcomes.times import SECONDS

_NOISE = 1e-6  # as a fraction of a tick: what arithmetic leaves
_BULK = 0.95  # the share of the events that must lie on a grid
_MOST_TIMES = 200  # the commonest times settle the tick
_MOST_TICKS = 50_000
_CUSTOMARY = sorted({a / b for a in SECONDS.values() for b in SECONDS.values()})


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
        if tick > 1.5 * best:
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
