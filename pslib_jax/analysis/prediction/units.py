"""A study's independent units, which are subjects or groups, taken to the model block by block."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pslib_jax.analysis.prediction import blocks
from pslib_jax.analysis.prediction.predictor import ALL, frailty_precision, log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.follow_up import FollowUp, RowTerms, SpanHazards, Spells, row_terms
from pslib_jax.model.frailty import Gamma, integrate_frailty
from pslib_jax.model.unit_likelihood import log_likelihood_by_unit
from pslib_jax.smc.arrays import Array

SPAN_ELEMENTS = 2**20  # a group's spans are all held at once, so a large one takes fewer draws
RATE_ELEMENTS = 2**21  # with fewer, each read of all the paths serves too few rows
QUADRATURE_ELEMENTS = 256  # about what the frailty integral holds for each group and draw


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
        self._order = np.lexsort((study.exit, self.of_row))  # neighbours need the same intervals
        self._bounds = np.append(0, np.bincount(self.of_row, minlength=len(self.labels)).cumsum())

    def each(self, fit: FitRecord, work: Callable[[slice], Array], label: str) -> np.ndarray:
        """Apply `work` to blocks of units, and join the results."""
        batch = self._bounds[:-1] // max(1, blocks.BLOCK_ELEMENTS // len(fit.paths))
        cuts = [*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]
        return np.concatenate(blocks.map_blocks(work, [slice(*it) for it in pairwise(cuts)], label))

    def log_likelihood(self, fit: FitRecord, block: slice) -> np.ndarray:
        """(units, draws), with any frailty integrated out."""
        parts = []
        for draws in self._draws(fit, block):
            at_events, follow_up = self._follow_up(fit, block, draws)
            parts.append(at_events + log_likelihood_by_unit(follow_up, _variance(fit, draws)))
        return np.hstack(parts)

    def frailty(self, fit: FitRecord, block: slice) -> Gamma:
        """(units, draws) the law of each group's frailty, given its follow-up.

        With spans it is the gamma law that has the posterior's mean and variance.
        """
        laws = []
        for draws in self._draws(fit, block):
            variance = _variance(fit, draws)
            assert variance is not None
            laws.append(
                integrate_frailty(self._follow_up(fit, block, draws)[1], variance).as_gamma()
            )
        return Gamma(*np.concatenate(laws, axis=-1))

    def _rows(self, block: slice) -> np.ndarray:
        return self._order[self._bounds[block.start] : self._bounds[block.stop]]

    def _draws(self, fit: FitRecord, block: slice) -> list[slice]:
        rows = self._rows(block)
        held = int(np.sum(self.study.lower[rows] < self.study.exit[rows]))
        if held and frailty_precision(fit) is not None:
            held += QUADRATURE_ELEMENTS * (block.stop - block.start)
        return blocks.split(len(fit.paths), held, SPAN_ELEMENTS)

    def _follow_up(self, fit: FitRecord, block: slice, draws: slice) -> tuple[np.ndarray, FollowUp]:
        """(units, draws) the summed log hazards at the exact events, and the `FollowUp`."""
        study, rows, count = self.study, self._rows(block), block.stop - block.start
        units, shares = self.of_row[rows] - block.start, self._shares[rows, None]
        spanned = study.lower[rows] < study.exit[rows]
        exact = shares * (study.event[rows] & ~spanned)[:, None]
        at_events, survived = np.zeros((2, count, draws.stop - draws.start))
        span_hazards = []
        for part in blocks.split(len(rows), len(fit.mean) * survived.shape[1], RATE_ELEMENTS):
            terms = terms_of_rows(fit, study, rows[part], draws)
            _add_to_units(at_events, units[part], exact[part] * terms.log_hazard_at_exit)
            _add_to_units(survived, units[part], shares[part] * terms.survived)
            span_hazards.append(terms.span_hazards)
        events = np.bincount(units, exact[:, 0], count)[:, None]
        spans = SpanHazards(np.concatenate(span_hazards), shares[spanned], units[spanned])
        return at_events, FollowUp(events, survived, spans if spanned.any() else None)


def terms_of_rows(fit: FitRecord, study: Study, rows: np.ndarray, draws: slice = ALL) -> RowTerms:
    """The model's `row_terms`, from only those intervals in which the rows are at risk."""
    spells = Spells(study.entry[rows], study.lower[rows], study.exit[rows])
    last = interval_of(spells.exit, fit.edges)
    first = min(np.searchsorted(fit.edges[1:-1], spells.entry.min()), last.min())
    stop = last.max() + 1
    log_rates = log_hazard(fit, study.at(rows), slice(first, stop), draws)
    return row_terms(log_rates, fit.edges[first : stop + 1], spells, spells.lower < spells.exit)


def _variance(fit: FitRecord, draws: slice) -> np.ndarray | None:
    precision = frailty_precision(fit)
    return None if precision is None else 1 / precision[draws]


def _add_to_units(totals: np.ndarray, units: np.ndarray, values: Array) -> None:
    """Add each row of `values` to the total of its unit. `units` is sorted."""
    firsts = np.flatnonzero(np.diff(units, prepend=-1))
    totals[units[firsts]] += (
        values if len(firsts) == len(units) else np.add.reduceat(values, firsts)
    )
