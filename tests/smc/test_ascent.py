import jax.numpy as jnp
import numpy as np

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


def test_steps_that_undo_each_other_within_the_slack_are_shortened_until_they_settle():
    def cycling(_, x):
        """A whole step lands farther away on the other side, and the objective cannot tell."""
        return Evaluation(np.zeros(()), -1.5 * x, x**2, x)

    found = ascend(
        cycling, None, np.ones(()), tolerance=1e-6, max_iterations=300, stage="", slack=2.0
    )
    assert found.converged
