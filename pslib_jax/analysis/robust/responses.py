"""How the estimates respond to a change in the score, near the posterior.

Let H be the likelihood's precision, P the prior's at known scales, and A = H + P. A change s in the
score moves the estimates by A^-1 s. The prior's own share of the uncertainty is A^-1 P^(1/2) e, for
standard normal e.

`JointResponse` has this algebra from the dense Gaussian fit, for any model. `ChainResponse` has it
from a Kalman smoother, for a random walk that may be too long for that.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from pslib_jax.analysis.sampling.gaussian.stages import Fitted
from pslib_jax.inference.dense.indexed.expansion import responses
from pslib_jax.model import Prior
from pslib_jax.model.blocks import whole_basis
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.gaussian import psd_root


class Vectors(NamedTuple):
    """K values of all the coefficients, or of a score in them, in the sampler's coordinates."""

    path: np.ndarray  # (J x P, K)
    groups: np.ndarray  # (G x R, K), with no rows unless strata are held by group

    def plus(self, other: "Vectors") -> "Vectors":
        return Vectors(self.path + other.path, self.groups + other.groups)


class Plausible(NamedTuple):
    """A few draws from the posterior, at which the scores are taken."""

    draws: Vectors
    profiles: np.ndarray  # (J, R), which turn the groups' unknowns into log hazards
    frailty_variance: float | None


class _Groups(NamedTuple):
    """Strata that are held by group. Their unknowns u have the prior N(0, I), and sum to zero."""

    profiles: np.ndarray  # (J, R)
    mean: np.ndarray  # (G, R)
    cov: np.ndarray  # (G, R, R), V: given the path, and without the sum of zero
    fall: np.ndarray  # (G x R, J x P), how far u falls as the path rises

    def respond(self, scores: np.ndarray) -> np.ndarray:
        """(G x R, K): the change in u while the path is held."""
        if not scores.size:
            return scores
        return self.summing_to_zero(self.cov @ scores.reshape(*self.mean.shape, -1))

    def summing_to_zero(self, changes: np.ndarray) -> np.ndarray:
        """(G x R, K), from changes (G, R, K) that ignore the sum. It overwrites them."""
        changes -= self.cov @ np.linalg.solve(self.cov.sum(axis=0), changes.sum(axis=0))
        return changes.reshape(self.mean.size, -1)


class JointResponse:
    """From a Gaussian fit. Its D unknowns are whitened, so that P = I, and any strata that are held
    by group are integrated out of H. A frailty's variance is held at its mean."""

    def __init__(self, fitted: Fitted) -> None:
        gaussian, leading = jax.tree.map(to_host, fitted.gaussian), fitted.data.num_leading
        scales = gaussian.whitened.scales[leading:]
        self._fine = jax.tree.map(to_host, fitted.fine)
        self._leading, self._mean = leading, gaussian.marginals.mean
        self._variance = float(frailty_variance(gaussian.whitened.mean[0])) if leading else None
        self._unscaled = to_host(whole_basis(fitted.prior)).reshape(self._mean.size, -1)
        self._basis = self._unscaled * scales
        # The Hessian under the fit, which is a step nearer the optimum than the fit's own.
        assert gaussian.in_path is not None
        coupling = gaussian.in_path.coupling[..., leading:].reshape(self._basis.shape)
        self._precision = self._basis.T @ coupling * scales
        self._groups = _groups_of(fitted, self._mean.shape)

    @property
    def profiles(self) -> np.ndarray:
        """(J, R), which turn the groups' unknowns into log hazards."""
        return self._groups.profiles

    @cached_property
    def _cov_root(self) -> np.ndarray:
        """A root of A^-1. The data cannot take precision away, though a rough fit may say so."""
        values, axes = np.linalg.eigh(self._precision)
        return np.asarray(axes / np.sqrt(1 + np.maximum(values, 0)))

    def _times_cov(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._cov_root @ (self._cov_root.T @ values))

    def in_unknowns(self, path: np.ndarray, groups: csr_array) -> np.ndarray:
        """(M, D): scores (M, J x P) and (M, G x R) in the unknowns, before these are whitened."""
        return np.asarray((path - groups @ self._groups.fall) @ self._unscaled)

    def _with_groups(self, path: np.ndarray, own: np.ndarray) -> Vectors:
        return Vectors(path, own - self._groups.fall @ path)

    def respond(self, scores: Vectors) -> Vectors:
        """A^-1 times the scores."""
        efficient = scores.path - self._groups.fall.T @ scores.groups
        path = self._basis @ self._times_cov(self._basis.T @ efficient)
        return self._with_groups(path, self._groups.respond(scores.groups))

    def prior_noise(self, generator: np.random.Generator, count: int) -> Vectors:
        """Draws of A^-1 P^(1/2) e. The walks' fine components, which the data hardly inform, are
        drawn as the posterior has them: see inference/dense/fine.py."""
        scores = generator.standard_normal((len(self._precision), count))
        of_groups = generator.standard_normal((self._groups.mean.size, count))
        scores -= self._basis.T @ (self._groups.fall.T @ of_groups)
        path = np.zeros((self._mean.size, count))
        for fine in self._fine:
            noise = generator.standard_normal((*fine.variance.shape, count))
            noise *= np.sqrt(fine.variance)[..., None]
            path += fine.blocks.path(noise).reshape(path.shape)
            scores -= np.tensordot(fine.coupling, noise, ((0, 1, 2), (0, 1, 2)))[self._leading :]
        path += self._basis @ self._times_cov(scores)
        return self._with_groups(path, self._groups.respond(of_groups))

    def plausible(self, generator: np.random.Generator, count: int) -> Plausible:
        """An even `count` of draws from the Gaussian fit, in pairs either side of its mean."""
        groups, half = self._groups, count // 2
        unknowns = self._cov_root @ generator.standard_normal((len(self._precision), half))
        own = np.zeros((0, half))
        if groups.mean.size:
            noise = generator.standard_normal((*groups.mean.shape, half))
            own = groups.summing_to_zero(np.linalg.cholesky(groups.cov) @ noise)
        apart = self._with_groups(self._basis @ unknowns, own)
        centres = self._mean.reshape(-1, 1), groups.mean.reshape(-1, 1)
        draws = (it + np.hstack([own, -own]) for it, own in zip(centres, apart, strict=True))
        return Plausible(Vectors(*draws), groups.profiles, self._variance)


def _groups_of(fitted: Fitted, shape: tuple[int, int]) -> _Groups:
    size = shape[0] * shape[1]
    if fitted.groups is None:
        none = np.zeros((0, 0))
        return _Groups(np.zeros((shape[0], 0)), none, np.zeros((0, 0, 0)), np.zeros((0, size)))
    data, blocks, fit = fitted.groups
    fall = to_host(responses(data, blocks.profiles, fit.expanded)[1])
    found = fit.expanded.found
    return _Groups(
        profiles=to_host(blocks.profiles) * to_host(fit.expanded.scales),
        mean=to_host(found.mean),
        cov=to_host(found.gaussian_cov),
        fall=fall.reshape(-1, size),
    )


class ChainResponse:
    """For a random walk and a likelihood that splits by interval. Its cost is linear in J.

    A^-1 s is the smoothed mean of a chain with the prior mean 0, in which interval j has the
    likelihood exp(s_j' x - x' H_j x / 2). With the filter's means m_j and covariances F_j, that is

        x_j = m_j + F_j (sum over k > j of s_k - H_k x_k).
    """

    def __init__(self, walk: Prior, curvatures: np.ndarray, paths: np.ndarray) -> None:
        """`curvatures` (J, P, P) are the H_j, and `paths` (K, J, P) the posterior's draws."""
        self._steps, self._curvatures, self._paths = np.asarray(walk.cov), curvatures, paths
        self.profiles = np.zeros((len(curvatures), 0))
        self._filtered, cov = np.empty_like(curvatures), np.zeros_like(curvatures[0])
        for place, (step, curvature) in enumerate(zip(self._steps, curvatures, strict=True)):
            cov = np.linalg.solve(np.eye(len(cov)) + (cov + step) @ curvature, cov + step)
            self._filtered[place] = cov = (cov + cov.T) / 2

    def respond(self, scores: Vectors) -> Vectors:
        """A^-1 times the scores."""
        by_interval = scores.path.reshape(*self._curvatures.shape[:2], -1)
        means, mean = np.empty_like(by_interval), np.zeros_like(by_interval[0])
        for place, (score, curvature) in enumerate(zip(by_interval, self._curvatures, strict=True)):
            means[place] = mean = mean + self._filtered[place] @ (score - curvature @ mean)
        later = np.zeros_like(mean)
        for place in reversed(range(len(means))):
            means[place] += self._filtered[place] @ later
            later += by_interval[place] - self._curvatures[place] @ means[place]
        return Vectors(means.reshape(scores.path.shape), scores.groups)

    def prior_noise(self, generator: np.random.Generator, count: int) -> Vectors:
        """Draws of A^-1 P x = x - A^-1 H x, for a path x from the prior."""
        roots = np.array([psd_root(step) for step in self._steps])
        walks = (roots @ generator.standard_normal((*roots.shape[:2], count))).cumsum(axis=0)
        scores = Vectors((self._curvatures @ walks).reshape(-1, count), np.zeros((0, count)))
        return Vectors(walks.reshape(-1, count) - self.respond(scores).path, scores.groups)

    def plausible(self, generator: np.random.Generator, count: int) -> Plausible:
        """Some of the posterior's own draws."""
        paths = self._paths[generator.choice(len(self._paths), count)].astype(float)
        draws = Vectors(paths.reshape(count, -1).T, np.zeros((0, count)))
        return Plausible(draws, self.profiles, None)


Response = JointResponse | ChainResponse
