"""The prior under which `time_variation` looks for change, the same however a term is coded."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.random_walk import Initial
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.analysis.terms.effects import (
    BASELINE_DRIFT,
    BASELINE_SD,
    EFFECT_SD,
    PLUGGED_IN_DRIFT,
)
from pslib_jax.analysis.terms.term import Blocks
from pslib_jax.data.blocks import in_blocks

_LINE = 0.8  # the share of a drift's variance that is a steady trend, the most usual change
_COSINES = 256
_RANK, _BASELINE_RANK, _UNKNOWNS, _BASIS = 12, 48, 1200, 2e7


class Axes(NamedTuple):
    """A unit along an axis moves the log hazard by 1 between two levels, or else per sd."""

    columns: np.ndarray  # the term's own, among the sampler's
    directions: np.ndarray  # (m, the sampler's columns)
    pairs: np.ndarray | None  # for a factor, the difference (pairs, m) between any two levels


def _whitener(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))).T


def term_axes(problem: PosedProblem) -> dict[str, Axes]:
    """Each term's axes, which leave the average subject and the terms inside it as they are."""
    schema, order = problem.study.schema, problem.scaling.order
    places = {term: np.flatnonzero(np.isin(order, at)) for term, at in schema.terms.items()}
    places = {term: own for term, own in places.items() if len(own)}
    products, samples = _survey(problem, places)
    factors = [{factor for factor, _ in schema.recipe.columns[column]} for column in order]
    found = {}
    for term, own in places.items():
        uses = set().union(*(factors[column] for column in own))
        inner = np.flatnonzero([its < uses for its in factors])
        residual = np.eye(len(order))[own]
        if len(inner):
            residual[:, inner] = -products[np.ix_(own, inner)] @ np.linalg.pinv(
                products[np.ix_(inner, inner)]
            )
        whitener, pairs = _whitener(residual @ products @ residual.T), None
        if len(uses) == 1 and (levels := _distinct(samples[term])).shape[0] == len(own) + 1:
            whitener = _whitener(2 * np.atleast_2d(np.cov(levels, rowvar=False)) * len(own))
            pairs = np.array([whitener @ (a - b) for a, b in combinations(levels, 2)])
            whitener, pairs = (it / np.linalg.norm(pairs[0]) for it in (whitener, pairs))
        directions = np.pad(whitener @ residual, ((0, 0), (0, problem.joint_width - len(order))))
        found[term] = Axes(own, directions, pairs)
    return found


def _survey(
    problem: PosedProblem, places: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One pass over the sampler's design. It gives the mean products of the columns, and for each
    term some rows of its columns that hold all its levels, if it is a factor."""
    columns = problem.columns
    exposure = columns["weights"] * (columns["time"] - columns["entry"])
    events = columns["weights"] * columns["event"]
    mass = (exposure / exposure.sum() + events / events.sum()) / 2

    def of_block(block: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        design = problem.scaling.design(problem.study.design, problem.rows[block])
        samples = {term: _distinct(design[:, own]) for term, own in places.items()}
        return (design.T * mass[block]) @ design, samples

    products, samples = zip(*in_blocks(of_block, len(mass), len(problem.varying)), strict=True)
    return np.sum(products, axis=0), {
        term: np.vstack([it[term] for it in samples]) for term in places
    }


def _distinct(rows: np.ndarray) -> np.ndarray:
    """The distinct rows of a term, up to one more than a factor of so many columns would have."""
    mixed = np.zeros(len(rows))
    for place, column in enumerate(rows.T):  # a matrix product would round equal rows differently
        mixed += np.sqrt(place + np.pi) * column
    values = np.sort(pd.unique(mixed)[: rows.shape[1] + 2])
    return rows[(mixed == values[:, None]).argmax(axis=1)]


def drift_scale(term: str) -> float:
    """The scale of the half-Cauchy prior for a term's drift."""
    return BASELINE_DRIFT if term == "Intercept" else PLUGGED_IN_DRIFT


def event_clock(problem: PosedProblem) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's place in the order of the events, and its weight in late less early."""
    columns, count = problem.columns, problem.num_intervals
    times = (columns["time"] + columns.get("lower", columns["time"])) / 2
    where = np.searchsorted(problem.edges[1:-1], times)
    events = np.bincount(where, columns["weights"] * columns["event"], count)
    events = events / events.sum() + 0.02 / count
    ends = np.append(0, events.cumsum()) / events.sum()
    return (ends[1:] + ends[:-1]) / 2, 2 * np.diff(np.abs(ends - 0.5))


def changing_terms(
    problem: PosedProblem, axes: dict[str, Axes], places: np.ndarray
) -> list[Blocks]:
    """A line plus a walk for each term. The slowest components are all that the data could show."""
    line = (places - places[0]) / (places[-1] - places[0])
    # Apart from its level, a random walk is a sum of these cosines.
    frequencies = np.pi * np.arange(1, _COSINES + 1)
    cosines = np.sqrt(2) * np.cos(np.outer(line, frequencies)) / frequencies
    profiles = np.column_stack([np.sqrt(_LINE) * line, np.sqrt(1 - _LINE) * cosines])
    profiles -= profiles.mean(axis=0)
    shapes, sizes, _ = np.linalg.svd(profiles, full_matrices=False)
    most = min(_UNKNOWNS, _BASIS / (problem.num_intervals * problem.joint_width))
    rank = int(np.clip(most / len(problem.varying), 1, _RANK))
    terms = []
    for name, own in axes.items():
        kept = min(_BASELINE_RANK if name == "Intercept" else rank, len(places) - 1)
        terms.append(
            Blocks(
                [name],
                np.array([drift_scale(name)]),
                (shapes * sizes)[:, :kept],
                own.directions[None],
            )
        )
    return terms


def initial_along(fit: FitRecord, problem: PosedProblem, axes: dict[str, Axes]) -> Initial:
    """The fit's own if the user gave it, and otherwise the default's along the terms' axes."""
    matrix = problem.scaling.to_sampler
    mean = matrix @ np.asarray(fit.prior.mean)
    if fit._settings.get("initial"):
        return Initial(mean, congruent(matrix, np.asarray(fit.prior.cov[0])))
    roots = [
        (BASELINE_SD if name == "Intercept" else EFFECT_SD) * own.directions[:, : len(mean)]
        for name, own in axes.items()
    ]
    return Initial(mean, np.vstack(roots).T @ np.vstack(roots))
