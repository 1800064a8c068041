"""The log likelihood of each subject under each posterior draw."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pslib_jax.analysis.prediction.blocks import map_blocks, split
from pslib_jax.analysis.prediction.hazards import LOG_RATE_LIMIT, interval_of, to_rates
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.prediction.queries import refuse_nan
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study


def subject_weights(study: Study) -> np.ndarray:
    """How many times each subject counts: the largest weight among its rows."""
    weights = np.zeros(len(study.subjects))
    np.maximum.at(weights, study.subject, study.weights)
    return weights


def exposure(entry: np.ndarray, exit: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(J, rows) the time each row spends in each interval. The last interval has no end."""
    ends = np.append(edges[1:-1], np.inf)
    return np.maximum(np.minimum(exit, ends[:, None]) - np.maximum(entry, edges[:-1, None]), 0)


def reduce_log_likelihood(
    fit: FitRecord, study: Study, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply `reduce` to the (subjects, draws) log likelihood, a block of subjects at a time.

    It is the likelihood of one copy of the subject: each row is weighted relative to
    `subject_weights`, so that for a subject whose rows share a weight, the weight drops out.
    """
    edges, (num_draws, num_intervals, _) = fit.edges, fit.paths.shape
    whole = subject_weights(study)[study.subject]
    share = np.divide(study.weights, whole, out=np.zeros(len(whole)), where=whole > 0)
    entered, left = interval_of(study.entry, edges), interval_of(study.exit, edges)
    order = np.argsort(study.subject, kind="stable")
    bounds = np.searchsorted(study.subject[order], np.arange(len(study.subjects) + 1))

    def of_rows(rows: np.ndarray) -> np.ndarray:
        span = slice(entered[rows].min(), left[rows].max() + 1)
        log_rates = log_hazard(fit, study.at(rows), span)
        at_exit = log_rates[left[rows] - span.start, np.arange(len(rows))]
        at_exit = np.clip(at_exit, -LOG_RATE_LIMIT, LOG_RATE_LIMIT)
        spent = exposure(study.entry[rows], study.exit[rows], edges)[span]
        expected = np.einsum("jr,jrd->rd", spent, to_rates(log_rates))
        return share[rows, None] * (study.event[rows, None] * at_exit - expected)

    def of_subjects(block: slice) -> np.ndarray:
        total = np.zeros((block.stop - block.start, num_draws))
        rows = order[bounds[block.start] : bounds[block.stop]]
        for part in split(len(rows), num_intervals * num_draws):
            owners = study.subject[rows[part]] - block.start
            values = of_rows(rows[part])
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            for first, stop in pairwise([*firsts, len(owners)]):
                total[owners[first]] += values[first:stop].sum(axis=0)
        refuse_nan(total)
        return reduce(total)

    return np.concatenate(map_blocks(of_subjects, split(len(study.subjects), num_draws)))
