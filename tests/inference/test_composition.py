import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS

from pslib_jax.inference import gaussian_evidence
from pslib_jax.model import log_likelihood, random_walk_prior, risk_sets
from tests.exact import assert_agrees, quadrature, small_data, small_prior


def test_the_likelihood_is_a_factor_in_a_numpyro_model():
    def model(data):
        steps = numpyro.sample("steps", dist.MultivariateNormal(jnp.zeros(2), small_prior().cov))
        path = numpyro.deterministic("path", small_prior().mean + steps.cumsum(axis=0))
        numpyro.factor("survival", log_likelihood(data, path))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0), small_data())
    batches = mcmc.get_samples()["path"].reshape(30, 200, 3, 2)
    assert_agrees(batches.mean(axis=1), quadrature().mean, 0.05)


def test_a_network_trained_through_the_evidence_finds_a_u_shaped_risk():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (600, 1))
    truth = np.abs(x[:, 0])
    time = rng.exponential(np.exp(1 - 1.5 * truth))
    prior = random_walk_prior(jnp.zeros(2), 4.0, 0.01, 3)

    def feature(weights):
        return jnp.tanh(x * weights[0] + weights[1]) @ weights[2]

    def loss(weights):
        design = jnp.column_stack([jnp.ones(600), feature(weights)])
        data = risk_sets(design, np.minimum(time, 2), time < 2, np.array([0, 0.2, 0.7, 2]))
        return -gaussian_evidence(data, prior)

    optimizer = optax.adam(0.05)

    def step(state, _):
        value, gradient = jax.value_and_grad(loss)(state[0])
        update, memory = optimizer.update(gradient, state[1])
        return (optax.apply_updates(state[0], update), memory), value

    start = jnp.asarray(rng.normal(0, 0.5, (3, 8)))
    (weights, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=200)
    assert losses[-1] < losses[0]
    assert abs(np.corrcoef(feature(weights), truth)[0, 1]) > 0.95
