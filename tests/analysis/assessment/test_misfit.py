from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pslib_jax.analysis.assessment.misfit import misfit_findings
from tests.analysis.handmade import make_fit, widened

EDGES = np.array([0.0, 0.2, 6.0])
TRUE = np.array([[[1.0, 0.5], [-1.5, 0.5]]])


def spike(count, seed):
    """A hazard that falls twelvefold at time 0.2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)
    early, late = rng.exponential(np.exp(-TRUE[0, :, :1] - 0.5 * x))
    death = np.where(early < 0.2, early, 0.2 + late)
    return pd.DataFrame({"time": np.minimum(death, 6), "dead": death < 6, "x": x})


def findings(table, paths, **reading):
    return list(misfit_findings(make_fit(table, paths=paths, edges=EDGES, formula="x", **reading)))


@pytest.mark.parametrize("count", [300, 3000, 60_000])
def test_a_flat_hazard_is_told_from_a_spike(count):
    table = spike(count, 0)
    assert not findings(table, TRUE)
    (message,) = findings(table, np.array([[[-1.0, 0.5], [-1.0, 0.5]]]))
    assert "between times 0 and 0.1" in message or "between times 0 and 0.2" in message


@pytest.mark.filterwarnings("ignore:The weights")
def test_the_true_model_is_left_alone_with_entry_and_weights():
    for seed in range(40):
        rng, table = np.random.default_rng(seed), spike(400, seed)
        table = table.assign(start=rng.uniform(0, 0.5, 400), w=rng.exponential(30, 400))
        table = table.query("start < time")
        assert not findings(table, TRUE, entry_col="start", weights_col="w")
    assert findings(table, TRUE + np.diag([3, 0]), entry_col="start", weights_col="w")


def test_a_certain_but_slight_error_is_no_finding():
    assert not findings(spike(20_000, 1), TRUE + np.diag([0.22, 0]))
    assert findings(spike(20_000, 1), TRUE + np.diag([0.5, 0]))


def test_a_gross_error_that_touches_few_events_is_no_finding():
    paths, edges = TRUE[:, [0, 0, 1]], np.array([0.0, 0.01, 0.2, 6.0])
    paths[0, 0, 0] -= 1  # over the first 3% of the events
    assert not list(
        misfit_findings(make_fit(spike(20_000, 1), paths=paths, edges=edges, formula="x"))
    )


@pytest.mark.parametrize("variance", [None, 1.0])
def test_coarse_times_strata_and_frailties_are_allowed_for(variance):
    rng, count = np.random.default_rng(0), 4000
    site, pair = np.arange(count) % 2, np.arange(count) // 2
    frailty = rng.gamma(1.0, 1.0, count // 2)[pair] if variance else 1
    death = np.ceil(rng.exponential(np.exp(1 - 2 * site) / frailty))
    table = pd.DataFrame({"time": np.minimum(death, 6), "dead": death <= 6, "site": site})
    reading = {"strata": "site", "frailty": "pair" if variance else None, "formula": "1"}
    fit = make_fit(table.assign(pair=pair), paths=np.zeros((1, 2, 1)), edges=EDGES, **reading)
    fit = replace(widened(fit, variance), _strata=np.tile([-1.0, 1.0], (1, 2, 1)))
    assert not list(misfit_findings(fit))
    assert list(misfit_findings(replace(fit, _strata=np.zeros((1, 2, 2)) - 1)))


def quiet_tail(count=600):
    """The hazard is 1 up to time 1, and 0.01 from there to 20."""
    rng = np.random.default_rng(0)
    early = rng.exponential(1, count)
    death = np.where(early < 1, early, 1 + rng.exponential(100, count))
    return pd.DataFrame({"time": np.minimum(death, 20), "dead": death < 20})


def tail_findings(table, late_rates, **reading):
    paths = np.log([1.0, *late_rates]).reshape(1, 3, 1)
    fit = make_fit(table, paths=paths, edges=np.array([0, 1, 14, 20.0]), formula="1", **reading)
    return list(misfit_findings(fit))


def test_an_error_among_few_events_is_a_finding_if_it_moves_the_curve():
    table = quiet_tail()
    assert not tail_findings(table, [0.01, 0.01])
    (message,) = tail_findings(table, [0.01, 0.001])
    assert "events are sparse" in message


@pytest.mark.parametrize("scale", [0.01, 1, 1000])
def test_a_robust_fits_finding_is_free_of_the_weights_scale(scale):
    table = quiet_tail(2000)
    table["w"] = scale * np.random.default_rng(1).uniform(0.5, 1.5, len(table))
    assert not tail_findings(table, [0.01, 0.01], weights_col="w", robust=True)
    assert tail_findings(table, [0.01, 0.001], weights_col="w", robust=True)


def test_a_burst_in_one_cluster_is_no_finding():
    table = quiet_tail().assign(family=np.arange(600))
    burst = table.query("not dead").index[:22]
    table.loc[burst, ["time", "dead", "family"]] = 17.0, True, -1
    table.loc[burst, "time"] += np.linspace(0, 2, len(burst))
    assert tail_findings(table, [0.01, 0.01])
    assert not tail_findings(table, [0.01, 0.01], cluster_col="family")
