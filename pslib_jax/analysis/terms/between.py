"""The part of the strata's baselines that goes with their covariates.

Strata that are shrunk to a common baseline pass what differs between them on to any covariate whose
mean differs too. So each is shrunk to a linear function of its mean covariates instead, whose
coefficients have a wide prior. Those take up the comparisons between strata, and leave the effects
to the comparisons within them (Mundlak 1978; Sjölander et al. 2013, the "between-within" model).
Stratum s adds to the log hazard in interval j

    sum over d of m_sd (level_d + walk_dj).

The *directions* m are orthogonal, have a mean of 0 and a mean square of 1, and span the strata's
mean covariates, so the prior does not depend on how those are coded. Only the directions of effects
that may change have a walk, which keeps the slowest components of the strata's own.

Only the sampler has this term: its draws are recorded as part of the strata's. Where the strata's
coefficients are in the path, it is a block of their prior. Where they are held by group, each
direction is a column.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.terms.strata import BETWEEN_DRIFT, BETWEEN_SD, Strata
from pslib_jax.analysis.terms.term import Blocks, ByKind, Drifts, Term
from pslib_jax.analysis.terms.within.means import stratum_means
from pslib_jax.data.study.study import Covariates

MOST_COMPONENTS = 5  # of a direction's walk
# If the means of G strata have the share b of a covariate's variance, shrinking their levels moves
# its effect by at most about sqrt(G b) standard errors. Where G b is less than this, as it is when
# large strata differ by chance, the covariate needs no direction.
NEGLIGIBLE = 0.04
_ROUNDING = 1e-9  # a smaller variance is 0, for columns whose range is 1


class Directions(NamedTuple):
    """Each is (directions, strata)."""

    changing: np.ndarray
    constant: np.ndarray

    @property
    def every(self) -> np.ndarray:
        return np.vstack(self)


class Between(Term):
    noun = "the strata's mean covariates"

    @cached_property
    def _strata(self) -> Strata:
        return Strata(self.study, self.varying)

    @cached_property
    def directions(self) -> Directions:
        means, cov = stratum_means(self.study)
        moving = np.flatnonzero(self.varying[1:])
        changing = _spanned(means[:, moving], cov[np.ix_(moving, moving)])
        constant = _spanned(means - changing.T @ (changing @ means) / len(means), cov)
        return Directions(changing, constant)

    @property
    def is_present(self) -> bool:
        return self._strata.width > 0 and len(self.directions.every) > 0

    @property
    def labels(self) -> list[str]:
        count = len(self.directions.every) if self._strata.is_by_group else 0
        return [f"between strata[{number}]" for number in range(count)]

    def columns(self, rows: Covariates) -> ByKind:
        if not self.width:
            return ByKind()
        return ByKind(*(it[:, rows.stratum] if len(it) else None for it in self.directions))

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        """The directions share each prior's variance, so more of them make it no wider.

        With no columns of its own, its blocks reach those of the strata, which come next.
        """
        every, num_changing = self.directions.every, len(self.directions.changing)
        loadings = (np.eye(self.width) if self.width else every)[None]
        sd, constant = BETWEEN_SD / math.sqrt(len(every)), np.ones((len(walk), 1))
        yield Blocks(["between sd"], np.array([sd]), constant, loadings, is_known=True)
        if walk.size and num_changing:
            drift = BETWEEN_DRIFT / math.sqrt(num_changing)
            slowest = self._strata.shapes(walk)[:, :MOST_COMPONENTS]
            moving = loadings[:, :num_changing]
            yield Blocks(["between drift"], np.array([drift]), slowest, moving, is_known=True)

    def num_unknowns(self, num_intervals: int) -> int:
        components = min(self._strata.num_components(num_intervals), MOST_COMPONENTS)
        return len(self.directions.every) + components * len(self.directions.changing)

    def added_to_groups(self, paths: np.ndarray, profiles: np.ndarray) -> np.ndarray | None:
        coefficients = np.linalg.pinv(profiles) @ paths
        return coefficients @ self.directions.every


def _spanned(means: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """(directions, strata), for the strata's means (strata, q) and the subjects' covariance."""
    count = len(means)
    variances, axes = np.linalg.eigh(cov)
    varies = variances > _ROUNDING
    whitened = means @ (axes[:, varies] / np.sqrt(variances[varies]))
    vectors, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
    vectors = vectors[:, sizes**2 > NEGLIGIBLE]  # a squared size is G b
    # Equal sizes leave the vectors to rounding. Their span settles these, and so a seed's draws.
    probes = np.sin(np.outer(np.arange(1, count + 1) ** 2, np.arange(1, vectors.shape[1] + 1)))
    left, _, right = np.linalg.svd(vectors.T @ probes)
    return math.sqrt(count) * (vectors @ left @ right).T
