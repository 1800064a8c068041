"""The blocks of the dense sampler's prior: walks, smooths and strata. A new kind is a function."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.random_walk import Initial, drift_scales
from pslib_jax.model import BlockPrior, Prior, block, block_prior, walk
from pslib_jax.smc.gaussian import psd_root

TAIL = 5.0  # degrees of freedom of the scales' half-t prior when they are integrated over
ROUGHNESS = 0.5  # the prior's scale for a smooth's root mean square departure from its line
STRATA_SD, STRATA_DRIFT = 1.0, 1.0
_STRATA_UNKNOWNS, _LEAST_RANK = 400, 3


class Term(NamedTuple):
    """Blocks that share their profiles in time."""

    names: list[str]  # of the C scales
    units: np.ndarray  # (C,), the scale of each one's prior
    profiles: np.ndarray  # (J, r)
    directions: np.ndarray  # (C, m, columns)

    @property
    def size(self) -> int:
        return self.profiles.shape[1] * math.prod(self.directions.shape[:2])

    def basis(self) -> np.ndarray:
        return block(self.profiles, self.units[:, None, None] * self.directions)


def walk_profiles(problem: Problem, evolution: Learned) -> np.ndarray:
    places = np.arange(problem.num_intervals)
    if evolution.widths:
        # Time before the first entry is not part of the first interval's width.
        edges = np.append(min(problem.columns["entry"].min(), problem.edges[1]), problem.edges[1:])
        places = edges[1:] + edges[:-1]
    return walk(places, evolution.order)


def walks(problem: Problem, evolution: Learned) -> Term:
    """A walk with a drift of its own for each coefficient that may change."""
    order = problem.scaling.order
    moving = np.flatnonzero(problem.varying[order])
    names = [f"{problem.study.schema.names[order[column]]} drift" for column in moving]
    units = drift_scales(problem, evolution.integrate)[moving]
    return Term(
        names, units, walk_profiles(problem, evolution), np.eye(problem.width)[moving, None]
    )


def smooths(problem: Problem) -> Iterator[Term]:
    curves = np.eye(problem.width)[problem.design.shape[1] :]
    for smooth in problem.study.schema.smooths:
        constant = np.ones((problem.num_intervals, 1))
        yield Term(
            [f"{smooth.name} roughness"],
            np.array([ROUGHNESS]),
            constant,
            curves[None, smooth.columns],
        )


def _strata_rank(problem: Problem) -> int:
    return min(problem.num_intervals - 1, max(_LEAST_RANK, _STRATA_UNKNOWNS // problem.num_strata))


def strata(problem: Problem, evolution: Learned) -> Iterator[Term]:
    """Each stratum's level and walk around the common baseline. They sum to zero over strata.

    With many strata a walk keeps only its slowest components, which is all that a small stratum
    could show.
    """
    if not (count := problem.num_strata):
        return
    from scipy.linalg import helmert

    contrasts = np.pad(helmert(count), ((0, 0), (problem.width - count, 0)))[None]
    yield Term(["strata sd"], np.array([STRATA_SD]), np.ones((problem.num_intervals, 1)), contrasts)
    profiles = walk_profiles(problem, evolution)
    if profiles.size:
        shapes, sizes, _ = np.linalg.svd(profiles - profiles.mean(axis=0), full_matrices=False)
        slowest = (shapes * sizes)[:, : _strata_rank(problem)]
        yield Term(["strata drift"], np.array([STRATA_DRIFT]), slowest, contrasts)


def num_unknowns(problem: Problem) -> int:
    """Counted without building a block, so that a refusal is quick."""
    strata = problem.num_strata and (problem.num_strata - 1) * (1 + _strata_rank(problem))
    steps = int(problem.varying.sum()) * (problem.num_intervals - 1)
    return len(problem.varying) + steps + problem.study.basis.shape[1] + strata


def learned_terms(problem: Problem, evolution: object) -> list[Term]:
    """Every block with an unknown scale, the coefficients' walks first."""
    own = [walks(problem, evolution)] if isinstance(evolution, Learned) else []
    shape = evolution if isinstance(evolution, Learned) else Learned()
    return [term for term in (*own, *smooths(problem), *strata(problem, shape)) if term.size]


def dense_prior(
    problem: Problem, known: Initial | Prior, terms: list[Term], integrate: bool
) -> BlockPrior:
    """The terms, beside the first interval's distribution or a whole random walk."""
    count, size = problem.num_intervals, len(known.mean)
    steps = np.asarray(known.cov).reshape(-1, size, size)[:count]
    parts = []
    for start, cov in enumerate(steps):
        root = psd_root(cov) if np.isfinite(cov).all() else cov
        loadings = np.pad(root.T[np.diag(cov) != 0], ((0, 0), (0, problem.width - size)))
        parts.append(block((np.arange(count)[:, None] >= start) * 1.0, loadings[None]))
    mean = np.pad(np.asarray(known.mean), (0, problem.width - size))
    bases = [term.basis() for term in terms]
    return block_prior(mean, np.concatenate(parts, axis=3), bases, TAIL if integrate else 1.0)
