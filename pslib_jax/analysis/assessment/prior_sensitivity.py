"""The same study under a wider or a narrower prior: every scale of the prior times one factor.

The scales are the first interval's standard deviations, those of any steps that were given or
plugged in, and the scales of the priors for the drifts, the smooths, the strata and the frailty.

The model is fitted again, on the same intervals. Reweighting the fit's own draws would
fail where the prior matters, since a wider prior then leads where those draws never went. Only the
frailty's prior is changed by weights. Its standard deviation s is exponential with mean m, so a
factor k gives a draw the weight exp(s (1 - 1 / k) / m), which varies little between draws.
"""

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pslib_jax._errors import DataError, collected
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.imputation.pooling import pooled, share_for_pool
from pslib_jax.analysis.imputation.posing import posed_alike
from pslib_jax.analysis.imputation.tables import each_table
from pslib_jax.analysis.prediction.predictor import thinned
from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.analysis.sampling.assembly import assemble
from pslib_jax.analysis.sampling.dense_run import run_dense
from pslib_jax.analysis.sampling.prior_blocks import ModelPrior
from pslib_jax.analysis.sampling.priors import Discount, Learned, Normal, RandomWalk
from pslib_jax.analysis.sampling.problem import PosedProblem, pose
from pslib_jax.analysis.sampling.progress import blas_threads, stage_bar
from pslib_jax.analysis.sampling.run import Sampled, choose_prior, sample
from pslib_jax.analysis.sampling.settings import checked
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.analysis.terms.strata import WITHIN
from pslib_jax.analysis.terms.term import Blocks
from pslib_jax.model import Prior
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.smc.loops import Progress

_PRIORS = {kind.__name__: kind for kind in (Discount, Learned, Normal, RandomWalk)}
_LEAST_DRAWS, _ATTEMPTS_WITHOUT_MOVES = 500, 3
_SAME_VARIANCE = 1e-10  # as a fraction


def under_priors(fit: FitRecord, factors: Sequence[float]) -> list[FitRecord]:
    """A new fit for each factor on the prior's scales. Their checks warn of nothing.

    Every imputed table is fitted again, and the results are pooled.

    Raises:
        DataError: if the fit does not say what its prior was, or a new fit breaks down.
    """
    settings, tables = settings_of(fit), each_table(fit)
    varying = varying_columns(fit._study, settings.static)
    with collected(), jax.enable_x64(True), stage_bar(None) as tick:
        problems = posed_alike([pose(it._study, fit.edges, varying) for it in tables])
        by_table = [_refits(*pair, factors, tick) for pair in zip(tables, problems, strict=True)]
    if len(tables) == 1:
        return by_table[0]
    shares = ([share_for_pool(it, len(tables)) for it in records] for records in by_table)
    return [pooled(records, settings.seed) for records in zip(*shares, strict=True)]


def _refits(
    fit: FitRecord, problem: PosedProblem, factors: Sequence[float], tick: Progress
) -> list[FitRecord]:
    settings, records = settings_of(fit), []
    stated = choose_prior(problem, settings, tick)
    for factor in factors:
        prior = _scaled(stated, factor)
        sampled = _sample_as(fit, problem, prior, settings, tick)
        with blas_threads(0):
            record = assemble(problem, prior, settings, sampled, "Raise num_particles")
        records.append(_with_scaled_frailty_prior(record, factor))
    return records


def _sample_as(
    fit: FitRecord, problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, tick: Progress
) -> Sampled:
    """Moves compile for as long as a hundred small fits take. So if `fit` needed none, weights that
    fail their checks are first tried again from another seed."""
    if fit.method == "dense" and not fit.diagnostics.num_moves:
        for attempt in range(_ATTEMPTS_WITHOUT_MOVES):
            reseeded = replace(settings, seed=settings.seed + attempt)
            if (run := run_dense(problem, prior, reseeded, tick, may_give_up=True)) is not None:
                return Sampled("dense", *run)
    return sample(problem, prior, settings, tick)


def is_from_earlier_release(fit: FitRecord) -> bool:
    """Whether it has other default priors than today's. Back then "twisted" named the default."""
    was_dense = fit.method == "twisted" and np.isfinite(fit.diagnostics.pareto_k)
    is_pooled = fit._strata is not None and not fit._settings.get(WITHIN)
    return bool(was_dense) or is_pooled or _kept_no_drifts(fit)


def _kept_no_drifts(fit: FitRecord) -> bool:
    """In format 1, `Learned()` plugged in its drifts and did not keep them."""
    is_learned = fit._settings.get("evolution") == "Learned()"
    return bool(is_learned and np.any(fit.prior.cov[1:]) and not fit._hyperparameters)


def has_sparse_steps(fit: FitRecord) -> bool:
    """Whether the baseline's steps grew where events were sparse, as default cut points allow."""
    variances = np.asarray(fit.prior.cov)[1 : len(fit.mean), 0, 0]
    is_default = fit._settings.get("evolution") == "Learned()" and len(variances) > 0
    return bool(is_default and np.ptp(variances) > _SAME_VARIANCE * variances.max())


def settings_of(fit: FitRecord) -> ModelOptions:
    """Options that give the fit's prior on its intervals, with the default choice of sampler."""
    saved = fit._settings
    evolution = read_prior(saved.get("evolution"))
    if isinstance(evolution, Learned) and (fit.method == "pslib" or _kept_no_drifts(fit)):
        evolution = replace(evolution, integrate=False)
    options = ModelOptions(
        breakpoints=None if has_sparse_steps(fit) else fit.edges[1:-1],
        evolution=evolution,
        initial=read_prior(saved["initial"]) if saved.get("initial") else None,
        static=saved.get("static", ()),
        num_particles=max(len(fit.paths), _LEAST_DRAWS),
        seed=saved.get("seed") or 0,
    )
    return checked(options)


def read_prior(text: Any) -> Any:
    """The object whose `repr` a fit keeps. A saved file is a stranger's, so nothing is run."""
    try:
        call: Any = ast.parse(text, mode="eval").body
        return _PRIORS[call.func.id](**{it.arg: ast.literal_eval(it.value) for it in call.keywords})
    except (AttributeError, KeyError, RecursionError, SyntaxError, TypeError, ValueError):
        raise DataError("The fit does not record its prior. Fit the study again.") from None


def _scaled(prior: ModelPrior, factor: float) -> ModelPrior:
    def scaled(each: tuple[Blocks, ...]) -> tuple[Blocks, ...]:
        return tuple(blocks._replace(units=factor * blocks.units) for blocks in each)

    return replace(
        prior,
        effects=Prior._make((prior.effects.mean, factor**2 * np.asarray(prior.effects.cov))),
        learned=scaled(prior.learned),
        held=scaled(prior.held),
        plugged_in={name: factor * scale for name, scale in prior.plugged_in.items()},
        chain_gaussian=None,
    )


def _with_scaled_frailty_prior(fit: FitRecord, factor: float) -> FitRecord:
    """The draws, resampled systematically under the weights above."""
    if FRAILTY_VARIANCE not in fit._hyperparameters or factor == 1:
        return fit
    prior_mean = np.sqrt(frailty_variance(np.zeros(()))) / np.log(2)  # from the prior's median
    sd, count = np.sqrt(fit._hyperparameters[FRAILTY_VARIANCE]), len(fit.paths)
    weights = np.exp((sd - sd.mean()) * (1 - 1 / factor) / prior_mean)
    weights /= weights.sum()
    chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
    shift = np.tensordot(weights - 1 / count, fit.paths, 1)
    return replace(thinned(fit, lambda draws: draws[chosen]), mean=fit.mean + shift)
