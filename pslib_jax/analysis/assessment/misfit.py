"""Does the fitted hazard put the events where they happened?

Time is cut into cells of equal events, and every run of cells is searched for more or fewer events
than the posterior-mean hazard expects. That sees misfit inside an interval and across several.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlogy

from pslib_jax.analysis.assessment.pointwise import exposure
from pslib_jax.analysis.prediction.hazards import to_rates
from pslib_jax.analysis.prediction.predictor import mean_log_hazard
from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.data.study.study import Study

NUM_CELLS = 40
BEYOND_CHANCE = 4.5  # standard deviations, for the worst of about 800 overlapping runs
SHARE_THAT_MATTERS = 0.05  # of all the events
RATIO_THAT_MATTERS = 1.2
NOISE = 1.5  # a clump of fewer than this many sqrt(events) is lost in the curve's own uncertainty
ENOUGH_ROWS, ENOUGH_EVENTS, MOST_ELEMENTS = 20_000, 2000, 5e6
MANY_GROUPS = 200


def misfit_findings(fit: FitRecord) -> Iterator[str]:
    """A warning's text if, over some period, observed and expected events clearly disagree."""
    rng = np.random.default_rng(0)
    study = _subsample(fit, rng)
    events = study.weights * study.event
    if not events.any():
        return
    rates, exit = _completed(fit, study, rng)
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


def _subsample(fit: FitRecord, rng: np.random.Generator) -> Study:
    """Of a large study, enough whole subjects or groups to see any misfit that matters."""
    study = fit._study
    share = max(ENOUGH_ROWS / len(study), ENOUGH_EVENTS / max(study.event.sum(), 1))
    share = min(share, MOST_ELEMENTS / (len(study) * (len(fit.edges) + NUM_CELLS)))
    if share >= 1:
        return study
    unit = study.group if len(study.groups) > MANY_GROUPS else study.subject
    return study.take(np.flatnonzero((rng.random(unit.max() + 1) < share)[unit]))


def _completed(
    fit: FitRecord, study: Study, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(J, rows) hazards with the fitted frailties, and exits with a draw inside each span."""
    base = rates = to_rates(mean_log_hazard(fit, study))
    spans = np.flatnonzero(study.lower < study.exit)
    exit = study.exit.copy()
    variance = fit._hyperparameters.get(FRAILTY_VARIANCE)
    for _ in range(3 if variance is not None and len(spans) else 1):
        room = exposure(study.lower[spans], study.exit[spans], fit.edges)
        steps = room * rates[:, spans]
        target = -np.log1p(rng.random(len(spans)) * np.expm1(-steps.sum(axis=0)))
        left = target - steps.cumsum(axis=0) + steps
        exit[spans] = study.lower[spans] + np.clip(left / rates[:, spans], 0, room).sum(axis=0)
        if variance is not None:
            hazard = (exposure(study.entry, exit, fit.edges) * base).sum(axis=0)
            seen, due = (np.bincount(study.group, study.weights * v) for v in (study.event, hazard))
            typical = np.median(variance)
            rates = base * ((1 + typical * seen) / (1 + typical * due))[study.group]
    return rates, exit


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
    steps = (exposure(study.entry, exit, grid) * rates[interval]) @ study.weights
    return np.append(0, steps.cumsum())[np.searchsorted(grid, times)]


def _dispersion(events: np.ndarray) -> float:
    """Whole weights count people. Others were not observed that often, so they add noise."""
    return 1.0 if (events % 1 == 0).all() else max(1.0, float(events @ events / events.sum()))
