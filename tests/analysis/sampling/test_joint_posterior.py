"""Fits against NUTS on an independently written density, with variances and frailties sampled."""

import numpy as np
import pytest
from scipy import stats

from experiments.support import joint_nuts
from tests.references import kept
from tests.references.cases import JOINT

RUNS = 16
TRIMMED = 1 / 8  # of the runs at each end: one far draw with a large weight inflates a run's sd


@pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("name", JOINT)
def test_every_mean_and_sd_is_that_of_nuts(name):
    fits = [JOINT[name].fit(seed=seed) for seed in range(RUNS)]
    runs = [joint_nuts.draws_of(fit) for fit in fits]
    for quantity in runs[0]:
        nuts = kept.reference(name, fits[0], quantity)
        draws = np.array([run[quantity] for run in runs])
        typical_sd = stats.trim_mean(draws.std(axis=1), TRIMMED)
        assert (np.abs(typical_sd - nuts.sd) < 0.1 * nuts.sd).all(), quantity
        # A variance's sd hangs on draws too rare for a few runs to know its error.
        second = "sd" if quantity in ("paths", "curves", "strata") else "median"
        for statistic in ("mean", second):
            ours = kept.STATISTICS[statistic](draws, axis=1)
            error = np.hypot(stats.sem(ours), getattr(nuts, f"{statistic}_error"))
            distance = np.abs(ours.mean(axis=0) - getattr(nuts, statistic))
            bound = stats.t(kept.NUM_BATCHES - 1).isf(1e-4 / len(error)) * error
            if statistic != "sd":  # whose own cap is above
                bound = np.minimum(bound, 0.1 * nuts.sd)
            assert (distance < bound).all(), (quantity, statistic)
