import jax
import numpy as np
from scipy import special, stats

from pslib_jax.smc.backward import sample_backward, trace_ancestors


def test_lineages_follow_each_steps_own_ancestors():
    ancestors = np.array([[0, 1, 2], [2, 0, 0], [1, 1, 0]])
    lineages = trace_ancestors(ancestors, np.array([0, 2]))
    assert lineages.tolist() == [[0, 2], [1, 0], [0, 2]]


def test_parents_come_from_the_backward_kernel_or_stay_where_it_is_singular():
    particles = np.array([[-1.0, 0, 1.5], [0.4, 2, -2], [0, 1, 2]], np.float32)[..., None]
    log_weights = np.log([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7], [0.3, 0.3, 0.4]], dtype=np.float32)
    ancestors, size = np.array([[0, 1, 2], [2, 1, 1], [1, 0, 2]], np.int32), 4000
    indices = sample_backward(
        jax.random.key(0),
        *map(jax.numpy.asarray, (particles, log_weights, ancestors, np.ones(size, np.int32))),
        kernel_means=jax.numpy.roll(0.8 * particles, 1, axis=0),
        whiteners=jax.numpy.full((3, 1, 1), 1.25),
        movable=jax.numpy.array([True, True, False]),
        num_steps=60,
    )
    assert (indices[1] == 0).all()
    kernel = stats.norm(0.8 * particles[0, :, 0], 1 / 1.25).logpdf(particles[1, 0, 0])
    expected = size * special.softmax(np.float64(log_weights[0] + kernel))
    assert stats.chisquare(np.bincount(indices[0], minlength=3), expected).pvalue > 1e-4
