"""Does the fitted hazard put the events where they happened?

Time is cut into cells, and every run of cells is searched for more or fewer events than the
posterior-mean hazard expects. That sees misfit inside an interval and across several. A run counts
if it holds much of the events, or if its events are sparse and yet it moves the survival curve.

Under an excess hazard the events are the `own_events`. They vary less than a Poisson count does, so
the search is then a cautious one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from pslib_jax.analysis.assessment.plug_in import completed, own_events, subsample
from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.outcomes.tallies import time_up_to
from pslib_jax.data.outcomes.weights import are_counts
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import exposure

NUM_CELLS = 40  # of equal events
BEYOND_CHANCE = 4.5  # standard deviations, for the worst of about 800 overlapping runs
SHARE_THAT_MATTERS = 0.05  # of all the events
RATIO_THAT_MATTERS = 1.2
NOISE = 1.5  # a clump of fewer than this many sqrt(events) is lost in the curve's own uncertainty

NUM_STRETCHES = 16  # of equal time, which add cells where events are sparse
SPARSE = 3.0  # a sparse run's share of the time, over its share of the events
SPARSE_BEYOND_CHANCE = 3.5  # there are far fewer such runs
SPARSE_RATIO_THAT_MATTERS = 1.5
RISK_THAT_MATTERS = 0.01  # an error in the chance of an event within the run

BEYOND_CLUSTERS = 3.0  # standard errors from the spread between clusters


class _Rows(NamedTuple):
    """The fitted rows, each event at one time, and their hazards."""

    study: Study
    exit: np.ndarray
    rates: np.ndarray  # (J, rows)
    edges: np.ndarray
    events: np.ndarray  # weighted


class _Runs(NamedTuple):
    """Every run of cells. Each array has an entry for each."""

    start: np.ndarray
    end: np.ndarray
    seen: np.ndarray  # events
    due: np.ndarray
    hazard: np.ndarray  # the fitted cumulative hazard of those at risk


def misfit_findings(fit: FitRecord) -> Iterator[str]:
    """A warning's text if, over some period, observed and expected events clearly disagree."""
    study = subsample(fit, len(fit.edges) + NUM_CELLS)
    counted = study.weights * study.event
    if not counted.any():
        return
    rates, exit = completed(fit, study)
    events = study.weights * own_events(study, rates, exit, fit.edges)
    rows, total = _Rows(study, exit, rates, fit.edges, events), events.sum()
    if (runs := _runs(rows, _cell_ends(study, exit, events))) is None:
        return
    seen, due = runs.seen, runs.due
    deviance = 2 * (xlogy(seen, seen / due) - seen + due) / _dispersion(study, counted)
    noun = "events" if study.expected is None else "excess deaths"

    of_large = deviance * _is_large_miss(runs, total)
    of_sparse = deviance * _is_sparse_miss(runs, total)
    if (worst := _worst(rows, runs, of_large, BEYOND_CHANCE)) is not None:
        yield (
            f"The model misses the data: {seen[worst] / total:.0%} of the {noun} lie between times "
            f"{runs.start[worst]:.4g} and {runs.end[worst]:.4g}, where it expects "
            f"{due[worst] / total:.0%}. Add cut points there with breakpoints, or let the baseline "
            "move more freely by leaving breakpoints, evolution and static at their defaults. "
            "plot_kaplan_meier() shows the gap."
        )
    elif (worst := _worst(rows, runs, of_sparse, SPARSE_BEYOND_CHANCE)) is not None:
        yield (
            f"The model misses the data between times {runs.start[worst]:.4g} and "
            f"{runs.end[worst]:.4g}, where {noun} are sparse: they number "
            f"{seen[worst] / due[worst]:.0%} of what it expects there. Add cut points there with "
            "breakpoints, and give evolution=Learned(order=2, widths=True). Or, if you set either, "
            "try their defaults, which allow for sparse events. plot_kaplan_meier() shows the gap."
        )


def _is_large_miss(runs: _Runs, total: float) -> np.ndarray:
    """Whether each run misses by much of the `total` events, and by much of its own."""
    excess, fewer = np.abs(runs.seen - runs.due), np.minimum(runs.seen, runs.due)
    is_much_of_all = excess > max(SHARE_THAT_MATTERS * total, NOISE * np.sqrt(total))
    return np.asarray(is_much_of_all & (excess > (RATIO_THAT_MATTERS - 1) * fewer))


def _is_sparse_miss(runs: _Runs, total: float) -> np.ndarray:
    """Whether each run is long and has few of the `total` events, yet its miss moves survival."""
    excess, fewer = np.abs(runs.seen - runs.due), np.minimum(runs.seen, runs.due)
    share_of_time = (runs.end - runs.start) / (runs.end.max() - runs.start.min())
    is_long = share_of_time * NUM_STRETCHES > 1
    is_sparse = share_of_time > SPARSE * fewer / total
    is_far_off = excess > (SPARSE_RATIO_THAT_MATTERS - 1) * fewer
    error_in_risk = np.abs(np.exp(-runs.hazard) - np.exp(-runs.hazard * runs.seen / runs.due))
    return np.asarray(is_long & is_sparse & is_far_off & (error_in_risk > RISK_THAT_MATTERS))


def _cell_ends(study: Study, exit: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The ends of follow-up and event times between them, so that no tie is parted.

    Those are the times that part the events equally, and the two around each equal step of time.
    """
    rows = np.flatnonzero(events)
    rows = rows[np.argsort(exit[rows])]
    times, totals, first = exit[rows], events[rows].cumsum(), study.entry.min()
    by_events = np.searchsorted(totals, totals[-1] * np.linspace(0, 1, NUM_CELLS + 1)[1:])
    by_time = np.searchsorted(times, np.linspace(first, exit.max(), NUM_STRETCHES + 1)[1:-1])
    cuts = times[np.concatenate([by_events, by_time - 1, by_time]).clip(0, len(times) - 1)]
    cuts = np.minimum(study.schema.clock.nearest_ends(cuts), exit.max())  # no cut inside a tick
    return np.unique([first, *cuts[cuts > first], exit.max()])


def _runs(rows: _Rows, times: np.ndarray) -> _Runs | None:
    """The runs of the cells between `times`, unless no event is expected at all."""
    study = rows.study
    cell = np.searchsorted(times[1:-1], rows.exit)
    observed = np.bincount(cell, rows.events, len(times) - 1)
    expected = _expected(rows, times)
    if not expected.sum() > 0:
        return None
    expected *= observed.sum() / expected.sum()  # a plug-in hazard is a little too low throughout
    left, entered = (time_up_to(it, study.weights, times) for it in (rows.exit, study.entry))
    at_risk = np.diff(left - entered) / np.diff(times)
    hazards = expected / np.maximum(at_risk, 1e-9 * at_risk.max())
    start, end = np.triu_indices(len(times), 1)

    def over_runs(of_cells: np.ndarray) -> np.ndarray:
        totals = np.append(0, of_cells.cumsum())
        return np.asarray(totals[end] - totals[start])

    due = np.maximum(over_runs(expected), 1e-9)
    return _Runs(times[start], times[end], over_runs(observed), due, over_runs(hazards))


def _expected(rows: _Rows, times: np.ndarray) -> np.ndarray:
    """The events expected in each cell."""
    study, edges = rows.study, rows.edges
    grid = np.union1d(edges[edges < times[-1]], times)
    interval = np.searchsorted(edges[1:-1], grid[:-1], side="right")
    steps = np.zeros(len(interval))
    for block in split(len(study), len(grid)):
        spent = exposure(study.entry[block], rows.exit[block], grid)
        steps += (spent * rows.rates[interval, block]) @ study.weights[block]
    return np.diff(np.append(0, steps.cumsum())[np.searchsorted(grid, times)])


def _dispersion(study: Study, events: np.ndarray) -> float:
    """Whole weights count people, and a robust fit's count independent events. Others add noise."""
    if study.schema.robust or are_counts(events, robust=False):
        return 1.0
    return max(1.0, float(events @ events / events.sum()))


def _worst(rows: _Rows, runs: _Runs, deviance: np.ndarray, limit: float) -> int | None:
    """The run of the largest deviance, if that is beyond `limit` standard deviations."""
    worst, study = int(np.argmax(deviance)), rows.study
    if deviance[worst] <= limit**2:
        return None
    return (
        worst
        if are_counts(study.weights, study.schema.robust) or _is_widespread(rows, runs, worst)
        else None
    )


def _is_widespread(rows: _Rows, runs: _Runs, run: int) -> bool:
    """Whether a run's misfit is more than that of a few clusters, or of a few heavy weights."""
    study, start, end = rows.study, runs.start[run], runs.end[run]
    is_first = start == runs.start.min()
    is_inside = ((rows.exit > start) | is_first) & (rows.exit <= end)
    spent = exposure(study.entry.clip(start, end), rows.exit.clip(start, end), rows.edges)
    seen = np.bincount(study.cluster, rows.events * is_inside)
    due = np.bincount(study.cluster, study.weights * (spent * rows.rates).sum(axis=0))
    residuals = seen - due * seen.sum() / max(due.sum(), 1e-300)
    return bool(abs(runs.seen[run] - runs.due[run]) > BEYOND_CLUSTERS * np.linalg.norm(residuals))
