"""Each cluster's score: the gradient of its rows' weighted log likelihood in the coefficients.

Row i has the *residual* r_ij in interval j: its event there, less the hazard that it met there. Its
score in that interval's coefficients is w_i r_ij x_i. An event in a span of cumulative hazard H
gives H / (exp(H) - 1), shared out as H is. Under an excess hazard a death gives the
slope of model/excess.py. With a frailty, these are averaged over its posterior.

Fitted residuals are too small, and for a cluster with a coefficient of its own they sum to 0. So
the scores are taken at several draws from the posterior, not at its mean. Were the model right, the
mean of s s' over the draws would then have just the expectation that it has at the truth.

Many clusters are merged at random, with random signs, into `MOST_SETS` sets. That leaves the
expectation of the sum of s s' as it is, and errs by about 1% in a standard error.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csc_array, csr_array

from pslib_jax._errors import holding
from pslib_jax.analysis.robust.responses import Response, Vectors
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.terms.excess import is_held_as_span, span_law
from pslib_jax.analysis.terms.kinds import columns_of
from pslib_jax.data.blocks import in_blocks
from pslib_jax.model.curves.intervals import exposure, interval_of, to_rates
from pslib_jax.model.follow_up import FollowUp, SpanHazards
from pslib_jax.model.frailty import integrate_frailty

MOST_SETS = 4096
# Pairs of draws: enough that so many scores are averaged, unless that visits too many cells.
_WANTED_SCORES, _MOST_CELLS, _MOST_PAIRS = 8192, 1e6, 32
# Where a stratum has so few clusters, its own variance rests on the draws, so it needs more.
_FEW_CLUSTERS_A_STRATUM, _LEAST_PAIRS_IF_FEW = 10, 8
_MERGING_SEED = 0  # fixed, so that fits of the same clusters merge them alike

_all_clusters: ContextVar[pd.Index | None] = ContextVar("all_clusters", default=None)


def among_clusters(labels: pd.Index) -> AbstractContextManager[None]:
    """For fits of parts of one table, such as its transitions, whose clusters are these.

    A cluster then has one multiplier in all of them, so their draws have the joint covariance.
    """
    return holding(_all_clusters, labels)


class Scores(NamedTuple):
    """Of M sets of clusters, at one draw."""

    path: np.ndarray  # (M, J x P)
    groups: csr_array  # (M, G x R)

    def summed(self, multipliers: np.ndarray) -> Vectors:
        """The sums over the sets, under K sets of multipliers (M, K)."""
        return Vectors(self.path.T @ multipliers, self.groups.T @ multipliers)

    def along(self, directions: Vectors) -> np.ndarray:
        """(M, K): each set's score along each direction."""
        return np.asarray(self.path @ directions.path + self.groups @ directions.groups)


class _Rows(NamedTuple):
    """Some rows under one draw, at a frailty of 1."""

    columns: np.ndarray  # (P, n)
    survived: np.ndarray  # (J, n), the hazard from entry to `lower`
    spanned: np.ndarray  # (S,), the positions of those whose event is held as a span
    in_spans: np.ndarray  # (J, S), the hazard there


class _Frailties(NamedTuple):
    """For every row of the study, means over the posterior of its group's frailty u."""

    mean: np.ndarray  # of u
    span_score: np.ndarray  # of the law's `score`(u H), if the row has a span


class ClusterScores:
    """The scores at each of `num_draws` plausible draws, a pass over the rows for each."""

    def __init__(
        self, problem: PosedProblem, response: Response, generator: np.random.Generator
    ) -> None:
        study = problem.study
        cluster, count = study.cluster, len(study.clusters)
        if (labels := _all_clusters.get()) is not None:
            cluster, count = labels.get_indexer(study.clusters)[cluster], len(labels)
        self._problem, self.num_sets = problem, min(count, MOST_SETS)
        self._sets, self._weights = cluster, study.weights
        if count > MOST_SETS:
            merging = np.random.default_rng(_MERGING_SEED)
            self._sets = (merging.permutation(count) % MOST_SETS)[cluster]
            self._weights = study.weights * merging.choice([-1.0, 1.0], count)[cluster]
        self._as_span = is_held_as_span(study)
        self._order = np.argsort(self._sets, kind="stable")

        cells, strata = len(study) * problem.num_intervals, len(study.schema.strata)
        pairs = int(min(_WANTED_SCORES / self.num_sets, _MOST_CELLS / cells, _MOST_PAIRS))
        is_few = strata > 1 and len(study.clusters) < _FEW_CLUSTERS_A_STRATUM * strata
        self.num_draws = 2 * max(pairs, _LEAST_PAIRS_IF_FEW if is_few else 1)
        self._plausible = response.plausible(generator, self.num_draws)

    def __iter__(self) -> Iterator[Scores]:
        return map(self._at_draw, range(self.num_draws))

    def _at_draw(self, draw: int) -> Scores:
        problem, (draws, profiles, _) = self._problem, self._plausible
        study, count, size = problem.study, problem.num_intervals, profiles.shape[1]
        frailties = self._frailties(draw)
        in_path = np.zeros((self.num_sets, len(draws.path)))
        in_profiles = np.empty((len(study), size))

        def add(block: slice) -> tuple[int, np.ndarray]:
            """A block's first set may have begun in another, so it is returned, to add later."""
            rows = self._order[block]
            own, sets = self._rows(rows, draw), self._sets[rows]
            residuals = (self._residuals(rows, own, frailties) * self._weights[rows]).T
            in_profiles[rows] = residuals @ profiles
            # A sparse (sets x intervals, rows) matrix of residuals sums the columns by set.
            places = (sets - sets[0])[:, None] * count + np.arange(count)
            entries = residuals.ravel(), places.ravel(), np.arange(len(rows) + 1) * count
            by_set = csc_array(entries, shape=(places[-1, -1] + 1, len(rows))) @ own.columns.T
            by_set = by_set.reshape(-1, in_path.shape[1])
            in_path[sets[0] + 1 : sets[-1] + 1] = by_set[1:]
            return sets[0], by_set[0].copy()

        for first, scores in in_blocks(add, len(study), count):
            in_path[first] += scores
        unknowns = study.stratum[:, None] * size + np.arange(size)
        places = np.repeat(self._sets, size), unknowns.ravel()
        shape = self.num_sets, len(draws.groups)
        in_groups = coo_array((in_profiles.ravel(), places), shape=shape)
        return Scores(in_path, in_groups.tocsr())

    def _rows(self, rows: np.ndarray, draw: int) -> _Rows:
        problem, (draws, profiles, _) = self._problem, self._plausible
        study, edges = problem.study, problem.edges
        scaled = replace(study.at(rows), design=problem.scaling.design(study.design, rows))
        by_kind = columns_of(problem.terms, scaled)
        columns = np.asarray(by_kind.as_matrix(problem.joint_width), float)
        log_rates = draws.path[:, draw].reshape(len(profiles), -1) @ columns + study.offset[rows]
        if len(draws.groups):
            of_groups = draws.groups[:, draw].reshape(-1, profiles.shape[1])
            log_rates += profiles @ of_groups[study.stratum[rows]].T
        rates, lower, exit = to_rates(log_rates), study.lower[rows], study.exit[rows]
        spanned = np.flatnonzero(self._as_span[rows])
        in_spans = exposure(lower[spanned], exit[spanned], edges)
        instants = np.flatnonzero(lower[spanned] == exit[spanned])
        in_spans[interval_of(exit[spanned[instants]], edges), instants] = 1
        in_spans *= rates[:, spanned]
        return _Rows(columns, exposure(study.entry[rows], lower, edges) * rates, spanned, in_spans)

    def _residuals(self, rows: np.ndarray, own: _Rows, frailties: _Frailties | None) -> np.ndarray:
        """(J, n)."""
        study, hazards = self._problem.study, own.in_spans.sum(axis=0)
        if frailties is None:
            residuals, of_spans = -own.survived, span_law(study, rows[own.spanned]).score(hazards)
        else:
            residuals = -own.survived * frailties.mean[rows]
            of_spans = frailties.span_score[rows[own.spanned]]
        residuals[:, own.spanned] += own.in_spans * (of_spans / np.where(hazards > 0, hazards, 1))
        exact = np.flatnonzero(study.event[rows] & ~self._as_span[rows])
        residuals[interval_of(study.exit[rows[exact]], self._problem.edges), exact] += 1
        return residuals

    def _frailties(self, draw: int) -> _Frailties | None:
        """A group's frailty depends on all its rows, so it takes a pass of its own."""
        study, variance = self._problem.study, self._plausible.frailty_variance
        if variance is None:
            return None

        def hazards(block: slice) -> tuple[np.ndarray, np.ndarray]:
            own = self._rows(np.arange(block.start, block.stop), draw)
            return own.survived.sum(axis=0), own.in_spans.sum(axis=0)

        parts = in_blocks(hazards, len(study), self._problem.num_intervals)
        survived, in_spans = (np.concatenate(it) for it in zip(*parts, strict=True))
        spanned, group = self._as_span, study.group
        law = span_law(study, spanned)
        events, survived = (
            np.bincount(group, study.weights * it, len(study.groups))[:, None]
            for it in (study.event & ~spanned, survived)
        )
        spans = SpanHazards(in_spans[:, None], study.weights[spanned, None], group[spanned], law)
        follow_up = FollowUp(events, survived, spans if spanned.any() else None)
        _, nodes, masses = integrate_frailty(follow_up, np.array([variance]))
        nodes, masses = nodes[..., 0], np.broadcast_to(masses, nodes.shape)[..., 0]
        span_scores = np.zeros(len(study))
        for node, mass in zip(nodes, masses, strict=True):
            span_scores[spanned] += mass[spans.units] * law.score(node[spans.units] * in_spans)
        return _Frailties((masses * nodes).sum(axis=0)[group], span_scores)
