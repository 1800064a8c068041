"""Holding a stratified fit to Cox's partial likelihood, where the model's effects leave it.

between.py rests on the strata's mean covariates on entry. Those do not show how often a small
stratum's subjects are exposed later on, and no later mean may be used, since it depends on who
survived. Nor does the model suit every design, such as sets that were sampled at an event. The
partial likelihood needs nothing of the strata's baselines, so each effect's average over time is
compared with its estimate, under the same prior.

If the model holds, the two differ by chance, with the difference of their variances, and by what
Efron's rule for ties loses. Then the fit is kept, since it is the more precise. Otherwise each
draw's effects are moved by a constant, so that their averages have the partial likelihood's mean
and covariance. The baselines move the other way, so that as many events as before are expected in
each stratum and in each interval.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.strata import ANCHORED, WITHIN
from pslib_jax.analysis.terms.within.partial import PartialLikelihood, Slopes, sum_by
from pslib_jax.analysis.terms.within.shifting import shifted
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of
from pslib_jax.smc.gaussian import psd_root

# With G strata and E events, shrinking the levels moves an effect by about sqrt(G^2 / E) standard
# errors or less. Below these values of G^2 / E, nothing is compared, and nothing is warned of.
_WORTH_COMPARING = 0.1
_WORTH_A_WARNING = 2.0
_FALSE_ALARMS = 0.002  # the chance of leaving a model that holds
_LEAST_VARIANCE = 0.25  # of the difference of the two, as a share of the partial likelihood's
# Where the design gives cause for doubt, the model is kept only if it is within so many standard
# errors, and has at least this share of the variance.
_NEAR = 0.5
_NEARLY_AS_WIDE = 0.8
_MOST_STEPS = 30  # of Newton's method
_SETTLED = 1e-3  # a step's squared length, in standard errors
_NEARLY_ALL = 0.95  # of the strata
_MOST_TIED = 0.03  # see `PartialLikelihood.tiedness`
_TINY = 1e-9
_DISAGREED = "The model of the strata's baselines did not agree with the comparisons within them"
_TIED = (
    "The effects come from Cox's stratified partial likelihood, and many events tie within a "
    "stratum. That draws the hazard ratios towards 1. Give finer times, or use fewer and larger "
    "strata."
)
_UNSETTLED = (
    "In strata this small that can bias the effects, and the partial likelihood that would correct "
    "them did not settle. Look for extreme covariate values, or use fewer and larger strata."
)


class _Within(NamedTuple):
    """What the partial likelihood says of the q effects: the design's, then the smooths'."""

    fitted: np.ndarray  # (q,), the fit's own averages over time
    shift: np.ndarray  # (q,), from those
    root: np.ndarray  # (q, q), of the covariance
    shares: np.ndarray  # (J, q), of the intervals in each effect's average

    @property
    def variances(self) -> np.ndarray:
        return np.maximum((self.root**2).sum(axis=1), np.finfo(float).tiny)


def anchored(fit: FitRecord, widening: float) -> FitRecord:
    """The fit, held to comparisons within its strata. `widening` multiplies a robust interval."""
    study = fit._study
    if not study.schema.strata_cols:
        return fit
    fit = replace(fit, _settings=fit._settings | {WITHIN: True})
    if fit._strata is None or len(fit.names) == 1 or _smallness(study) < _WORTH_COMPARING:
        return fit
    doubt = _doubt(study)
    is_serious = doubt is not None and _smallness(study) > _WORTH_A_WARNING
    if obstacle := _obstacle(study):
        return _with_warning(fit, f"{doubt}. {obstacle}") if is_serious else fit

    likelihood = _likelihood(fit)
    tiedness = likelihood.tiedness()
    is_tied = tiedness > _MOST_TIED
    if is_tied and not is_serious:  # the model allows for a coarse clock, and Efron's rule does not
        return fit
    within = _within(fit, likelihood, widening)
    if within is None:
        return _with_warning(fit, f"{doubt}. {_UNSETTLED}") if is_serious else fit
    averages = _averages(fit, within.shares)
    gaps = _gaps(within, share_lost=min(tiedness, _MOST_TIED))
    variances = averages.var(axis=0) / within.variances
    if doubt is None:
        agrees = _differ_by_chance(gaps, variances)
    else:  # a smooth's variances are under two priors: its roughness is known in only one
        are_wide = variances[: len(fit.names) - 1] >= _NEARLY_AS_WIDE
        agrees = bool((gaps <= _NEAR).all() and are_wide.all())
    if agrees:
        return fit
    moved = shifted(fit, within.shift + _with_covariance(averages, within.root) - averages)
    note = (
        f"{doubt or _DISAGREED}. The effects' averages over time were therefore moved to the "
        "estimates and the covariance of Cox's stratified partial likelihood. WAIC, LOO and the "
        "evidence are rough."
    )
    moved = replace(
        moved,
        diagnostics=replace(moved.diagnostics, notes=(*fit.diagnostics.notes, note)),
        _settings=fit._settings | {WITHIN: ANCHORED},
    )
    return _with_warning(moved, _TIED) if is_tied else moved


def _doubt(study: Study) -> str | None:
    """Why the strata's means on entry may not serve, if the design shows it."""
    shape, count = shape_of(study), len(study.schema.strata)
    if shape.changing or shape.lacks_id:
        return (
            "Covariates may change during follow-up, so the strata's means on entry do not show "
            "how they differ"
        )
    # A set that was sampled at an event has just one, or else is followed no further.
    events = np.bincount(study.stratum, study.event, count)
    first_exits = np.full(count, np.inf)
    np.minimum.at(first_exits, study.stratum, study.recorded[1])
    goes_on = np.bincount(study.stratum, study.recorded[1] > first_exits[study.stratum], count) > 0
    if np.mean((events == 1) | ((events > 0) & ~goes_on)) >= _NEARLY_ALL:
        return "The strata look like sets that were sampled at an event, not like cohorts"
    return None


def _obstacle(study: Study) -> str | None:
    """Why there is no partial likelihood, and what to do."""
    if study.expected is not None:  # it would compare the deaths of every cause
        cause, remedy = "expected_col", "Use random effects or a frailty in place of the strata"
    elif study.schema.frailty is not None:
        cause, remedy = "a frailty", f"Give cluster_col={study.schema.frailty!r} in its place"
    elif study.schema.group_cols:  # it would leave them out
        cause, remedy = "random effects", "Give cluster_col in place of random(...)"
    elif study.schema.lower_col is not None:
        cause, remedy = "lower_col", "Leave lower_col out, and give each event its best time"
    else:
        return None
    return (
        f"In strata this small that can bias the effects, and with {cause} it cannot be corrected. "
        f"{remedy}, or use fewer and larger strata."
    )


def _with_warning(fit: FitRecord, text: str) -> FitRecord:
    diagnostics = replace(fit.diagnostics, warnings=(*fit.diagnostics.warnings, text))
    return replace(fit, diagnostics=diagnostics)


def _smallness(study: Study) -> float:
    """G^2 / E."""
    return float(len(study.schema.strata) ** 2 / (study.weights @ study.event))


def _gaps(within: _Within, share_lost: float) -> np.ndarray:
    """(q,): the sizes of the shifts in standard errors, less the part that ties explain.

    Efron's rule draws an effect towards 0 by up to `share_lost` of it. In a large study even a
    small share is several standard errors.
    """
    most = -share_lost * within.fitted
    explained = np.clip(within.shift, np.minimum(most, 0), np.maximum(most, 0))
    return np.asarray(np.abs(within.shift - explained) / np.sqrt(within.variances))


def _differ_by_chance(gaps: np.ndarray, variances: np.ndarray) -> bool:
    """A test of each gap, with Bonferroni's correction.

    The fit's `variances` are shares of the partial likelihood's, so a gap has 1 less those.
    """
    limit = -ndtri(_FALSE_ALARMS / 2 / len(gaps))
    return bool((gaps <= limit * np.sqrt(np.maximum(1 - variances, _LEAST_VARIANCE))).all())


def _mean_effects(fit: FitRecord) -> np.ndarray:
    """(J, q)."""
    curves = np.zeros(0) if fit._curves is None else fit._curves.mean(axis=0)
    return np.hstack([fit.mean[:, 1:], np.tile(curves, (len(fit.mean), 1))])


def _likelihood(fit: FitRecord) -> PartialLikelihood:
    study, count = fit._study, len(fit._study.schema.strata)
    values = np.column_stack([study.offset, study.design[:, 1:], study.basis])
    sizes = np.maximum(np.bincount(study.stratum, minlength=count), 1)
    values -= (sum_by(study.stratum, values, count) / sizes[:, None])[study.stratum]
    return PartialLikelihood(study, fit.edges, values[:, 1:], values[:, 0], _mean_effects(fit))


def _prior(fit: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """The mean (q,) and a root of the covariance: the first interval's, and the smooths'.

    A smooth's roughness is held at its root mean square. So the curves of which the data say
    little keep the variance that they have in the fit.
    """
    from scipy.linalg import block_diag

    roots = [psd_root(np.asarray(fit.prior.cov)[0, 1:, 1:])]
    for smooth in fit._study.schema.smooths:
        roughness = np.sqrt(np.mean(fit._hyperparameters[f"{smooth.name} roughness"] ** 2))
        roots.append(roughness * np.eye(smooth.loadings.shape[1]))
    mean = np.pad(np.asarray(fit.prior.mean)[1:], (0, fit._study.basis.shape[1]))
    return mean, block_diag(*roots)


def _within(fit: FitRecord, likelihood: PartialLikelihood, widening: float) -> _Within | None:
    """None if Newton's method does not settle.

    In the prior's standard normal noise, let the precision be H = I + the information. The
    covariance is H^-1, or if robust H^-1 (I + U'U) H^-1, for the clusters' widened scores U.
    """
    study = fit._study
    prior_mean, root = _prior(fit)
    slopes = likelihood.slopes(np.zeros(len(root)))
    shares = slopes.by_interval + _TINY * slopes.by_interval.max(axis=0) + np.finfo(float).tiny
    shares /= shares.sum(axis=0)
    fitted = (shares * _mean_effects(fit)).sum(axis=0)
    found = _mode(likelihood, root, _solve(root, fitted - prior_mean), slopes)
    if found is None:
        return None
    shift, precision = found
    middle = precision
    if study.schema.robust:
        scores = sum_by(study.cluster, likelihood.row_scores(shift), len(study.clusters)) @ root
        middle = np.eye(len(root)) + widening**2 * scores.T @ scores
    of_noise = np.linalg.solve(precision, np.linalg.cholesky(middle))
    return _Within(fitted, shift, root @ of_noise, shares)


def _mode(
    likelihood: PartialLikelihood, root: np.ndarray, start: np.ndarray, slopes: Slopes
) -> tuple[np.ndarray, np.ndarray] | None:
    """The best shift, and the precision there of the prior's standard normal noise.

    The effects are the prior's mean plus `root` times that noise. It is `start` at a shift of 0,
    where the likelihood has these `slopes`.
    """
    noise, length = start, 1.0
    for _ in range(_MOST_STEPS):
        precision = np.eye(len(root)) + root.T @ slopes.information @ root
        gradient = root.T @ slopes.score - noise
        step = np.linalg.solve(precision, gradient)
        if 0 <= step @ gradient < _SETTLED:
            return root @ (noise + step - start), precision
        trial = noise + length * step
        tried = likelihood.slopes(root @ (trial - start))
        if tried.value - trial @ trial / 2 > slopes.value - noise @ noise / 2:
            noise, slopes, length = trial, tried, 1.0
        else:
            length /= 2
    return None


def _solve(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The noise that a root, which may be singular, turns into these values (q, ...).

    Each row is taken in its own units, so that none is lost beside a far larger one.
    """
    sds = np.linalg.norm(root, axis=1)
    units = np.where(sds > 0, sds, 1)
    return (np.linalg.pinv(root / units[:, None]) / units) @ values


def _averages(fit: FitRecord, shares: np.ndarray) -> np.ndarray:
    """(K, q): each draw's effects averaged over time, less their mean."""
    averages = np.einsum("kjp,jp->kp", fit.paths[..., 1:], shares[:, : len(fit.names) - 1])
    if fit._curves is not None:
        averages = np.hstack([averages, fit._curves])
    return averages - averages.mean(axis=0)


def _with_covariance(draws: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Centred draws (K, q), stretched as little as gives them the covariance of this root."""
    left, sizes, right = np.linalg.svd(_solve(root, draws.T).T, full_matrices=False)
    spanned = sizes > _TINY * sizes[0]
    return np.sqrt(len(draws)) * left[:, spanned] @ right[spanned] @ root.T
