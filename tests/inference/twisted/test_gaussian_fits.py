import jax
import numpy as np
import pytest
from scipy import linalg, optimize

from pslib_jax.inference import discount_prior, gaussian_evidence, gaussian_fit, learn_prior
from pslib_jax.model import Prior, random_walk_prior
from tests.exact import expand, quadrature, small_data, small_prior, small_rows

pytestmark = pytest.mark.usefixtures("float64")


def best_gaussian(design, exposure, events, mean, cov):
    """Maximise the evidence lower bound over a dense mean and Cholesky factor, with SciPy."""
    size, count = len(mean), exposure.shape[1]
    precision, lower = np.linalg.inv(cov), np.tril_indices(size)
    spread = np.kron(np.eye(count), design)

    def unpack(x):
        root = np.zeros((size, size))
        root[lower] = x[size:]
        return x[:size], root @ root.T

    def loss(x):
        m, v = unpack(x)
        rates = np.exp(spread @ m + (spread @ v * spread).sum(axis=1) / 2)
        fit = events.T.ravel() @ spread @ m - exposure.T.ravel() @ rates
        gap = (m - mean) @ precision @ (m - mean) + np.trace(precision @ v) - size
        return (gap - np.linalg.slogdet(precision @ v)[1]) / 2 - fit

    result = optimize.minimize(loss, np.append(mean, 0.3 * np.eye(size)[lower]))
    return *unpack(result.x), -result.fun


def test_the_fit_is_the_best_gaussian_and_bounds_the_evidence():
    rows, walk = small_rows(), np.kron(np.tri(3), np.eye(2))
    joint = walk @ linalg.block_diag(*small_prior().cov) @ walk.T
    mean, cov, bound = best_gaussian(
        rows["design"], *expand(rows), np.tile(small_prior().mean, 3), joint
    )
    fit = gaussian_fit(small_data(), small_prior(), tolerance=1e-10)
    assert fit.converged
    np.testing.assert_allclose(fit.mean.ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(fit.cov, np.einsum("jpjq->jpq", cov.reshape(3, 2, 3, 2)), atol=1e-4)
    np.testing.assert_allclose(fit.log_evidence, bound, atol=1e-6)
    assert bound < quadrature().log_evidence


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_fit_settles_under_separation_in_any_unit_of_time(unit):
    rows = small_rows()
    rows["design"][:, 1] = ~rows["event"]
    data = small_data(rows)
    scaled = data.rows._replace(
        first_exposure=unit * data.rows.first_exposure, last_exposure=unit * data.rows.last_exposure
    )
    data = data._replace(rows=scaled, widths=unit * data.widths)
    fit = gaussian_fit(data, random_walk_prior(np.zeros(2), 100.0, 0.1, 3), tolerance=1e-4)
    assert fit.converged and fit.mean[:, 1].max() < -3


def test_discounting_inflates_each_filtered_covariance():
    rows, (mean, cov) = small_rows(), (small_prior().mean, small_prior().cov[0])
    exposure, events = expand(rows)
    discounts = np.array([0.4, 0.0, 1.5])
    priors = jax.vmap(lambda phi: discount_prior(small_data(), mean, cov, phi))(discounts)
    np.testing.assert_allclose(priors.cov[0, 0], cov)
    for j in range(2):
        mean, cov, _ = best_gaussian(rows["design"], exposure[:, [j]], events[:, [j]], mean, cov)
        np.testing.assert_allclose(priors.cov[0, j + 1], 1.5 * cov, atol=0.02 * cov.max())
        cov = cov / 0.4
    assert np.isnan(priors.cov[1:, 1]).all()


def test_evidence_gradients_match_finite_differences():
    rows, rng = small_rows(), np.random.default_rng(0)

    def evidence(design, mean, root):
        return gaussian_evidence(
            small_data({**rows, "design": design}), Prior(mean, root @ root.mT)
        )

    point = [rows["design"], small_prior().mean, np.linalg.cholesky(small_prior().cov)]
    evaluate = jax.jit(jax.value_and_grad(evidence, (0, 1, 2)))
    for index, gradient in enumerate(evaluate(*point)[1]):
        direction = rng.normal(size=gradient.shape)
        up, down = (
            evaluate(*point[:index], point[index] + step * direction, *point[index + 1 :])[0]
            for step in (1e-4, -1e-4)
        )
        # The fit stops within sqrt(1e-7) sds of the optimum, and the gradient inherits that.
        np.testing.assert_allclose((gradient * direction).sum(), (up - down) / 2e-4, atol=3e-3)


def test_the_evidence_says_whether_its_fit_settled_also_under_grad():
    def evidence(scale):
        prior = Prior(small_prior().mean, scale * small_prior().cov)
        return gaussian_evidence(small_data(), prior, return_converged=True)

    scales = np.array([1, 1 + 1e-4, 1 - 1e-4, -1])
    (bounds, settled), slopes = jax.vmap(jax.value_and_grad(evidence, has_aux=True))(scales)
    assert settled.tolist() == [True, True, True, False]
    np.testing.assert_allclose(slopes[0], (bounds[1] - bounds[2]) / 2e-4, atol=3e-3)
    assert evidence(1.0)[1] and not evidence(-1.0)[1]
    np.testing.assert_allclose(evidence(1.0)[0], bounds[0])


def test_learned_variances_maximise_the_penalised_evidence():
    data, scale = small_data(), np.array([1.0, 0.3])

    def loss(log_sd):
        sd = np.exp(log_sd)
        prior = random_walk_prior(small_prior().mean, small_prior().cov[0], sd**2, 3)
        bound = gaussian_fit(data, prior, tolerance=1e-10).log_evidence
        return -float(bound) - (log_sd - np.log1p((sd / scale) ** 2)).sum()

    best = optimize.minimize(loss, np.log(scale), method="Nelder-Mead")
    learned = learn_prior(data, small_prior().mean, small_prior().cov[0], scale)
    assert learned.gaussian.converged
    assert loss(np.log(learned.step_sd)) < best.fun + 1e-3
    held = learn_prior(data, small_prior().mean, small_prior().cov[0], np.array([1.0, 0]))
    assert held.gaussian.converged and not held.prior.cov[1:, 1].any()


def test_discounting_beside_a_static_effect_inflates_the_conditional_variance():
    rows, (mean, cov) = small_rows(), (small_prior().mean, np.array([[1, 0.85], [0.85, 0.8]]))
    exposure, events = expand(rows)
    prior = discount_prior(small_data(), mean, cov, 0.4, varying=np.array([True, False]))
    _, cov, _ = best_gaussian(rows["design"], exposure[:, :1], events[:, :1], mean, cov)
    expected = np.diag([1.5 / np.linalg.inv(cov)[0, 0], 0])
    np.testing.assert_allclose(prior.cov[1], expected, rtol=0.02)
