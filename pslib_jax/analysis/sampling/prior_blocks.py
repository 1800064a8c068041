"""The whole prior of a posed study: the effects' random walk, and the blocks of every term."""

from dataclasses import dataclass, field, replace

import numpy as np

from pslib_jax import inference
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.terms.kinds import places
from pslib_jax.analysis.terms.term import Blocks, Drifts
from pslib_jax.model import BlockPrior, Prior, block, block_prior, walk
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.smc.gaussian import psd_root

TAIL = 5.0  # degrees of freedom of the scales' half-t prior when they are integrated over
CAUCHY_TAIL = 1.0  # and when their mode is plugged in
# The sampler gives every group a level. With this sd it changes no log hazard beyond rounding.
_NO_LEVEL = 1e-7


@dataclass(frozen=True)
class ModelPrior:
    """path = the effects' walk + the learned blocks + the held blocks, in the sampler's
    coordinates and on the host.

    Attributes:
        effects: the first interval's distribution, and as many steps as are known: all or none.
        learned: blocks whose scales are unknown. Any that are `is_known` go to `held`.
        held: blocks whose scales are known, and are their `units`.
        is_walk: whether `effects` is the whole prior, which a filter needs.
        plugged_in: the scales that were set to their mode, by name.
        settled: whether the search for that mode converged.
        chain_gaussian: the chain's Gaussian fit under this prior, if that search left one.
    """

    effects: Prior
    learned: tuple[Blocks, ...] = ()
    held: tuple[Blocks, ...] = ()
    is_walk: bool = False
    plugged_in: dict[str, float] = field(default_factory=dict)
    settled: bool = True
    chain_gaussian: inference.GaussianFit | None = None

    def __post_init__(self) -> None:
        known = tuple(blocks for blocks in self.learned if blocks.is_known)
        object.__setattr__(self, "held", known + self.held)
        object.__setattr__(self, "learned", tuple(it for it in self.learned if not it.is_known))

    @property
    def scale_names(self) -> list[str]:
        """Those of the learned scales, in the sampler's order."""
        return [name for blocks in self.learned for name in blocks.names]

    def num_unknowns(self, problem: PosedProblem) -> int:
        """Those of `as_blocks`, counted without building it."""
        steps = np.asarray(self.effects.cov)[: problem.num_intervals]
        in_steps = int(np.count_nonzero(np.diagonal(steps, axis1=1, axis2=2)))
        return in_steps + sum(blocks.size for blocks in (*self.learned, *self.held))

    def as_blocks(self, problem: PosedProblem, tail: float = TAIL) -> BlockPrior:
        """The prior of the joint unknowns, as the dense sampler takes it."""
        count, mean = problem.num_intervals, np.asarray(self.effects.mean)
        other_columns = 0, problem.joint_width - len(mean)
        fixed = []
        for start, cov in enumerate(np.asarray(self.effects.cov)[:count]):
            root = psd_root(cov) if np.isfinite(cov).all() else cov
            loadings = np.pad(root.T[np.diag(cov) != 0], ((0, 0), other_columns))
            from_then_on = (np.arange(count)[:, None] >= start) * 1.0
            fixed.append(block(from_then_on, loadings[None]))
        held = (blocks.basis() for blocks in self.held if not blocks.by_group)
        fixed += [basis.reshape(count, problem.joint_width, 1, -1) for basis in held]
        return block_prior(
            np.pad(mean, other_columns),
            np.concatenate(fixed, axis=3),
            [blocks.basis() for blocks in self.learned if not blocks.by_group],
            tail,
        )

    def group_blocks(self) -> GroupBlocks | None:
        """The blocks that are by group. Their scales are the last of the learned ones."""
        own = [blocks for blocks in (*self.learned, *self.held) if blocks.by_group]
        if not own:
            return None
        places = np.repeat(np.arange(len(own)), [blocks.profiles.shape[1] for blocks in own])
        num_learned = sum(blocks.by_group for blocks in self.learned)
        profiles = np.hstack([blocks.units * blocks.profiles for blocks in own])
        owners = (np.arange(num_learned)[:, None] == places) * 1.0
        patterns = [blocks.patterns for blocks in own if blocks.patterns is not None]
        if not patterns:
            return GroupBlocks(profiles, owners)
        loadings = np.hstack([it.loadings for it in patterns])
        if (loadings[:, 0] != 1).any():  # a slope with no intercept
            before = (0, 0), (1, 0)
            profiles = np.pad(profiles, before, constant_values=_NO_LEVEL)
            owners, loadings = np.pad(owners, before), np.pad(loadings, before, constant_values=1)
        return GroupBlocks(profiles, owners, patterns[0]._replace(loadings=loadings))

    def named_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        """The learned scales in units of log hazard, from the sampler's (..., C)."""
        units = [unit for blocks in self.learned for unit in blocks.units]
        by_name = zip(self.scale_names, units, scales.T, strict=True)
        return {name: unit * values for name, unit, values in by_name}

    def held_at(self, scales: dict[str, float]) -> "ModelPrior":
        """The prior with these values for its learned scales."""
        held = tuple(
            blocks._replace(units=np.array([scales[name] for name in blocks.names]))
            for blocks in self.learned
        )
        return replace(self, learned=(), held=self.held + held, plugged_in=self.plugged_in | scales)

    def as_walk(self, num_intervals: int) -> Prior:
        """The random walk whose steps have the variances that the effects' steps have here.

        It leaves out the learned blocks, and any dependence between steps.
        """
        known, size = np.asarray(self.effects.cov)[:num_intervals], len(self.effects.mean)
        cov = np.zeros((num_intervals, size, size))
        cov[: len(known)] = known
        for blocks in self.held:
            if blocks.by_group:
                continue
            loadings = blocks.units[:, None, None] * blocks.directions[..., :size]
            loadings = loadings.reshape(-1, size)
            step_variances = (np.diff(blocks.profiles, axis=0) ** 2).sum(axis=1)
            cov[1:] += step_variances[:, None, None] * (loadings.T @ loadings)
        return Prior._make((np.asarray(self.effects.mean), cov))


def learned_blocks(problem: PosedProblem, evolution: Learned | None) -> tuple[Blocks, ...]:
    """The blocks of every term. With no `evolution`, the effects' steps are given."""
    drifts: Drifts = "given"
    if evolution is not None:
        drifts = "integrated" if evolution.integrate else "plugged in"
    profiles = _walk_profiles(problem, evolution or Learned())
    found = []
    for term, columns in places(problem.terms):
        for blocks in term.blocks(profiles, drifts):
            if blocks.by_group:
                found.append(blocks)
            elif blocks.size:
                after = problem.joint_width - columns.start - blocks.directions.shape[2]
                around = (0, 0), (0, 0), (columns.start, after)
                found.append(blocks._replace(directions=np.pad(blocks.directions, around)))
    return tuple(found)


def _walk_profiles(problem: PosedProblem, evolution: Learned) -> np.ndarray:
    positions = np.arange(problem.num_intervals)
    if evolution.widths:
        # Time before the first entry is not part of the first interval's width.
        edges = np.append(min(problem.columns["entry"].min(), problem.edges[1]), problem.edges[1:])
        positions = edges[1:] + edges[:-1]
    return np.asarray(walk(positions, evolution.order))
