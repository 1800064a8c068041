"""Does the fitted hazard put the events where they happened?

Time is cut into cells of equal events, and every run of cells is searched for more or fewer events
than the posterior-mean hazard expects. That sees misfit inside an interval and across several.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlogy

from pslib_jax.analysis.assessment.plug_in import completed, subsample
from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import exposure

NUM_CELLS = 40
BEYOND_CHANCE = 4.5  # standard deviations, for the worst of about 800 overlapping runs
SHARE_THAT_MATTERS = 0.05  # of all the events
RATIO_THAT_MATTERS = 1.2
NOISE = 1.5  # a clump of fewer than this many sqrt(events) is lost in the curve's own uncertainty


def misfit_findings(fit: FitRecord) -> Iterator[str]:
    """A warning's text if, over some period, observed and expected events clearly disagree."""
    study = subsample(fit, len(fit.edges) + NUM_CELLS)
    events = study.weights * study.event
    if not events.any():
        return
    rates, exit = completed(fit, study)
    times = _cell_ends(study, exit, events)
    cell = np.searchsorted(times[1:-1], exit)
    observed = np.append(0, np.bincount(cell, events, len(times) - 1).cumsum())
    expected = _expected(fit.edges, study, rates, exit, times)
    if not expected[-1] > 0:
        return
    expected *= observed[-1] / expected[-1]  # a plug-in hazard is a little too low throughout

    start, end = np.triu_indices(len(times), 1)
    seen, due = observed[end] - observed[start], np.maximum(expected[end] - expected[start], 1e-9)
    excess = np.abs(seen - due)
    deviance = 2 * (xlogy(seen, seen / due) - seen + due) / _dispersion(events)
    deviance *= excess > max(SHARE_THAT_MATTERS * observed[-1], NOISE * np.sqrt(observed[-1]))
    deviance *= excess > (RATIO_THAT_MATTERS - 1) * np.minimum(seen, due)
    worst = np.argmax(deviance)
    if deviance[worst] > BEYOND_CHANCE**2:
        yield (
            f"The model misses the data: {seen[worst] / observed[-1]:.0%} of the events lie "
            f"between times {times[start[worst]]:.4g} and {times[end[worst]]:.4g}, where it "
            f"expects {due[worst] / observed[-1]:.0%}. Add cut points there with breakpoints, or "
            "let the baseline move more freely by leaving evolution and static at their defaults. "
            "plot_kaplan_meier() shows the gap."
        )


def _cell_ends(study: Study, exit: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The ends of follow-up and event times between them, so that no tie is parted."""
    rows = np.flatnonzero(events)
    rows = rows[np.argsort(exit[rows])]
    totals = events[rows].cumsum()
    cuts = exit[rows[np.searchsorted(totals, totals[-1] * np.linspace(0, 1, NUM_CELLS + 1)[1:])]]
    first = study.entry.min()
    return np.unique([first, *cuts[cuts > first], exit.max()])


def _expected(
    edges: np.ndarray, study: Study, rates: np.ndarray, exit: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The events expected by each time."""
    grid = np.union1d(edges[edges < times[-1]], times)
    interval = np.searchsorted(edges[1:-1], grid[:-1], side="right")
    steps = np.zeros(len(interval))
    for rows in split(len(study), len(grid)):
        spent = exposure(study.entry[rows], exit[rows], grid)
        steps += (spent * rates[interval, rows]) @ study.weights[rows]
    return np.append(0, steps.cumsum())[np.searchsorted(grid, times)]


def _dispersion(events: np.ndarray) -> float:
    """Whole weights count people. Others were not observed that often, so they add noise."""
    return 1.0 if (events % 1 == 0).all() else max(1.0, float(events @ events / events.sum()))
