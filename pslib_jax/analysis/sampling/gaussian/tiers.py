"""Splitting a prior's walks into slow components, which are fitted jointly, and fine ones.

The split changes no prior: it only says which unknowns `inference/dense/fine.py` takes off the
Gaussian fit. A block's *rank* is the number of its components that are fitted jointly. It starts
small, and grows until the data could say little about any component beyond it.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pslib_jax.analysis.sampling.prior_blocks import ModelPrior
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.terms.term import Blocks
from pslib_jax.inference.dense.fine import FineBlocks

WHOLE_UP_TO = 400  # unknowns; so few cost less to fit jointly than to split
_FIRST_UNKNOWNS, _LEAST_RANK = 150, 3
# Values of `most_information`. The weights correct a proposal, but nothing corrects a mode.
FOR_PROPOSAL, FOR_MODE = 0.5, 0.005
_MARGIN = 0.6  # a rank that must grow leaves this share of it, so that it need not grow again
# Blocks of one rank share their arrays, so few ranks are used: 3, 4, 6, 8, 12, 16, ...
_RANKS = np.outer(2 ** np.arange(14), [3, 4]).ravel()


def _slowest_first(blocks: Blocks) -> Blocks:
    """The same blocks along the principal axes of their profiles. The noise is only rotated."""
    if blocks.by_group:
        return blocks
    _, axes = np.linalg.eigh(blocks.profiles.T @ blocks.profiles)
    profiles = blocks.profiles @ axes[:, ::-1]
    return blocks._replace(profiles=profiles * np.where(profiles[-1] < 0, -1, 1))


@dataclass(frozen=True)
class Tiers:
    """A prior, and a rank for each of its learned and held blocks.

    Attributes:
        ranks: by the name of the block's scale.
        most_information: the most precision that the data may give a fine unknown, over its
            prior's.
    """

    prior: ModelPrior
    ranks: dict[str, int]
    most_information: float

    @classmethod
    def first(
        cls,
        problem: PosedProblem,
        prior: ModelPrior,
        whole: Collection[str],
        most_information: float,
    ) -> "Tiers":
        """A small model is fitted whole. A larger one starts with few components, but for the
        blocks that `whole` names."""
        every, rank = (*prior.learned, *prior.held), problem.num_intervals
        if sum(blocks.size for blocks in every) > WHOLE_UP_TO:
            directions = sum(blocks.size // blocks.profiles.shape[1] for blocks in every)
            rank = max(_FIRST_UNKNOWNS // directions, _LEAST_RANK)
            learned, held = (tuple(map(_slowest_first, it)) for it in (prior.learned, prior.held))
            prior = replace(prior, learned=learned, held=held)
        ranks = {name: rank for blocks in every for name in blocks.names}
        whole = [*whole, *(name for blocks in every if blocks.by_group for name in blocks.names)]
        return cls(prior, ranks | dict.fromkeys(whole, problem.num_intervals), most_information)

    def _by_rank(self, every: Sequence[Blocks]) -> Iterator[tuple[Blocks, int]]:
        for blocks in every:
            ranks = [min(self.ranks[name], blocks.profiles.shape[1]) for name in blocks.names]
            for rank in sorted(set(ranks), reverse=True):
                at = np.flatnonzero(np.equal(ranks, rank))
                names = [blocks.names[place] for place in at]
                units, directions = blocks.units[at], blocks.directions[at]
                yield blocks._replace(names=names, units=units, directions=directions), rank

    @cached_property
    def joint(self) -> ModelPrior:
        """The prior of the slow components. Its scales are in an order of their own."""

        def slow(every: Sequence[Blocks]) -> tuple[Blocks, ...]:
            parts = self._by_rank(every)
            return tuple(it._replace(profiles=it.profiles[:, :rank]) for it, rank in parts)

        return replace(self.prior, learned=slow(self.prior.learned), held=slow(self.prior.held))

    @cached_property
    def _fine_parts(self) -> list[tuple[Blocks, int]]:
        parts = self._by_rank((*self.prior.learned, *self.prior.held))
        return [(blocks, rank) for blocks, rank in parts if rank < blocks.profiles.shape[1]]

    @cached_property
    def fine(self) -> tuple[FineBlocks, ...]:
        in_path = (blocks for blocks in self.joint.learned if not blocks.by_group)
        scales = np.array([name for blocks in in_path for name in blocks.names], str)
        return tuple(
            FineBlocks(
                profiles=np.ascontiguousarray(blocks.profiles[:, rank:]),
                loadings=blocks.units[:, None, None] * blocks.directions,
                owners=(np.array(blocks.names)[:, None] == scales) * 1.0,
            )
            for blocks, rank in self._fine_parts
        )

    def places_of(self, names: Sequence[str]) -> np.ndarray:
        """Where these scales are among those of `joint`."""
        places = {name: place for place, name in enumerate(self.joint.scale_names)}
        return np.array([places[name] for name in names], int)

    def grown(self, information: Sequence[np.ndarray]) -> "Tiers":
        """Tiers that leave no fine unknown well informed; these themselves if they do not.

        Args:
            information: (r, C, m) for each of `fine`, the data's precision over the prior's.
        """
        if not any((values > self.most_information).any() for values in information):
            return self
        ranks, wanted = dict(self.ranks), _MARGIN * self.most_information
        for (blocks, rank), values in zip(self._fine_parts, information, strict=True):
            for name, by_component in zip(blocks.names, values.max(axis=2).T, strict=True):
                if len(informed := np.flatnonzero(by_component > wanted)):
                    ranks[name] = int(_RANKS[np.searchsorted(_RANKS, rank + informed[-1] + 1)])
        return replace(self, ranks=ranks)
