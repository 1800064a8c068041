"""Cox's partial likelihood within strata, for a constant shift theta of some fitted effects.

Row i has the risk r_i = w_i exp(offset_i + x_i' (b_j + theta)) in interval j. An event e is
compared with the rows of its stratum that are then at risk, whose risks sum to S_e:

    log L = sum over e of w_e (log(r_e / w_e) - log S_e).

Of d tied events, the l-th has l / d of their risks taken off S, and their mean weight. That is
Efron's rule, the default of R's `coxph`. With m_e for the mean of x under those risks, and h_i for
the events that are expected of row i,

    score = sum of w_e x_e - sum of h_i x_i,    information = sum of h_i x_i x_i' - w_e m_e m_e'.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pslib_jax.data.study.study import Study

LARGEST_LOG_RISK = 12.0  # beside its stratum's mean. Running sums would lose the smallest risks.


class Slopes(NamedTuple):
    """The log partial likelihood and its derivatives in the q shifts."""

    value: float
    score: np.ndarray  # (q,)
    information: np.ndarray  # (q, q)
    by_interval: np.ndarray  # (J, q), each one's part of the information's diagonal


class _RiskSets(NamedTuple):
    """An interval's E events, by stratum and then by time. A row is at risk at a run of them."""

    interval: int
    rows: np.ndarray
    first: np.ndarray  # of each row's run
    stop: np.ndarray
    cases: np.ndarray  # (E,), positions in `rows`
    tie: np.ndarray  # (E,), a number that tied events share
    gone: np.ndarray  # (E,), l / d


class _Sums(NamedTuple):
    value: float
    risks: np.ndarray  # (rows,), r
    weights: np.ndarray  # (E,), the mean w of each tie
    steps: np.ndarray  # (E,), those over S
    means: np.ndarray  # (E, q), m


class PartialLikelihood:
    """Of a study's times as recorded, for columns x (rows, q) and effects b (J, q).

    The columns and the offset should be centred in each stratum.
    """

    def __init__(
        self,
        study: Study,
        edges: np.ndarray,
        columns: np.ndarray,
        offset: np.ndarray,
        effects: np.ndarray,
    ) -> None:
        self._weights, self._offset = study.weights, offset
        self._columns, self._effects = columns, effects
        self._sets = list(_risk_sets(study, edges))

    def tiedness(self) -> float:
        """The mean square, over the events, of the share of the others at risk who tie with one.

        It is about the share of an effect that Efron's rule loses.
        """
        shares = [np.zeros(0)]
        for sets in self._sets:
            size = len(sets.cases) + 1
            entering = np.bincount(sets.first, minlength=size)
            leaving = np.bincount(sets.stop, minlength=size)
            others = (entering - leaving).cumsum()[:-1] - 1
            tied = np.bincount(sets.tie)[sets.tie] - 1
            shares.append(tied[others > 0] / others[others > 0])
        every = np.concatenate(shares)
        return float(every @ every / max(len(every), 1))

    def slopes(self, shift: np.ndarray) -> Slopes:
        value, score, by_interval = 0.0, np.zeros_like(shift), np.zeros_like(self._effects)
        expected, of_means = np.zeros(len(self._columns)), np.zeros((len(shift), len(shift)))
        for sets in self._sets:
            x = self._columns[sets.rows]
            sums = self._sums(sets, x, shift)
            own = sums.risks * _while_at_risk(sets, sums.steps[:, None])[:, 0]
            products = (sums.means.T * sums.weights) @ sums.means
            value += sums.value
            score += self._weights[sets.rows[sets.cases]] @ x[sets.cases] - own @ x
            expected[sets.rows] += own
            of_means += products
            by_interval[sets.interval] = np.einsum("i,iq,iq->q", own, x, x) - np.diag(products)
        information = (self._columns.T * expected) @ self._columns - of_means
        return Slopes(value, score, information, np.maximum(by_interval, 0))

    def row_scores(self, shift: np.ndarray) -> np.ndarray:
        """(rows, q): each row's part of the score, as a case and as a member of risk sets."""
        scores = np.zeros_like(self._columns)
        for sets in self._sets:
            x, cases = self._columns[sets.rows], sets.rows[sets.cases]
            sums = self._sums(sets, x, shift)
            steps, ties = sums.steps[:, None], np.bincount(sets.tie)[sets.tie, None]
            apart = x * _while_at_risk(sets, steps) - _while_at_risk(sets, steps * sums.means)
            scores[sets.rows] -= sums.risks[:, None] * apart
            centres = _over_tie(sets, sums.means) / ties
            scores[cases] += self._weights[cases, None] * (x[sets.cases] - centres)
        return scores

    def _sums(self, sets: _RiskSets, x: np.ndarray, shift: np.ndarray) -> _Sums:
        log_risks = self._offset[sets.rows] + x @ (self._effects[sets.interval] + shift)
        log_risks = log_risks.clip(-LARGEST_LOG_RISK, LARGEST_LOG_RISK)
        risks = self._weights[sets.rows] * np.exp(log_risks)
        terms, count = np.column_stack([risks, risks[:, None] * x]), len(sets.cases)
        changes = sum_by(sets.first, terms, count + 1) - sum_by(sets.stop, terms, count + 1)
        sums = changes.cumsum(axis=0)[:-1] - sets.gone[:, None] * _over_tie(sets, terms[sets.cases])
        totals = np.maximum(sums[:, 0], (1 - sets.gone) * risks[sets.cases])
        own = self._weights[sets.rows[sets.cases]]
        weights = (np.bincount(sets.tie, own) / np.bincount(sets.tie))[sets.tie]
        value = own @ log_risks[sets.cases] - weights @ np.log(totals)
        return _Sums(value, risks, weights, weights / totals, sums[:, 1:] / totals[:, None])


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, columns): the sums of the rows of `values` that share a code."""
    from scipy.sparse import csc_array

    size = len(codes)
    return csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(count, size)) @ values


def _over_tie(sets: _RiskSets, values: np.ndarray) -> np.ndarray:
    """For each event, the sum of `values` (E, columns) over its tie."""
    return sum_by(sets.tie, values, sets.tie[-1] + 1)[sets.tie]


def _while_at_risk(sets: _RiskSets, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of `values` (E, columns) over the events at which it is at risk."""
    running = np.pad(values.cumsum(axis=0), ((1, 0), (0, 0)))
    totals = running[sets.stop] - running[sets.first]
    totals[sets.cases] -= _over_tie(sets, sets.gone[:, None] * values)
    return totals


def _risk_sets(study: Study, edges: np.ndarray) -> Iterator[_RiskSets]:
    (entry, exit), has_weight = study.recorded, study.weights > 0
    # One whole number orders the moments by stratum and then by time.
    times, ranks = np.unique(np.concatenate([entry, exit]), return_inverse=True)
    enters, leaves = ranks.reshape(2, -1) + study.stratum.astype(np.int64) * len(times)
    cases = np.flatnonzero(study.event & has_weight & (exit > entry))
    cases = cases[np.argsort(leaves[cases], kind="stable")]
    first, stop = (np.searchsorted(leaves[cases], it, "right") for it in (enters, leaves))
    intervals = np.searchsorted(edges[1:-1], exit[cases])
    for interval in np.unique(intervals):
        is_own = intervals == interval
        own, before = cases[is_own], np.append(0, is_own.cumsum()).astype(np.int32)
        rows = np.flatnonzero(has_weight & (before[stop] > before[first]))
        _, starts, tie, sizes = np.unique_all(leaves[own])
        yield _RiskSets(
            interval=int(interval),
            rows=rows,
            first=before[first[rows]],
            stop=before[stop[rows]],
            cases=np.searchsorted(rows, own),
            tie=tie,
            gone=(np.arange(len(own)) - starts[tie]) / sizes[tie],
        )
