"""From a posterior in the sampler's coordinates to a record on the user's scale, with findings."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.record import Diagnostics, FitRecord, as_fields
from pslib_jax.analysis.robust.clusters import cluster_findings, widening
from pslib_jax.analysis.robust.sandwich import with_sandwich_draws
from pslib_jax.analysis.robust.wording import robust_note
from pslib_jax.analysis.sampling.checks import prior_findings, sampler_findings
from pslib_jax.analysis.sampling.prior_blocks import ModelPrior
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.run import Sampled
from pslib_jax.analysis.sampling.scaling import Scaling, congruent
from pslib_jax.analysis.sampling.settings import describe
from pslib_jax.analysis.terms.effects import drift_name
from pslib_jax.analysis.terms.group_effects import recorded_with_effects
from pslib_jax.analysis.terms.kinds import GroupDraws, terms_of
from pslib_jax.analysis.terms.within.anchor import anchored
from pslib_jax.inference import Posterior
from pslib_jax.inference.dense.smoother import AnyDensePosterior, StratifiedPosterior
from pslib_jax.model import Prior


class _Effects(NamedTuple):
    """The posterior of the p effects in the J real intervals."""

    mean: np.ndarray  # (J, p)
    sd: np.ndarray
    mc_error: np.ndarray
    paths: np.ndarray  # (K, J, p)

    @classmethod
    def of(cls, problem: PosedProblem, posterior: Posterior | AnyDensePosterior) -> "_Effects":
        arrays = posterior.mean, posterior.sd, posterior.diagnostics.mc_error, posterior.paths
        return cls(
            *(np.asarray(it)[..., : problem.num_intervals, problem.effects] for it in arrays)
        )

    def for_user(self, scaling: Scaling) -> "_Effects":
        paths = scaling.coefficients(self.paths)
        paths.flags.writeable = False  # so that the record need not copy them
        sd, squares = scaling.sd(self.sd, paths), scaling.to_user.T**2
        # The user's intercept mixes the sampler's effects, and takes their mixed relative error.
        share = self.mc_error**2 @ squares / np.maximum(self.sd**2 @ squares, 1e-300)
        return _Effects(scaling.coefficients(self.mean), sd, sd * np.sqrt(share), paths)


def assemble(
    problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, sampled: Sampled, remedy: str
) -> FitRecord:
    """Drop the padding, judge the run and return to the user's scale.

    `remedy` tells the user how to get a better sample, should this one be poor.
    """
    posterior, report, scaling = sampled.posterior, sampled.posterior.diagnostics, problem.scaling
    if not report.finite:
        raise DataError(
            "The fit broke down: the hazard overflows under this prior. Leave initial at its "
            "default, use a smaller step covariance or a higher discount factor, or look for "
            "extreme covariate values."
        )
    count, study = problem.num_intervals, problem.study
    effects = _Effects.of(problem, posterior)
    hyperparameters = _hyperparameters(problem, prior, posterior)
    medians = {name: float(np.median(hyperparameters[name])) for name in prior.scale_names}
    walk = prior.held_at(medians).as_walk(count)
    ess = pd.DataFrame(
        {stage: np.asarray(values[:count], np.float64) for stage, values in report.ess.items()},
        index=pd.RangeIndex(1, count + 1, name="interval"),
    )
    pareto_k = float(posterior.pareto_k) if isinstance(posterior, AnyDensePosterior) else math.nan

    of_sampler = sampler_findings(
        ess if sampled.method == "pslib" else ess[["paths"]],  # moves mend the others' weak filters
        num_draws=len(effects.paths),
        relative_error=effects.mc_error / np.where(effects.sd > 0, effects.sd, np.inf),
        pareto_k=math.nan if report.num_moves else pareto_k,
        # The dense weights are exact under any Gaussian fit, settled or not.
        converged=prior.settled and (sampled.method == "dense" or bool(report.converged)),
        remedy=remedy,
    )
    of_prior = prior_findings(
        names=np.array(problem.study.schema.names)[scaling.order],
        paths=effects.paths,
        sd=effects.sd,
        mean=np.asarray(walk.mean),
        cov=np.asarray(walk.cov[0]),
        learned=isinstance(settings.evolution, Learned),
        default=settings.initial is None,
        study=problem.study,
    )
    findings, notes = (*of_sampler, *of_prior), (*study.schema.notes, *problem.notes)
    log_evidence = float(posterior.log_evidence)
    if study.schema.robust:  # the checks above are of the posterior, whose draws now give way
        posterior = with_sandwich_draws(problem, prior, posterior, settings.seed)
        findings, notes = (*findings, *cluster_findings(study)), (*notes, robust_note(study))
        effects, log_evidence = _Effects.of(problem, posterior), math.nan
    paths, for_user = np.asarray(posterior.paths)[:, :count], effects.for_user(scaling)
    diagnostics = Diagnostics(
        ess=ess,
        mc_error=for_user.mc_error,
        log_evidence_error=math.hypot(report.log_evidence_error, sampled.subsample_error),
        converged=prior.settled and bool(report.converged),
        num_moves=int(report.num_moves),
        warnings=findings,
        pareto_k=pareto_k,
        notes=notes,
        subsample_error=sampled.subsample_error,
    )

    of_groups = None
    if (blocks := prior.group_blocks()) is not None:
        assert isinstance(posterior, StratifiedPosterior)
        of_groups = GroupDraws(np.asarray(posterior.strata), np.asarray(blocks.profiles))
    to_user = scaling.to_user
    record = FitRecord(
        names=problem.study.schema.names,
        edges=problem.edges,
        mean=for_user.mean,
        sd=for_user.sd,
        paths=for_user.paths,
        prior=Prior._make((to_user @ walk.mean, congruent(to_user, np.asarray(walk.cov)))),
        log_evidence=log_evidence,
        diagnostics=diagnostics,
        method=sampled.method,
        _study=problem.study,
        _settings=describe(settings),
        _hyperparameters=hyperparameters,
        _pulled=sampled.pulled,
        **as_fields(recorded_with_effects(problem.terms, paths, of_groups)),
    )
    return anchored(record, widening(study) if study.schema.robust else 1.0)


def _hyperparameters(
    problem: PosedProblem, prior: ModelPrior, posterior: Posterior | AnyDensePosterior
) -> dict[str, np.ndarray]:
    """Draws (K,) of each, by name. Drifts and random effects lead, in the user's order."""
    found = {name: np.full(len(posterior.paths), it) for name, it in prior.plugged_in.items()}
    if isinstance(posterior, AnyDensePosterior):
        found |= prior.named_scales(np.asarray(posterior.scales))
        for term in problem.terms:
            found |= term.likelihood_parameters(posterior)
    drifts = map(drift_name, problem.study.schema.names)
    study = problem.study
    sds = [effects.name for term in terms_of(study) for effects in term.group_effects(study)]
    return {name: found[name] for name in (*drifts, *sds) if name in found} | found
