from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

from pslib_jax.cli import output
from tests.analysis.handmade import make_fit


def test_the_panels_of_all_causes_share_one_time_scale(tmp_path):
    fit = make_fit()
    even = np.linspace(0, 1, len(fit.edges))
    late, early = (replace(fit, edges=fit.edges[-1] * even**power) for power in (1, 6))
    assert [it.plot()[0].get_xscale() for it in (late, early)] == ["linear", "function"]
    figure = output._effects({1: late, 2: early}, 0.95, tmp_path).figure
    assert {panel.get_xscale() for panel in figure.axes} == {"function"}
    plt.close("all")
