"""The follow-up of each independent unit under each draw: a subject, or a group with a frailty."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pslib_jax.analysis.prediction import blocks
from pslib_jax.analysis.prediction.gamma import Evidence, Gamma, integrate, sum_by
from pslib_jax.analysis.prediction.hazards import LOG_RATE_LIMIT, exposure, interval_of, to_rates
from pslib_jax.analysis.prediction.predictor import ALL, frailty_precision, log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study

SPAN_ELEMENTS = 2**20  # a group's spans are all held at once, so a large one takes fewer draws


def subject_weights(study: Study) -> np.ndarray:
    """How many times each subject counts: the largest weight among its rows."""
    weights = np.zeros(len(study.subjects))
    np.maximum.at(weights, study.subject, study.weights)
    return weights


def row_shares(study: Study) -> np.ndarray:
    """Each row's weight in one copy of its subject."""
    whole = subject_weights(study)[study.subject]
    return np.divide(study.weights, whole, out=np.zeros(len(whole)), where=whole > 0)


class Units:
    """A study's groups, or its subjects if it has none.

    A group counts once, and its rows' weights are frequencies within it. A subject counts by its
    weight, and its likelihood is that of one copy.

    Attributes:
        labels, weights: of each unit.
        of_row: each row's position among the units.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        if len(study.groups):
            present, self.of_row = np.unique(study.group, return_inverse=True)
            self.labels, self.weights = study.groups[present], np.ones(len(present))
            self._shares = study.weights
        else:
            self.of_row, self.labels = study.subject, study.subjects
            self.weights, self._shares = subject_weights(study), row_shares(study)
        self._order = np.argsort(self.of_row, kind="stable")
        self._bounds = np.append(0, np.bincount(self.of_row, minlength=len(self.labels)).cumsum())

    def each(self, fit: FitRecord, work: Callable[[slice], np.ndarray], label: str) -> np.ndarray:
        """Apply `work` to blocks of units, and join the results."""
        batch = self._bounds[:-1] // max(1, blocks.BLOCK_ELEMENTS // len(fit.paths))
        cuts = [*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]
        return np.concatenate(blocks.map_blocks(work, [slice(*it) for it in pairwise(cuts)], label))

    def log_likelihood(self, fit: FitRecord, block: slice) -> np.ndarray:
        """(units, draws), with any frailty integrated out."""
        if frailty_precision(fit) is None:
            parts = [self._evidence(fit, block, it) for it in self._draws(fit, block)]
            return np.hstack([part.log_likelihood() for part in parts])
        return np.hstack([total for total, _ in self._integrated(fit, block)])

    def frailty(self, fit: FitRecord, block: slice) -> Gamma:
        """(units, draws) the law of each group's frailty, given its follow-up."""
        return Gamma(*np.concatenate([law for _, law in self._integrated(fit, block)], axis=-1))

    def _integrated(self, fit: FitRecord, block: slice) -> list[tuple[np.ndarray, Gamma]]:
        precision = np.asarray(frailty_precision(fit))
        draws = self._draws(fit, block)
        return [integrate(self._evidence(fit, block, it), precision[it]) for it in draws]

    def _rows(self, block: slice) -> np.ndarray:
        return self._order[self._bounds[block.start] : self._bounds[block.stop]]

    def _draws(self, fit: FitRecord, block: slice) -> list[slice]:
        rows = self._rows(block)
        spans = int(np.sum(self.study.lower[rows] < self.study.exit[rows]))
        return blocks.split(len(fit.paths), spans, SPAN_ELEMENTS)

    def _evidence(self, fit: FitRecord, block: slice, draws: slice) -> Evidence:
        study, rows, count = self.study, self._rows(block), block.stop - block.start
        owners, shares = self.of_row[rows] - block.start, self._shares[rows, None]
        spanned = study.lower[rows] < study.exit[rows]
        exact = shares * (study.event[rows] & ~spanned)[:, None]
        log_rates, survived = np.zeros((2, count, draws.stop - draws.start))
        spans = []
        for part in blocks.split(len(rows), len(fit.mean) * survived.shape[1] // 4):
            at_exit, before, within = row_terms(fit, study, rows[part], draws)
            first, stop = owners[part][0], owners[part][-1] + 1
            local = owners[part] - first
            log_rates[first:stop] += sum_by(exact[part] * at_exit, local, stop - first)
            survived[first:stop] += sum_by(shares[part] * before, local, stop - first)
            spans.append(within)
        events = sum_by(exact, owners, count)
        return Evidence(
            log_rates, events, survived, np.concatenate(spans), shares[spanned], owners[spanned]
        )


def row_terms(
    fit: FitRecord, study: Study, rows: np.ndarray, draws: slice = ALL
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By draw: each row's log hazard at exit, the hazard it survived, and that of each span."""
    entry, lower, exit = study.entry[rows], study.lower[rows], study.exit[rows]
    left = interval_of(exit, fit.edges)
    used = slice(min(np.searchsorted(fit.edges[1:-1], entry.min()), left.min()), left.max() + 1)
    log_rates = log_hazard(fit, study.at(rows), used, draws)
    at_exit = log_rates[left - used.start, np.arange(len(rows))]
    rates, spans = to_rates(log_rates), lower < exit
    room = exposure(lower[spans], exit[spans], fit.edges)[used]
    return (
        np.clip(at_exit, -LOG_RATE_LIMIT, LOG_RATE_LIMIT),
        np.einsum("jr,jrd->rd", exposure(entry, lower, fit.edges)[used], rates),
        np.einsum("jr,jrd->rd", room, rates[:, spans]),
    )
