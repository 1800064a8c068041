"""Weights that count the information in a study, whatever their scale and however it is clustered.

Kish's scale (see data/outcomes/weights.py) allows for unequal weights. Clusters need one more
factor, the *design effect*: the variance of a score when its terms are summed by cluster, over its
variance were they independent. If each row is there twice, it is 2.

It differs from score to score. The sandwich sees to that, so this one number need only suit what
the sandwich cannot mend: how much the effects are found to change over time. It is therefore that
of the scores for slow changes, in a rough fit with constant effects and a few intervals.
"""

from dataclasses import replace

import numpy as np

from pslib_jax.data.outcomes.weights import as_events
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import exposure, interval_of

_INTERVALS = 10  # of the rough fit, with equal events
_COSINES = 3  # the changes whose scores are taken
_STEPS, _LONGEST_STEP = 8, 1.0  # of Newton's method; the second is in log hazard per sd
_RIDGE = 1e-3  # the information added to each effect, as a share of the events
_LARGEST_LOG, _TINY = 100.0, 1e-300


def with_effective_weights(study: Study) -> Study:
    """The study, with the weights of its events summing to what independent events it is worth.

    Only the ratios of the given weights matter, so doing this twice changes nothing.
    """
    if not study.schema.robust or not study.weights[study.event].any():
        return study
    weights = as_events(study.weights, study.event)
    # A frailty's variance allows for its groups, and would change with the weights' scale.
    if not len(study.groups) and np.bincount(study.cluster[study.event]).max() > 1:
        # The lightest row is worth one subject at most.
        weights = weights / max(_design_effect(study, weights), weights[weights > 0].min())
    return replace(study, weights=weights)


def _design_effect(study: Study, weights: np.ndarray) -> float:
    """The mean over the covariates and the changes. With no covariate it is the baseline's.

    Row i has the weighted residual r_ij in interval j, where those at risk have the mean covariate
    m_j. Its score for a change c_j in the effect is the sum over j of c_j (x_i - m_j) r_ij. Were
    the rows independent, the total's variance would be the events' sum of w c_j^2 (x_i - m_j)^2.
    """
    exit, events = (study.lower + study.exit) / 2, weights * study.event
    edges = _equal_events(exit, events)
    if len(edges) < 3:  # with no change to see, the rows count as they stand
        return 1.0
    interval, covariates = interval_of(exit, edges), _standardised(study.design[:, 1:], weights)
    at_risk = exposure(study.entry, exit, edges) * weights
    expected = _expected_events(study, covariates, at_risk, interval, events)
    totals = expected.sum(axis=1)
    if covariates.shape[1]:
        centres = expected @ covariates / np.maximum(totals, _TINY)[:, None]
    else:
        covariates, centres = np.ones((len(study), 1)), np.zeros((len(totals), 1))
    residuals = np.negative(expected, out=expected)
    residuals[interval, np.arange(len(study))] += events

    places = (totals.cumsum() - totals / 2) / totals.sum()  # of the intervals, among the events
    clustered = independent = 0.0
    for frequency in range(1, min(_COSINES, len(totals) - 1) + 1):
        change = np.cos(np.pi * frequency * places)
        in_all = change @ residuals
        for column, centre in zip(covariates.T, centres.T, strict=True):
            scores = np.bincount(study.cluster, column * in_all - (change * centre) @ residuals)
            clustered += float(scores @ scores)
            independent += float(events @ (change[interval] * (column - centre[interval])) ** 2)
    return clustered / independent if min(clustered, independent) > 0 else 1.0


def _equal_events(exit: np.ndarray, events: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(events)
    rows = rows[np.argsort(exit[rows])]
    shares = (events[rows].cumsum() / events.sum()).round(9)
    cuts = exit[rows[np.searchsorted(shares, np.arange(1, _INTERVALS) / _INTERVALS)]]
    return np.unique([0, *cuts[cuts < exit[rows[-1]]], exit.max()])


def _standardised(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / weights.sum()
    centred = design - shares @ design
    sd = np.sqrt(np.einsum("i,ik,ik->k", shares, centred, centred))
    centred /= np.where(sd > 0, sd, np.inf)
    return centred


def _expected_events(
    study: Study,
    covariates: np.ndarray,
    at_risk: np.ndarray,
    interval: np.ndarray,
    events: np.ndarray,
) -> np.ndarray:
    """(intervals, n), under a free level for each interval and stratum, and constant effects.

    `at_risk` (intervals, n) is the weighted exposure, and is overwritten.
    """
    by_interval = np.bincount(interval, events, len(at_risk))
    by_stratum = np.bincount(study.stratum, events)
    effects, levels = np.zeros(covariates.shape[1]), np.ones(len(by_stratum))
    ridge = _RIDGE * events.sum()
    for _ in range(_STEPS):
        log_risk = np.clip(covariates @ effects + study.offset, -_LARGEST_LOG, _LARGEST_LOG)
        risk = np.exp(log_risk) * levels[study.stratum]
        baseline = _ratio(by_interval, at_risk @ risk)
        expected = (baseline @ at_risk) * risk
        information = (covariates.T * expected) @ covariates + ridge * np.eye(len(effects))
        step = np.linalg.solve(information, (events - expected) @ covariates - ridge * effects)
        step /= max(1.0, np.abs(step).max(initial=0) / _LONGEST_STEP)
        effects += step
        expected *= np.exp(np.clip(covariates @ step, -_LARGEST_LOG, _LARGEST_LOG))
        levels *= _ratio(by_stratum, np.bincount(study.stratum, expected))
    at_risk *= baseline[:, None]
    at_risk *= risk
    return at_risk


def _ratio(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """0 where nothing is expected."""
    return np.divide(observed, expected, out=np.zeros(len(observed)), where=expected > 0)
