"""The cumulants of very many subjects' log likelihoods, from the mean and covariance of the draws.

A subject with one row, d events in its last interval e, and the expected events mu_j, has

    log L = d eta_e - sum over j of mu_j exp(delta_j - C_jj / 2),

where the deviations delta of its log hazards have the covariance C. Where C is small they are close
to normal, and with the slopes a = d 1_e - mu the cumulants of log L are, to the order of C^2,

    k1 = d mean(eta_e) - sum of mu,    k2 = a' C a + mu' (C * C) mu / 2,    k3 = -3 mu' (C a)^2.

WAIC's penalty is k2, and the log predictive density is k1 + k2 / 2 + k3 / 6. The terms in C^2 are
small, so they take the correlations in time of a typical subject.

An event in a span has g(u) = log(1 - exp(-exp(u))) in place of d eta_e, where u is the logarithm of
the span's cumulative hazard. It adds g' to a and -g'' to mu, shared out among the span's intervals.
A death under an excess hazard is such a span too, with the g of its own law.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.blocks import map_with_progress, split
from pslib_jax.analysis.prediction.predictor import MOST_TERMS, log_hazard, path_width
from pslib_jax.analysis.prediction.tight.moments import (
    LARGEST_SD,
    LEAST_DRAWS,
    MOST_SLOPE_MISSED,
    ROWS_A_BLOCK,
    Moments,
    covariance,
    quadratic,
)
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.excess import is_held_as_span, span_law
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.intervals import exposure, interval_of
from pslib_jax.model.follow_up import SpanLaw, Spells

LEAST_ROWS = 5000  # with fewer, the draws are about as quick
CORRELATION_ROWS = 32  # over which the correlations in time are averaged


class _Events(NamedTuple):
    """Of some rows."""

    happened: np.ndarray
    is_span: np.ndarray
    law: SpanLaw  # of the spans


def cumulants_from_moments(units: FittedUnits) -> np.ndarray:
    """(units, 3) k1, k2 and k3, with NaN for the units that need the draws."""
    fit, study = units.fit, units.study
    values = np.full((len(units.labels), 3), np.nan)
    is_alone = np.bincount(units.of_row)[units.of_row] == 1
    rows = np.flatnonzero(is_alone & (study.weights > 0))
    is_large = len(rows) >= LEAST_ROWS and len(fit.paths) >= LEAST_DRAWS
    if len(study.groups) or not is_large or path_width(fit) > MOST_TERMS:
        return values
    with np.errstate(all="ignore"):
        moments, correlations = Moments(fit, study), _typical_correlations(fit, study)
    last = interval_of(study.exit[rows], fit.edges)
    by_interval = (rows[last == interval] for interval in np.unique(last))
    blocks = [own[part] for own in by_interval for part in split(len(own), 1, ROWS_A_BLOCK)]

    as_span = is_held_as_span(study)

    def fill(block: np.ndarray) -> None:
        spells = Spells(study.entry[block], study.lower[block], study.exit[block])
        with np.errstate(all="ignore"):  # a wild subject gets NaN
            events = _Events(
                study.event[block], as_span[block], span_law(study, block[as_span[block]])
            )
            found = _cumulants(moments, correlations, block, spells, events, fit.edges)
        values[units.of_row[block]] = found

    map_with_progress(fill, blocks, "scoring")
    return values


def _cumulants(
    moments: Moments,
    correlations: np.ndarray,
    rows: np.ndarray,
    spells: Spells,
    events: _Events,
    edges: np.ndarray,
) -> np.ndarray:
    """(rows, 3) for rows that all leave in one interval."""
    stop, (event, spanned, law) = interval_of(spells.exit[0], edges) + 1, events
    means, variances = moments.in_intervals(rows, stop)
    variances[:-1] *= exposure(spells.entry, spells.exit, edges)[: stop - 1] > 0
    rates = np.exp(means + variances / 2)
    expected = exposure(spells.entry, spells.lower, edges)[:stop] * rates
    within = exposure(spells.lower[spanned], spells.exit[spanned], edges)[:stop]
    within[-1] += (spells.lower == spells.exit)[spanned]  # an instant
    within *= rates[:, spanned]

    first, slopes, bends = -expected.sum(axis=0), -expected, expected
    first += (event & ~spanned) * means[-1]
    slopes[-1] += event & ~spanned
    span_mean, span_slopes, span_bends = _span_terms(moments, rows[spanned], within, law)
    first[spanned] += span_mean
    slopes[:, spanned] += span_slopes
    bends[:, spanned] += span_bends

    correlations, curvatures = correlations[:stop, :stop], bends * variances
    is_tight = (variances <= LARGEST_SD**2).all(axis=0)
    linear = moments.variance_along(rows, np.where(is_tight, slopes, np.nan), MOST_SLOPE_MISSED)
    second = linear + quadratic(correlations**2, curvatures) / 2
    third = -3 * (curvatures * (correlations @ (slopes * np.sqrt(variances))) ** 2).sum(axis=0)
    is_narrow = second[:, None] <= LARGEST_SD**2
    return np.where(is_narrow, np.column_stack([first, second, third]), np.nan)


def log_mean_power(cumulants: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """(units,) the logarithm of the posterior mean of L^power."""
    first, second, third = cumulants.T
    return np.asarray(power * first + power**2 * second / 2 + power**3 * third / 6)


def _span_terms(
    moments: Moments, rows: np.ndarray, expected: np.ndarray, law: SpanLaw
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of g, and g' and -g'' by interval, from the spans' mean hazards in each interval."""
    hazard = expected.sum(axis=0)
    shares, (slope, bend) = expected / hazard, law.match(hazard)
    variance = moments.variance_along(rows, shares, MOST_SLOPE_MISSED)
    # The mean of u is lower than log(hazard) by half that variance.
    mean = law.log_probability(hazard) - (slope + bend) * variance / 2
    return np.asarray(mean), slope * shares, bend * shares


def _typical_correlations(fit: FitRecord, rows: Covariates) -> np.ndarray:
    """(J, J) those between a row's log hazards, averaged over a few rows."""
    logs = log_hazard(fit, rows.at(slice(None, None, len(rows) // CORRELATION_ROWS + 1)))
    logs -= logs.mean(axis=-1, keepdims=True)
    logs /= np.maximum(logs.std(axis=-1, keepdims=True), 1e-300)
    return covariance(logs.reshape(len(logs), -1))
