import arviz
import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.analysis.reporting import inference_data
from tests.analysis.handmade import EDGES, log_likelihood, make_fit, make_table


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


def test_a_log_likelihood_beyond_the_limit_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(inference_data, "MAX_LOG_LIKELIHOOD_BYTES", 1000)
    with pytest.raises(ps.DataError, match="log_likelihood=False"):
        make_fit().to_arviz()
    assert not hasattr(make_fit().to_arviz(log_likelihood=False), "log_likelihood")
