"""The fitted rows under the posterior-mean hazard, for checks that need no draws."""

from dataclasses import replace

import numpy as np

from pslib_jax.analysis.prediction.predictor import at_mean, log_hazard
from pslib_jax.analysis.prediction.units import row_frailties
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of
from pslib_jax.model.curves.intervals import exposure, interval_of, to_rates

ENOUGH_ROWS, ENOUGH_EVENTS, MOST_ELEMENTS = 20_000, 2000, 5e6
MANY_GROUPS = 200


def subsample(fit: FitRecord, num_cells: int) -> Study:
    """Of a large study, enough whole subjects or groups to show how events spread over time.

    The rows are ready for `completed`, which gives each a single time.
    """
    study = fit._study
    share = max(ENOUGH_ROWS / len(study), ENOUGH_EVENTS / max(study.event.sum(), 1))
    share = min(share, MOST_ELEMENTS / (len(study) * num_cells))
    if share >= 1:
        return _with_copies_apart(study)
    unit = study.group if len(study.groups) > MANY_GROUPS else study.subject
    chance = np.random.default_rng(0).random(unit.max() + 1)
    chosen = np.flatnonzero((chance <= max(share, chance.min()))[unit])
    return _with_copies_apart(study.take(chosen))


def _with_copies_apart(study: Study) -> Study:
    """The study with each event in a span as several rows, if it has a frequency weight.

    Its copies did not all happen at one time in that span. Their weights stay whole.
    """
    copies = np.floor(copies_of(study)) * (study.lower < study.exit)
    if copies.max() <= 1:
        return study
    pieces = np.maximum(np.ceil(copies * min(ENOUGH_ROWS / copies.sum(), 1)), 1).astype(int)
    rows = np.repeat(np.arange(len(study)), pieces)
    place = np.arange(len(rows)) - (pieces.cumsum() - pieces)[rows]
    start, stop = (np.floor(copies[rows] * it / pieces[rows]) for it in (place, place + 1))
    weights = np.where(place + 1 == pieces[rows], study.weights[rows], stop) - start
    return replace(study.take(rows), weights=weights)


def completed(fit: FitRecord, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """(J, rows) hazards with the fitted frailties, and exits with a draw inside each span."""
    mean = at_mean(fit)
    rates = to_rates(log_hazard(mean, study))[..., 0]
    rates *= row_frailties(mean, study)
    spans, exit = np.flatnonzero(study.lower < study.exit), study.exit.copy()
    room = exposure(study.lower[spans], exit[spans], fit.edges)
    whole = rates[:, spans] + (0 if study.expected is None else study.expected[spans])
    chance = -np.expm1(-(room * whole).sum(axis=0))
    target = -np.log1p(-np.random.default_rng(1).random(len(spans)) * chance)
    exit[spans] = study.lower[spans] + time_to_reach(target, room, whole)
    return rates, exit


def own_events(study: Study, rates: np.ndarray, exit: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(rows,) the events that are due to the model's hazard, from what `completed` gives.

    Under an excess hazard h, a death counts as h / (h* + h). Deaths come at the rate h* + h, so
    these add up at the rate h. That needs the population's rate h* only at the deaths.
    """
    if study.expected is None:
        return study.event
    at_exit = rates[interval_of(exit, edges), np.arange(len(study))]
    return np.asarray(study.event * at_exit / (at_exit + study.expected))


def time_to_reach(target: np.ndarray, room: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How much of each row's (J, rows) exposure passes until its hazard sums to `target`."""
    steps = room * rates
    return np.clip((target - steps.cumsum(axis=0) + steps) / rates, 0, room).sum(axis=0)
