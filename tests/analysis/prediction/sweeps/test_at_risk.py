import numpy as np
import pytest

from pslib_jax.analysis.prediction.sweeps import at_risk
from pslib_jax.analysis.reporting.figures.kaplan_meier import expected_survival
from tests.analysis.large import large_fit, large_table


@pytest.mark.parametrize("reading", [{"weights_col": "w"}, {"entry_col": "start"}])
def test_a_sample_gives_the_band_of_the_expected_curve(reading, monkeypatch):
    table = large_table(10_000)
    table["start"] = np.where(table.index % 50, 0.4 * table["time"], 0)  # few are at risk early
    fit = large_fit(table.drop(columns=[] if "entry_col" in reading else "start"), **reading)
    study, frailties = fit._study, np.tile([[0.5], [2.0]], len(fit.paths))
    arguments = fit, study, study.exit, frailties, np.arange(len(study)) % 2
    full = expected_survival(*arguments)[1][1:]
    monkeypatch.setattr(at_risk, "LEAST_ROWS", 0)
    found = expected_survival(*arguments)[1][1:]

    error = full.std(axis=1) / len(fit.paths) ** 0.5
    assert (np.abs((found - full).mean(axis=1)) < error).all()
    assert 1e-3 * error[-1] < (found - full)[-1].std() < 2.67 * error[-1]  # that of an end
    assert (np.abs(found.std(axis=1) - full.std(axis=1)) < error).all()
