import arviz
import numpy as np
import pytest
from xarray.testing import assert_allclose

import pslib_jax as ps
from pslib_jax.analysis.prediction.predictor import thinned
from pslib_jax.analysis.reporting import inference_data
from tests.analysis.handmade import EDGES, log_likelihood, make_fit, make_table, widened


def test_dimensions_are_named_and_the_log_likelihood_matches_quadrature():
    table = make_table(8).set_axis(list("abcdefgh"))
    fit = make_fit(table, draws=12)
    data = fit.to_arviz()
    beta, pointwise = data.posterior["beta"], data.log_likelihood["survival"]
    assert beta.dims == ("chain", "draw", "interval", "term")
    np.testing.assert_array_equal(beta.sel(chain=0, term="z", interval=2), fit.paths[:, 1, 2])
    np.testing.assert_array_equal(data.constant_data["end"], EDGES[1:])
    assert pointwise.dims == ("chain", "draw", "subject")
    assert list(pointwise["subject"].values) == list(table.index)
    np.testing.assert_allclose(pointwise[0].T, log_likelihood(fit, table), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_arrives_at_the_same_scores():
    fit = make_fit(draws=200)
    data = fit.to_arviz()
    loo = arviz.loo(data, reff=1.0)
    if hasattr(arviz, "waic"):  # ArviZ 1 has none
        assert fit.waic() == pytest.approx(arviz.waic(data, scale="deviance").elpd_waic)
        lppd = loo.elpd_loo + loo.p_loo
    else:
        lppd = loo.elpd + loo.p
    assert fit.log_predictive_density().sum() == pytest.approx(lppd)
    assert len(arviz.summary(data, kind="stats")) == fit.mean.size


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("distinct", [3, 60, 400], ids=["collapsed", "resampled", "plain"])
@pytest.mark.parametrize("frailty", [None, "family"])
def test_loo_is_that_of_arviz(frailty, distinct):
    table = make_table(40).assign(w=np.arange(40) % 4, family=np.arange(40) // 5)
    fit = widened(make_fit(table, draws=400, weights_col="w", frailty=frailty), frailty and 0.5)
    fit = thinned(fit, lambda draws: draws[np.arange(400) % distinct])
    found, expected = fit.loo(), arviz.loo(fit.to_arviz(), pointwise=True, reff=1.0)
    assert str(found) == str(expected)
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-8)
    for name in ("loo_i", "elpd_i"):  # before ArviZ 1, and since
        if hasattr(expected, name):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


def test_loo_warns_of_a_high_pareto_k():
    with pytest.warns(UserWarning, match="Pareto"):
        make_fit(paths=4 * make_fit(draws=400).paths).loo()


def test_a_log_likelihood_beyond_the_limit_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(inference_data, "MAX_LOG_LIKELIHOOD_BYTES", 1000)
    with pytest.raises(ps.DataError, match="log_likelihood=False"):
        make_fit().to_arviz()
    assert not hasattr(make_fit().to_arviz(log_likelihood=False), "log_likelihood")
