"""A study's independent units, which are subjects or groups, taken to the model block by block."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from pslib_jax._errors import DataError
from pslib_jax.analysis.imputation.tables import each_table
from pslib_jax.analysis.prediction import blocks
from pslib_jax.analysis.prediction.groups.effects import find_new_groups, total_sd
from pslib_jax.analysis.prediction.predictor import (
    ALL,
    MOST_TERMS,
    at_mean,
    frailty_precision,
    log_hazard,
    path_width,
)
from pslib_jax.analysis.prediction.rates import BATCH_ELEMENTS, Batch, Rates
from pslib_jax.analysis.prediction.tight.groups import ROWS_A_COLUMN, group_totals
from pslib_jax.analysis.prediction.tight.moments import LEAST_DRAWS, Moments
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.excess import is_held_as_span, span_law
from pslib_jax.data.study.groupings import NEW, lies_within
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.curves.mixture import MASSES, NODES
from pslib_jax.model.follow_up import (
    FollowUp,
    RowTerms,
    SpanHazards,
    Spells,
    row_terms,
)
from pslib_jax.model.frailty import Gamma, integrate_frailty
from pslib_jax.model.unit_likelihood import log_likelihood_by_unit
from pslib_jax.smc.arrays import Array

SPAN_ELEMENTS = 2**20  # a group's spans are all held at once, so a large one takes fewer draws
RATE_ELEMENTS = 2**21  # with fewer, each read of all the paths serves too few rows
QUADRATURE_ELEMENTS = 256  # about what the frailty integral holds for each group and draw
LEAST_SHORTCUT_WORK = 2e7  # rows x intervals x draws; less is done row by row in double precision
LONGEST_SINGLE = 1e6  # a row that lasts longer, in lengths of the partition, could overflow
MOST_BATCHES = 16  # in a block, unless one unit fills more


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


class FittedUnits(Units):
    """The units of a study under a fit's draws. A block of them is an array of their positions.

    Large work is done in single precision. With `approximate_groups`, the sums over a large group's
    rows come from `group_totals`, whose error is below the Monte Carlo error but above rounding.
    """

    def __init__(self, fit: FitRecord, study: Study, approximate_groups: bool = True) -> None:
        super().__init__(study)
        self.fit, self._as_span = fit, is_held_as_span(study)
        self._order = np.argsort(self.of_row, kind="stable")
        self._sizes = np.bincount(self.of_row, minlength=len(self.labels))
        self._firsts = self._sizes.cumsum() - self._sizes
        is_large = len(fit.paths) > 1 and len(study) * fit.paths[..., 0].size > LEAST_SHORTCUT_WORK
        self._scored, self._new_loadings = _with_new_groups(fit, study, self.of_row)
        self._rates = Rates(fit, self._scored, ALL, unit=fit.edges[-1]) if is_large else None
        width = path_width(fit)
        pays = is_large and len(fit.paths) >= LEAST_DRAWS and width <= MOST_TERMS
        is_wanted = approximate_groups and pays and bool(len(study.groups))
        self._is_approximated = (self._sizes > ROWS_A_COLUMN * width) & is_wanted
        self._moments = Moments(fit, self._scored) if self._is_approximated.any() else None

    def each(
        self, work: Callable[[np.ndarray], Array], label: str, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply `work` to blocks of all the units, or of some, and join the results in order."""
        among = np.arange(len(self.labels)) if among is None else among
        order, rows_a_block = np.arange(len(among)), blocks.BLOCK_ELEMENTS // len(self.fit.paths)
        if self._rates is not None:
            # Neighbours need the same intervals. Units of many rows need larger blocks for that.
            ends = np.maximum.reduceat(self.study.exit[self._order], self._firsts)
            order = np.argsort(ends[among], kind="stable")
            rows_a_batch = BATCH_ELEMENTS // len(self.fit.paths)
            rows_a_block = rows_a_batch * min(round(self._sizes.mean()), MOST_BATCHES)
        sizes = self._sizes[among[order]]
        numbers = (sizes.cumsum() - sizes) // max(1, rows_a_block)
        parts = np.split(among[order], np.flatnonzero(np.diff(numbers)) + 1)
        results = blocks.map_with_progress(work, parts, label)
        joined = np.empty((len(among), *results[0].shape[1:]))
        stop = len(among)
        while results:  # from the last, so that each is freed as it is placed
            result = results.pop()
            joined[order[stop - len(result) : stop]] = result
            stop -= len(result)
        return joined

    def log_likelihood(self, block: np.ndarray) -> np.ndarray:
        """(units, draws), with any frailty, and the effects of any new groups, integrated out."""
        parts = []
        for draws in self._draws(block):
            at_events, follow_up = self._follow_up(block, draws)
            variance = _variance(self.fit, draws)
            if self._new_loadings is None or not self._new_loadings[block].any():
                parts.append(at_events + log_likelihood_by_unit(follow_up, variance))
            else:
                sd = total_sd(self.fit, self._new_loadings[block], draws)
                parts.append(at_events + _over_new_groups(follow_up, variance, sd))
        return np.hstack(parts)

    def frailty(self, block: np.ndarray) -> Gamma:
        """(units, draws) the law of each group's frailty, given its follow-up.

        With spans it is the gamma law that has the posterior's mean and variance.
        """
        laws = []
        for draws in self._draws(block):
            variance = _variance(self.fit, draws)
            assert variance is not None
            laws.append(integrate_frailty(self._follow_up(block, draws)[1], variance).as_gamma())
        return Gamma(*np.concatenate(laws, axis=-1))

    def _rows(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block's rows in the order of their exits, and each one's place in the block."""
        sizes = self._sizes[block]
        places = np.repeat(np.arange(len(block)), sizes)
        skipped = self._firsts[block] - (sizes.cumsum() - sizes)
        rows = self._order[np.arange(len(places)) + skipped[places]]
        order = np.argsort(self.study.exit[rows], kind="stable")
        return rows[order], places[order]

    def _draws(self, block: np.ndarray) -> list[slice]:
        rows, _ = self._rows(block)
        held = int(self._as_span[rows].sum())
        if held and frailty_precision(self.fit) is not None:
            held += QUADRATURE_ELEMENTS * len(block)
        return blocks.split(len(self.fit.paths), held, SPAN_ELEMENTS)

    def _follow_up(self, block: np.ndarray, draws: slice) -> tuple[np.ndarray, FollowUp]:
        """(units, draws) the summed log hazards at the exact events, and the `FollowUp`."""
        study, (rows, units) = self.study, self._rows(block)
        shares, spanned = self._shares[rows], self._as_span[rows]
        exact = shares * (study.event[rows] & ~spanned)
        at_events, survived = np.zeros((2, len(block), draws.stop - draws.start))
        span_hazards = []
        is_left = np.ones(len(rows), bool)
        for place in np.flatnonzero(self._is_approximated[block]):
            own = np.flatnonzero((units == place) & ~spanned)
            if self._moments is not None and len(own):
                spells, weights = _spells(study, rows[own]), (shares[own], exact[own])
                is_included, at_events[place], survived[place] = group_totals(
                    self._moments, rows[own], spells, *weights, self.fit.edges, draws
                )
                is_left[own] = ~is_included
        left = np.flatnonzero(is_left)
        for part, terms in self._terms(rows[left], draws):
            own = left[part]
            _add_to_units(at_events, units[own], exact[own], terms.log_hazard_at_exit)
            _add_to_units(survived, units[own], shares[own], terms.survived)
            span_hazards.append(_held_hazards(terms, study, rows[own], spanned[own]))
        events = np.bincount(units, exact, len(block))[:, None]
        if not spanned.any():
            return at_events, FollowUp(events, survived, None)
        hazards = np.concatenate(span_hazards, dtype=float)
        spans = SpanHazards(
            hazards, shares[spanned, None], units[spanned], span_law(study, rows[spanned])
        )
        return at_events, FollowUp(events, survived, spans)

    def _terms(self, rows: np.ndarray, draws: slice) -> Iterator[tuple[slice, RowTerms]]:
        """Those of one part of the rows after another."""
        fit, study, num_draws = self.fit, self._scored, draws.stop - draws.start
        is_short = study.exit[rows].max(initial=0) <= LONGEST_SINGLE * fit.edges[-1]
        if self._rates is not None and is_short and self._rates.suits_single(rows).all():
            for part in blocks.split(len(rows), num_draws, BATCH_ELEMENTS):
                batch = Batch(rows[part], np.float32)
                yield part, self._rates.row_terms(_spells(study, batch.rows), batch, draws)
        else:
            for part in blocks.split(len(rows), len(fit.mean) * num_draws, RATE_ELEMENTS):
                yield part, terms_of_rows(fit, study, rows[part], draws)


class PooledUnits(FittedUnits):
    """The fitted groups of a pooled fit. Each draw's frailties come from its own table."""

    def __init__(self, fit: FitRecord, approximate_groups: bool) -> None:
        super().__init__(fit, fit._study, approximate_groups=False)
        assert fit._imputations is not None
        self._tables = [FittedUnits(it, it._study, approximate_groups) for it in each_table(fit)]
        self._places = np.argsort(np.argsort(fit._imputations.of_draw, kind="stable"))

    def frailty(self, block: np.ndarray) -> Gamma:
        by_table = np.concatenate([units.frailty(block) for units in self._tables], axis=-1)
        return Gamma(*by_table[..., self._places])


def _with_new_groups(
    fit: FitRecord, study: Study, of_row: np.ndarray
) -> tuple[Study, np.ndarray | None]:
    """The study with its new groups marked, and each unit's loadings (units, effects) on those.

    The integral needs them to be one factor on all of a unit's hazards. A unit whose rows differ in
    them keeps its stand-ins, or the draws of a group that had no rows, and has loadings of 0.
    """
    new = find_new_groups(fit, study)
    if new is None:
        return study, None
    for place, grouping in enumerate(study.schema.random.groupings):
        is_shared = not len(study.groups) or lies_within(
            fit._study.group, fit._study.members[:, place]
        )
        if not is_shared and (study.members[:, place] == NEW).any():
            raise DataError(
                f"A group of the frailty is scored as a whole, and cannot hold new groups of "
                f"random({grouping.name}). Write the frailty as random({study.schema.frailty}), or "
                "use cross_validate."
            )
    own = np.column_stack([new.loadings, np.where(new.rows.members < 0, study.members, 0)])
    firsts = np.unique(of_row, return_index=True)[1]
    is_alike = np.bincount(of_row, (own != own[firsts][of_row]).any(axis=1)) == 0
    members = np.where(is_alike[of_row, None], new.rows.members, study.members)
    return replace(study, members=members), new.loadings[firsts] * is_alike[:, None]


def _over_new_groups(
    follow_up: FollowUp, variance: np.ndarray | None, sd: np.ndarray
) -> np.ndarray:
    """`log_likelihood_by_unit`, averaged over a factor exp(sd z) on each unit's hazards."""
    total, spans = np.full(sd.shape, -np.inf), follow_up.spans
    for node, mass in zip(NODES, MASSES, strict=True):
        factor = np.exp(sd * node)
        own = spans and spans._replace(hazards=spans.hazards * factor[spans.units])
        scaled = follow_up._replace(survived=follow_up.survived * factor, spans=own)
        at_node = follow_up.events * sd * node + log_likelihood_by_unit(scaled, variance)
        total = np.logaddexp(total, np.log(mass) + at_node)
    return total


def row_frailties(fit: FitRecord, study: Study) -> np.ndarray:
    """(rows,) the mean frailty of each row's group, under a record with one draw."""
    if frailty_precision(fit) is None:
        return np.ones(len(study))
    units = FittedUnits(fit, study)
    return units.each(lambda it: units.frailty(it).mean[:, 0], "frailties")[units.of_row]


def expected_events(fit: FitRecord, study: Study) -> np.ndarray:
    """(rows,) the cumulative hazard at the posterior mean, with any fitted frailty.

    An event in a span is averaged over the span. Under an excess hazard, the chance that a death
    was one of the population's is added.
    """
    mean = at_mean(fit)
    frailty, as_span = row_frailties(mean, study), is_held_as_span(study)

    def of_rows(block: slice) -> Array:
        rows = np.arange(block.start, block.stop)
        terms, spans = terms_of_rows(mean, study, rows), as_span[rows]
        total = terms.survived[:, 0] * frailty[rows]
        within = _held_hazards(terms, study, rows, spans)[:, 0] * frailty[rows][spans]
        total[spans] += 1 - span_law(study, rows[spans]).score(within)
        return total

    parts = blocks.split(len(study), len(fit.mean))
    return np.concatenate(blocks.map_with_progress(of_rows, parts, "residuals"))


def _held_hazards(terms: RowTerms, study: Study, rows: np.ndarray, as_span: np.ndarray) -> Array:
    """(S, draws) for the rows that are held as spans. An instant has the hazard at its exit."""
    has_length = (study.lower[rows] < study.exit[rows])[as_span]
    if has_length.all():
        return terms.span_hazards
    hazards = np.exp(terms.log_hazard_at_exit[as_span], dtype=float)
    hazards[has_length] = terms.span_hazards
    return hazards


def _spells(study: Study, rows: np.ndarray) -> Spells:
    return Spells(study.entry[rows], study.lower[rows], study.exit[rows])


def terms_of_rows(fit: FitRecord, study: Study, rows: np.ndarray, draws: slice = ALL) -> RowTerms:
    """The model's `row_terms`, from only those intervals in which the rows are at risk."""
    spells = _spells(study, rows)
    last = interval_of(spells.exit, fit.edges)
    first = min(np.searchsorted(fit.edges[1:-1], spells.entry.min()), last.min())
    stop = last.max() + 1
    log_rates = log_hazard(fit, study.at(rows), slice(first, stop), draws)
    return row_terms(log_rates, fit.edges[first : stop + 1], spells, spells.lower < spells.exit)


def _variance(fit: FitRecord, draws: slice) -> np.ndarray | None:
    precision = frailty_precision(fit)
    return None if precision is None else 1 / precision[draws]


def _add_to_units(
    totals: np.ndarray, units: np.ndarray, weights: np.ndarray, values: Array
) -> None:
    """Add each row of `values`, times its weight, to the total of its unit."""
    entries = weights, units, np.arange(len(units) + 1)
    totals += csc_array(entries, shape=(len(totals), len(units))) @ values
