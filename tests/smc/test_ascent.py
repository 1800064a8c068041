import jax.numpy as jnp

from pslib_jax.smc.ascent import Evaluation, ascend


def overshooting(_, x):
    """The top is at 0, and a full step lands five times as far away on the other side."""
    return Evaluation(-(x**2), -5 * x, x**2, x)


def climb(steps):
    start = jnp.ones(())
    return ascend(overshooting, None, start, tolerance=1e-6, max_iterations=steps, stage="")


def test_a_step_downhill_is_refused_and_running_out_of_steps_is_not_convergence():
    early, late = climb(2), climb(100)
    assert early.position == 1 and not early.converged
    assert late.converged and abs(late.position) < 1e-3
