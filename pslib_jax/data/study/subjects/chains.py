"""Telling periods from delayed entry, where no column names the subjects.

Both give rows that start late. A period starts exactly where another row ends, but on a coarse
clock so does many a late entrant, by chance. Each of three signs is therefore weighed against what
chance would give, and any one of them settles it.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.util import hash_array

from pslib_jax.data.outcomes.tallies import weight_from
from pslib_jax.data.outcomes.times import ROUNDING

LEAST_SHARE = 0.1  # of the late rows, that a sign must account for
BEYOND_CHANCE = 3.0  # standard deviations
MOST_CROSSING = 0.05  # the rows that run on through a cut, for each that starts again there
LEAST_AT_CUTS = 10  # rows that start again
MOST_TRAITS = 3  # that are tried one by one
SAMPLE = 2000  # rows, from which a trait's variety is judged
ENOUGH_ROWS = 20_000  # with more late rows, only a share of the pairs (time, kind) is looked at


def are_periods(
    entry: np.ndarray, exit: np.ndarray, copies: np.ndarray, traits: Sequence[np.ndarray] = ()
) -> bool:
    """Whether some rows carry on the follow-up of others.

    Args:
        entry, exit: of each row, in the table's order.
        copies: how many times each row occurs.
        traits: columns that a subject's rows may share, such as its covariates.
    """
    late = entry > entry.min()
    if not late.any() or not pd.Series(entry[late]).isin(exit).any():
        return False
    everyone = np.ones(len(entry), bool)
    return _all_are_cut(entry, exit, copies, late) or follow(entry, exit, everyone, copies, traits)


def follow(
    entry: np.ndarray,
    exit: np.ndarray,
    among: np.ndarray,
    copies: np.ndarray,
    traits: Sequence[np.ndarray],
) -> bool:
    """Whether rows start where those of a mask end, beyond chance. See `are_periods`."""
    late = entry > entry.min()
    if _neighbours_meet(entry, np.where(among, exit, np.nan), late):
        return True
    # A pair (time, kind) is the xor of their hashes. Times are hashed twice, so that a time never
    # cancels an equal kind, and adding 0 turns -0 into 0.
    starts, ends = (hash_array(hash_array(times + 0.0)) for times in (entry, exit))
    largest = np.iinfo(np.uint64).max // max(int(late.sum()) // ENOUGH_ROWS, 1)
    for kind in map(hash_array, _kinds(traits, len(entry))):
        entries, exits = starts ^ kind, ends ^ kind
        counted = among & (exits <= largest)
        if _pair_off(entries[late & (entries <= largest)], exits[counted], copies[counted]):
            return True
    return False


def carried_on(entry: np.ndarray, exit: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the share of the weight that starts at its entry which also ends there."""
    places, times = pd.factorize(np.concatenate([entry, exit]))
    starts, ends = np.split(places, 2)
    starting, ending = (np.bincount(it, weights, len(times))[starts] for it in (starts, ends))
    shares = np.divide(ending, starting, out=np.ones(len(entry)), where=ending < starting)
    return np.where(entry > entry.min(), shares, 0.0)


def _neighbours_meet(entry: np.ndarray, exit: np.ndarray, late: np.ndarray) -> bool:
    """A row starts where the one above it ends. By chance it would as often be the one below."""
    above, below = int(np.sum(entry[1:] == exit[:-1])), int(np.sum(entry[:-1] == exit[1:]))
    return abs(above - below) > max(
        BEYOND_CHANCE * math.sqrt(above + below), 2 * LEAST_SHARE * int(late.sum())
    )


def _all_are_cut(entry: np.ndarray, exit: np.ndarray, copies: np.ndarray, late: np.ndarray) -> bool:
    """At some times everyone's row ends, and new rows start: follow-up was split there."""
    places, times = pd.factorize(entry[late])
    reaching, going_on = weight_from(exit, copies, np.outer([1, 1 + 2 * ROUNDING], times))
    again = np.minimum(np.bincount(places, copies[late]), reaching - going_on)
    crossing = going_on - weight_from(entry, copies, times)
    at_cuts = again[crossing <= MOST_CROSSING * again].sum()
    return bool(at_cuts >= max(LEAST_AT_CUTS, LEAST_SHARE * copies[late].sum()))


def _kinds(traits: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    """Ways to tell rows apart: not at all, by each of the most varied traits, and by all."""
    step = count // SAMPLE + 1
    varied = sorted(traits, key=lambda trait: -len(pd.unique(trait[::step])))[:MOST_TRAITS]
    mixture = np.random.default_rng(0).random(len(traits))
    together = sum((part * trait for part, trait in zip(mixture, traits, strict=True)), 0.0)
    return [np.zeros(count), *varied, np.zeros(count) + together]


def _pair_off(entries: np.ndarray, exits: np.ndarray, copies: np.ndarray) -> bool:
    """Too many entries meet exactly one exit of their own kind.

    Of the distinct pairs (entry, kind), let f_k be those at which k rows of that kind exit. By
    chance k is Poisson, with a mean that may differ from pair to pair in any way. The inequality of
    Cauchy and Schwarz then gives f_1^2 <= 2 f_0 f_2, up to noise. The root of a count has an sd of
    a half.

    Args:
        entries, exits: hashes of the late rows' pairs, and of the pairs (exit, kind).
        copies: of each of the `exits`.
    """
    starts, ends = np.split(pd.factorize(np.concatenate([entries, exits]))[0], [len(entries)])
    num_pairs = starts.max(initial=-1) + 1  # the entries' pairs are numbered first
    met = np.bincount(ends, copies, num_pairs)[:num_pairs].round()
    none, one, two = (int(np.sum(met == k)) for k in range(3))
    margin = BEYOND_CHANCE / 2
    most_by_chance = math.sqrt(2) * (math.sqrt(none + 1) + margin) * (math.sqrt(two + 1) + margin)
    return math.sqrt(one) - margin > math.sqrt(most_by_chance) and one > LEAST_SHARE * num_pairs
