"""The problems of several completed tables, in one set of coordinates.

Default priors are stated in the sampler's coordinates, so the tables then share their prior too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pslib_jax.analysis.sampling.problem import PosedProblem, pose
from pslib_jax.analysis.sampling.scaling import choose_scaling, column_moments


def posed_alike(problems: Sequence[PosedProblem]) -> list[PosedProblem]:
    """The problems on the first one's cut points, with the centres and scales of all the rows."""
    first = problems[0]
    if len(problems) == 1:
        return [first]
    problems = [pose(problem.study, first.edges, first.varying) for problem in problems]
    design = np.concatenate([problem.study.design[problem.rows] for problem in problems])
    entry, exit, event, weights = (
        np.concatenate([problem.columns[name] for problem in problems])
        for name in ("entry", "time", "event", "weights")
    )
    moments = column_moments(
        design, np.arange(len(design)), weights * (exit - entry), weights * event
    )
    scaling = choose_scaling(moments, first.study.schema.names, first.varying)
    crude_rate = float(np.mean([problem.crude_rate for problem in problems]))
    return [replace(problem, scaling=scaling, crude_rate=crude_rate) for problem in problems]
