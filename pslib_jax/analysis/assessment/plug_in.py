"""The fitted rows under the posterior-mean hazard, for checks that need no draws."""

import numpy as np

from pslib_jax.analysis.prediction.predictor import at_mean, log_hazard
from pslib_jax.analysis.prediction.units import row_frailties
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.intervals import exposure, to_rates

ENOUGH_ROWS, ENOUGH_EVENTS, MOST_ELEMENTS = 20_000, 2000, 5e6
MANY_GROUPS = 200


def subsample(fit: FitRecord, num_cells: int) -> Study:
    """Of a large study, enough whole subjects or groups to show how events spread over time."""
    study = fit._study
    share = max(ENOUGH_ROWS / len(study), ENOUGH_EVENTS / max(study.event.sum(), 1))
    share = min(share, MOST_ELEMENTS / (len(study) * num_cells))
    if share >= 1:
        return study
    unit = study.group if len(study.groups) > MANY_GROUPS else study.subject
    chance = np.random.default_rng(0).random(unit.max() + 1)
    return study.take(np.flatnonzero((chance <= max(share, chance.min()))[unit]))


def completed(fit: FitRecord, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """(J, rows) hazards with the fitted frailties, and exits with a draw inside each span."""
    mean = at_mean(fit)
    rates = to_rates(log_hazard(mean, study))[..., 0]
    rates *= row_frailties(mean, study)
    spans, exit = np.flatnonzero(study.lower < study.exit), study.exit.copy()
    room = exposure(study.lower[spans], exit[spans], fit.edges)
    chance = -np.expm1(-(room * rates[:, spans]).sum(axis=0))
    target = -np.log1p(-np.random.default_rng(1).random(len(spans)) * chance)
    exit[spans] = study.lower[spans] + time_to_reach(target, room, rates[:, spans])
    return rates, exit


def time_to_reach(target: np.ndarray, room: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How much of each row's (J, rows) exposure passes until its hazard sums to `target`."""
    steps = room * rates
    return np.clip((target - steps.cumsum(axis=0) + steps) / rates, 0, room).sum(axis=0)
