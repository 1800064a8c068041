"""Draws with the sandwich covariance, in place of the posterior's.

With A the posterior's precision, P the prior's and s_c the score of cluster c, the draw

    posterior mean  +  A^-1 (sum over c of e_c s_c  +  P^(1/2) e),        all e standard normal,

has the covariance A^-1 (sum of s_c s_c' + P) A^-1, even with fewer clusters than unknowns. Under a
flat prior that is the sandwich, which R's `coxph` reports for a cluster or for sampling weights.
Where the data say nothing, it is the prior.

A and P are taken at typical values of the scales. What the posterior's draws owe to the scales,
and to a frailty's variance, is kept: each draw gets its regression on those.

The e_c do not depend on the seed. So fits to the same clusters, as of competing causes, share them,
and their draws have the joint sandwich covariance.
"""

import jax
import numpy as np

from pslib_jax.analysis.robust.clusters import widening
from pslib_jax.analysis.robust.responses import ChainResponse, JointResponse, Response, Vectors
from pslib_jax.analysis.robust.scores import ClusterScores
from pslib_jax.analysis.sampling.gaussian.stages import fit_gaussian, has_many_rows, placed_data
from pslib_jax.analysis.sampling.placement import choose_placement
from pslib_jax.analysis.sampling.prior_blocks import TAIL, ModelPrior
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.terms.effects import drift_name
from pslib_jax.inference import Posterior
from pslib_jax.inference.dense.gaussian import Start
from pslib_jax.inference.dense.smoother import AnyDensePosterior, StratifiedPosterior
from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.passes.expectations import Marginals, precise_moments
from pslib_jax.smc.arrays import to_host

_CLUSTER_SEED = 1  # of the e_c
_FOR_PRIOR_NOISE = 2  # joins the user's seed, for a stream apart from the sampler's
_DRAWS_A_REGRESSOR = 20  # with fewer, a regression would add more noise than it removes
# Of the Gaussian fit. In a large study its precision hardly depends on where it is taken.
_TOLERANCE, _TOLERANCE_IF_MANY_ROWS = 2e-3, 1.0
_NEGLIGIBLE = 1e-10  # an eigenvalue, beside the largest

AnyPosterior = Posterior | AnyDensePosterior


def with_sandwich_draws(
    problem: PosedProblem, prior: ModelPrior, posterior: AnyPosterior, seed: int
) -> AnyPosterior:
    """The posterior with other `paths`, `sd` and `strata`, and without the chain's padding."""
    paths = np.asarray(posterior.paths)[:, : problem.num_intervals]
    mean = np.asarray(posterior.mean, float)[: problem.num_intervals]
    generator = np.random.default_rng([seed, _FOR_PRIOR_NOISE])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        response = _response(problem, prior, posterior, paths)
    noise = _cluster_noise(problem, response, generator, len(paths))
    noise = noise.plus(response.prior_noise(generator, len(paths)))
    regressors = _regressors(posterior)

    def redrawn(draws: np.ndarray, centre: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`centre`, the noise `own` (values, K), and what `draws` owe to the regressors."""
        own += (draws - centre).reshape(len(draws), -1).T @ regressors @ regressors.T
        own -= own.mean(axis=1, keepdims=True)
        return np.asarray(centre + own.T.reshape(draws.shape))

    new = redrawn(paths, mean, noise.path)
    is_static = (paths == paths[:, :1]).all(axis=(0, 1))
    new[..., is_static] = new[:, :1, is_static]  # rounding must not make them vary
    if isinstance(posterior, StratifiedPosterior):
        blocks, strata = prior.group_blocks(), np.asarray(posterior.strata, float)
        assert blocks is not None
        # The posterior has (K, R, G) with the scales in the draws, and not in the profiles.
        scales = np.linalg.norm(response.profiles, axis=0) / np.linalg.norm(blocks.profiles, axis=0)
        own = (noise.groups.reshape(-1, len(scales), len(paths)) * scales[:, None]).swapaxes(0, 1)
        strata = redrawn(strata, strata.mean(axis=0), own.reshape(-1, len(paths)))
        posterior = posterior._replace(strata=strata)
    return posterior._replace(paths=new, sd=new.std(axis=0))


def _response(
    problem: PosedProblem, prior: ModelPrior, posterior: AnyPosterior, paths: np.ndarray
) -> Response:
    place, mean = choose_placement(None, 0), paths.mean(axis=0, dtype=float)
    apart = (paths - mean).swapaxes(0, 1)
    marginals = Marginals(mean, apart.mT @ apart / len(paths))
    if isinstance(posterior, AnyDensePosterior):
        held = prior.held_at(_typical_scales(problem, prior, posterior))
        guess, tolerance = Start(marginals, np.zeros(0), None), _TOLERANCE
        if has_many_rows(problem):
            tolerance = _TOLERANCE_IF_MANY_ROWS
        return JointResponse(
            fit_gaussian(problem, held, TAIL, place, None, tolerance=tolerance, guess=guess)
        )
    moments = precise_moments(placed_data(problem, place, few_passes=True).survived, marginals)
    return ChainResponse(prior.as_walk(len(mean)), to_host(moments.second), paths)


def _typical_scales(
    problem: PosedProblem, prior: ModelPrior, posterior: AnyDensePosterior
) -> dict[str, float]:
    """The scales at which the coefficients have about their average variance.

    The variance of a smoothed walk grows as its drift, so that gets its mean. The data say little
    of most unknowns of strata and smooths, whose variance thus grows as their scale's square.
    """
    drifts = set(map(drift_name, problem.study.schema.names))
    return {
        name: float(draws.mean() if name in drifts else np.sqrt(np.mean(draws**2)))
        for name, draws in prior.named_scales(np.asarray(posterior.scales, float)).items()
    }


def _cluster_noise(
    problem: PosedProblem, response: Response, generator: np.random.Generator, count: int
) -> Vectors:
    """Draws of A^-1 (sum of e_c s_c). Each draw of the scores serves a share of them."""
    scores = ClusterScores(problem, response, generator)
    averages = _averages(problem, count // _DRAWS_A_REGRESSOR)
    num_groups = (problem.width - problem.joint_width) * response.profiles.shape[1]
    directions = response.respond(Vectors(averages, np.zeros((num_groups, averages.shape[1]))))
    stream = np.random.default_rng(_CLUSTER_SEED)
    sums, cov = [], np.zeros((averages.shape[1],) * 2)
    for share, own in zip(np.array_split(range(count), scores.num_draws), scores, strict=True):
        sums.append(own.summed(stream.standard_normal((len(share), scores.num_sets)).T))
        influence = own.along(directions)
        cov += influence.T @ influence / scores.num_draws
    noise = response.respond(Vectors(*map(np.hstack, zip(*sums, strict=True))))
    noise = _with_covariance(noise, averages.T @ noise.path, cov)
    factor = widening(problem.study)
    return Vectors(noise.path * factor, noise.groups * factor)


def _averages(problem: PosedProblem, most: int) -> np.ndarray:
    """(J x P, q): the first effects' averages over the events, as linear functions of a path."""
    columns = problem.columns
    interval = interval_of(columns["time"], problem.edges)
    events = np.bincount(interval, columns["weights"] * columns["event"], problem.num_intervals)
    effects = np.eye(problem.joint_width)[:, problem.effects][:, :most]
    return np.kron(events[:, None] / events.sum(), effects)


def _with_covariance(noise: Vectors, averages: np.ndarray, cov: np.ndarray) -> Vectors:
    """Take the Monte Carlo error out of the covariance of some averages (q, K) of the draws.

    They get the exact `cov` by the least change, and all else follows by its regression on them.
    """
    if not len(cov):
        return noise
    values, axes = np.linalg.eigh(cov)
    is_kept = values > _NEGLIGIBLE * values.max()
    whitened = (axes[:, is_kept] / np.sqrt(values[is_kept])).T @ averages
    _, sizes, across = np.linalg.svd(whitened, full_matrices=False)
    stretch = np.sqrt(averages.shape[1]) / sizes - 1
    return Vectors(*(it + (it @ across.T * stretch) @ across for it in noise))


def _regressors(posterior: AnyPosterior) -> np.ndarray:
    """(K, C) orthonormal columns that span the centred draws of the scales and the frailty's sd."""
    count, drawn = len(posterior.paths), []
    if isinstance(posterior, AnyDensePosterior):
        drawn = list(np.asarray(posterior.scales, float).T)
        if posterior.frailty_variance is not None:
            drawn.insert(0, np.sqrt(np.asarray(posterior.frailty_variance, float)))
    varied = [it - it.mean() for it in drawn if np.ptp(it) > 0][: count // _DRAWS_A_REGRESSOR]
    return np.asarray(np.linalg.qr(np.reshape(varied, (-1, count)).T)[0])
