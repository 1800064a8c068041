"""Directions in which a term's effect can change, the same however the term is coded."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.sampling.problem import Problem


class Axes(NamedTuple):
    """A unit along an axis moves the log hazard by 1 between two levels, or else per sd."""

    columns: np.ndarray  # the term's own, among the sampler's
    directions: np.ndarray  # (m, the sampler's columns)
    pairs: np.ndarray | None  # for a factor, the difference (pairs, m) between any two levels


def _whitener(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))).T


def term_axes(problem: Problem) -> dict[str, Axes]:
    """Each term's axes, which leave the average subject and the terms inside it as they are."""
    schema, order, columns = problem.study.schema, problem.scaling.order, problem.columns
    exposure = columns["weights"] * (columns["time"] - columns["entry"])
    events = columns["weights"] * columns["event"]
    mass = (exposure / exposure.sum() + events / events.sum()) / 2
    products = (problem.design.T * mass) @ problem.design
    factors = [{factor for factor, _ in schema.recipe.columns[column]} for column in order]
    found = {}
    for term, positions in schema.terms.items():
        own = np.flatnonzero(np.isin(order, positions))
        if not len(own):
            continue
        uses = set().union(*(factors[column] for column in own))
        inner = np.flatnonzero([its < uses for its in factors])
        residual = np.eye(len(order))[own]
        if len(inner):
            residual[:, inner] = -products[np.ix_(own, inner)] @ np.linalg.pinv(
                products[np.ix_(inner, inner)]
            )
        whitener, pairs = _whitener(residual @ products @ residual.T), None
        if len(uses) == 1 and (levels := _levels(problem.design, own)) is not None:
            whitener = _whitener(2 * np.atleast_2d(np.cov(levels, rowvar=False)) * len(own))
            pairs = np.array([whitener @ (a - b) for a, b in combinations(levels, 2)])
            whitener, pairs = (it / np.linalg.norm(pairs[0]) for it in (whitener, pairs))
        directions = np.pad(whitener @ residual, ((0, 0), (0, problem.width - len(order))))
        found[term] = Axes(own, directions, pairs)
    return found


def _levels(design: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """The distinct rows of a term, if there is just one more of them than it has columns."""
    mixture = np.sqrt(np.arange(len(own)) + np.pi)
    for rows in (design[:1000], design):
        values, at = np.unique((rows[:, own] * mixture).sum(axis=1), return_index=True)
        if len(values) > len(own) + 1:
            return None
    return design[np.ix_(at, own)] if len(values) > len(own) else None
