"""Sums between the unknowns of groups and the log hazards of their patterns.

In the terms of `model/indexed_prior.py`, pattern i of group g has in period j the log hazard

    alpha_ij = F_ij u_g,        F_ijr = profiles[j, r] loadings[i, r].

Shapes: G groups of R components, U patterns, and J periods.
"""

from typing import NamedTuple

from pslib_jax.model.indexed_prior import Patterns
from pslib_jax.smc.arrays import Array, segment_sum


class GroupDesign(NamedTuple):
    """F. Without `patterns` the groups are strata, each a single pattern with loadings of 1."""

    profiles: Array  # (J, R)
    patterns: Patterns | None

    @property
    def sums_to_zero(self) -> bool:
        return self.patterns is None

    def scaled(self, scales: Array) -> "GroupDesign":
        return self._replace(profiles=self.profiles * scales[None])

    def of_patterns(self, by_group: Array) -> Array:
        """(U, ...): each pattern's group's entry of an array (G, ...)."""
        return by_group if self.patterns is None else by_group[self.patterns.groups]

    def by_group(self, by_pattern: Array) -> Array:
        """(G, ...): the sums of an array (U, ...) over each group's patterns."""
        if self.patterns is None:
            return by_pattern
        return segment_sum(by_pattern, self.patterns.groups, len(self.patterns.counts))

    def loaded(self, values: Array) -> Array:
        """An array (U, R, ...) times the loadings."""
        if self.patterns is None:
            return values
        loadings = self.patterns.loadings
        return values * loadings.reshape(*loadings.shape, *(1,) * (values.ndim - 2))

    def log_hazards(self, unknowns: Array) -> Array:
        """(U, J): F u, for u (G, R)."""
        return self.loaded(self.of_patterns(unknowns)) @ self.profiles.T

    def variances(self, cov: Array) -> Array:
        """(U, J): F V F', for the covariances V (G, R, R) of u."""
        own = self._loaded_twice(self.of_patterns(cov))
        return own.reshape(len(own), -1) @ self._pairs().T

    def sums(self, values: Array) -> Array:
        """(G, R): each group's sum of values (U, J) times F."""
        return self.by_group(self.loaded(values @ self.profiles))

    def information(self, rates: Array) -> Array:
        """(G, R, R): each group's sum of rates (U, J) times F' F."""
        size = self.profiles.shape[1]
        return self.by_group(self._loaded_twice((rates @ self._pairs()).reshape(-1, size, size)))

    def _pairs(self) -> Array:
        profiles = self.profiles
        return (profiles[:, :, None] * profiles[:, None]).reshape(len(profiles), -1)

    def _loaded_twice(self, matrices: Array) -> Array:
        return self.loaded(self.loaded(matrices).mT).mT
