import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from pslib_jax.model.follow_up import FollowUp, SpanHazards, span_score
from pslib_jax.model.frailty import frailty_variance, integrate_frailty
from pslib_jax.model.unit_likelihood import log_likelihood_by_unit

VARIANCES = np.array([1e-4, 0.05, 0.5, 2.0, 6.0])
SPAN_COUNTS = np.array([0, 1, 0, 1, 2, 5, 40, 300])
EVENTS = np.array([0, 0, 3.5, 2, 0, 1, 0, 100])


def study(dtype=np.float64, spans=True):
    """Units small and large. Their spans are shuffled, and the last three are padding."""
    rng, draws = np.random.default_rng(0), len(VARIANCES)
    size = 1 + SPAN_COUNTS + EVENTS
    survived = size[:, None] * rng.lognormal(-0.5, 0.7, (len(size), draws))
    units = np.append(rng.permutation(np.repeat(np.arange(len(size)), SPAN_COUNTS)), [0, 0, 4])
    hazards = rng.lognormal(-1, 1, (len(units), draws))
    weights = rng.choice([0.5, 1, 2], (len(units), 1))
    hazards[-3:], weights[-3:] = 0, 0
    within = SpanHazards(hazards.astype(dtype), weights.astype(dtype), units) if spans else None
    return FollowUp(EVENTS[:, None].astype(dtype), survived.astype(dtype), within)


def by_quad(follow_up, unit, draw):
    """The log likelihood, and the frailty's mean and variance, by adaptive quadrature in log u."""
    k, spans = 1 / VARIANCES[draw], follow_up.spans
    shape, rate = k + follow_up.events[unit, 0], k + follow_up.survived[unit, draw]
    hazards = weights = np.zeros(0)
    if spans is not None:
        own = (spans.units == unit) & (spans.weights[:, 0] > 0)
        hazards, weights = spans.hazards[own, draw], spans.weights[own, 0]

    def log_density(x):
        return shape * x - rate * np.exp(x) + weights @ np.log(-np.expm1(-np.exp(x) * hazards))

    mode = optimize.minimize_scalar(lambda x: -log_density(x), bounds=(-20, 5)).x
    peak, cuts = log_density(mode), mode + np.array([-30, -5, -1, -0.1, 0, 0.1, 1])

    def integral(f):
        def integrand(x):
            return f(np.exp(x)) * np.exp(log_density(x) - peak)

        return integrate.quad(integrand, -300, 8, points=cuts, epsabs=0, epsrel=1e-10)[0]

    mass = integral(lambda u: 1)
    mean = integral(lambda u: u) / mass
    log_likelihood = peak + np.log(mass) + k * np.log(k) - special.gammaln(k)
    return log_likelihood, mean, integral(lambda u: (u - mean) ** 2) / mass


@pytest.mark.parametrize("spans", [False, True])
def test_the_integral_and_the_posterior_are_those_of_adaptive_quadrature(spans, precision):
    exact = study(spans=spans)
    expected = np.array([by_quad(exact, *at) for at in np.ndindex(exact.survived.shape)]).T
    log_likelihood, mean, variance = expected.reshape(3, *exact.survived.shape)
    # The moments are hardest for one span of weight 0.5 under a variance of 6.
    tolerance, for_mean = (1e-7, 1e-5) if precision == "float64" else (2e-4, 2e-3)
    inputs = study(precision, spans), VARIANCES.astype(precision)
    with jax.numpy_dtype_promotion("strict"):
        eager, traced = integrate_frailty(*inputs), jax.jit(integrate_frailty)(*inputs)
    assert all(isinstance(it, np.ndarray) for it in eager)
    for posterior in eager, traced:
        assert all(it.dtype == precision for it in posterior)
        law = posterior.as_gamma()
        np.testing.assert_allclose(
            posterior.log_likelihood, log_likelihood, atol=tolerance, rtol=tolerance / 100
        )
        np.testing.assert_allclose(posterior.masses.sum(axis=0), 1, rtol=tolerance)
        np.testing.assert_allclose(law.mean, mean, rtol=for_mean)
        np.testing.assert_allclose(law.mean / law.rate, variance, rtol=10 * for_mean)
    np.testing.assert_array_equal(log_likelihood_by_unit(*inputs), eager.log_likelihood)


@pytest.mark.parametrize("variance", [1e-6, 0.3, 10.0])
@pytest.mark.parametrize("span", [1e-6, 1.0, 300.0])
@pytest.mark.parametrize("survived", [0.0, 50.0])
def test_one_extreme_span_has_its_closed_form(variance, span, survived):
    k, one = 1 / variance, np.ones((1, 1))
    follow_up = FollowUp(0 * one, survived * one, SpanHazards(span * one, one, np.zeros(1, int)))
    exact = -k * np.log1p(survived / k) + np.log(-np.expm1(-k * np.log1p(span / (k + survived))))
    result = log_likelihood_by_unit(follow_up, np.array([variance]))
    assert result.item() == pytest.approx(exact, abs=1e-4)


def test_spans_that_were_sure_to_hold_an_event_add_nothing():
    spans = SpanHazards(np.float32([[1e4], [1e6], [1e8]]), np.ones((3, 1)), np.zeros(3, int))
    follow_up = FollowUp(np.full((1, 1), 2), np.ones((1, 1), np.float32), spans)
    exact = np.log(stats.expon.expect(lambda u: u**2 * np.exp(-u)))
    assert log_likelihood_by_unit(follow_up, np.ones(1)).item() == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("variance", [None, 0 * VARIANCES])
def test_without_a_frailty_each_span_gives_its_probability(variance):
    follow_up = study()
    expected = -follow_up.survived
    for hazard, weight, unit in zip(*(it[:-3] for it in follow_up.spans[:3]), strict=True):
        expected[unit] += weight * stats.expon.logcdf(hazard)
    np.testing.assert_allclose(log_likelihood_by_unit(follow_up, variance), expected, rtol=1e-7)


def total(follow_up, survived, hazards, variance):
    spans = follow_up.spans and follow_up.spans._replace(hazards=hazards)
    return log_likelihood_by_unit(FollowUp(follow_up.events, survived, spans), variance).sum()


gradient = jax.jit(jax.grad(total, argnums=(1, 2, 3)))


@pytest.mark.parametrize(("spans", "frailty"), [(True, True), (True, False), (False, True)])
def test_the_gradient_matches_finite_differences(spans, frailty, precision):
    rng, step = np.random.default_rng(1), 1e-5
    point = study().survived, study().spans.hazards, VARIANCES if frailty else None
    slopes = gradient(study(precision, spans), *jax.tree.map(jnp.asarray, point))
    for index in range(3 if frailty else 2):
        change = point[index] * rng.normal(size=point[index].shape)
        high, low = (
            total(study(spans=spans), *point[:index], point[index] + it, *point[index + 1 :])
            for it in (step * change, -step * change)
        )
        assert np.sum(np.asarray(slopes[index]) * change) == pytest.approx(
            (high - low) / (2 * step), abs=1e-6 if precision == "float64" else 3e-3
        )


def wild(count, dtype):
    """Units of 1 to 20 spans and no exact event, whose hazards range over 60 powers of ten."""
    rng, units = np.random.default_rng(0), np.repeat(np.arange(4), [1, 2, 5, 20])
    size = rng.uniform(0, 30, count)
    survived, hazards, variance = (
        np.exp(size * rng.normal(size=(rows, count))).clip(1e-30, 1e30).astype(dtype)
        for rows in (4, len(units), 1)
    )
    spans = SpanHazards(hazards, np.ones((len(units), 1), dtype), units)
    return FollowUp(np.zeros((4, 1), dtype), survived, spans), variance[0].clip(0, 30)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wild_draw_gets_no_likelihood_above_that_of_surviving(dtype):
    follow_up, variance = wild(10_000, dtype)
    with np.errstate(over="ignore"):
        values = log_likelihood_by_unit(follow_up, variance)
    k = 1 / np.maximum(variance.astype(float), 1e-10)
    bound = -k * np.log1p(follow_up.survived / k)
    assert np.isfinite(values).all()
    assert (values < 0.05 + bound * (1 - 1e-5)).all()


@pytest.mark.parametrize("frailty", [False, True])
def test_a_wild_draw_has_a_finite_gradient(frailty, precision):
    follow_up, variance = wild(2000, precision)
    hazards = follow_up.spans.hazards
    hazards[:, :2] = [0, np.inf]
    slopes = gradient(follow_up, follow_up.survived, hazards, variance if frailty else None)
    assert all(np.isfinite(it).all() for it in jax.tree.leaves(slopes))


def test_the_score_of_a_span_holds_from_no_hazard_to_an_infinite_one(precision):
    hazards = np.array([0, 1e-30, 1e-4, 0.0099, 0.0101, 1, 50, 1e30, np.inf])
    values, slopes = jax.vmap(jax.value_and_grad(span_score))(jnp.asarray(hazards))
    rtol = 1e-14 if precision == "float64" else 1e-6
    np.testing.assert_allclose(values, 1 / special.exprel(hazards), rtol=rtol)
    expected = (1 / special.exprel(hazards + 1e-5) - 1 / special.exprel(hazards - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes, expected, atol=1e-4)


def test_the_prior_sd_of_the_frailty_is_exponential():
    scores = np.linspace(-3, 3, 7)
    sd = np.sqrt(frailty_variance(scores))
    np.testing.assert_allclose(stats.expon.cdf(sd), stats.norm.cdf(scores))
