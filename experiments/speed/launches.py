"""What a default fit would ask of an accelerator, counted in its programs on any device."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import jax

from experiments.support import studies
from pslib_jax.inference.dense import gaussian, sites, target
from pslib_jax.smc.arrays import is_eager

PASSES = {
    gaussian: ["interval_moments"],
    sites: ["interval_moments", "row_moments", "group_gradients", "gradient_products"],
    target: ["added_hazard", "row_hazards", "hazard_gradient"],
}


def _steps(jaxpr: Any) -> int:
    """The trips of a program's loops. One whose count is not static would wait at each trip."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            raise AssertionError("a loop has no static trip count")
        inner = [getattr(it, "jaxpr", it) for it in equation.params.values()]
        inside = sum(_steps(it) for it in inner if hasattr(it, "eqns"))
        total += (
            equation.params.get("length", 0) * (1 + inside)
            if equation.primitive.name == "scan"
            else inside
        )
    return total


def count(study: studies.Study) -> dict[str, float]:
    """With an accelerator's tiles and precision. The host waits once for each program."""
    steps: list[int] = []

    def counted(function: Any) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            if not is_eager(args[0]):
                steps.append(_steps(jax.make_jaxpr(function.__wrapped__)(*args).jaxpr))
            return function(*args)

        return call

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(jax, "default_backend", lambda: "gpu"))
        for module, names in PASSES.items():
            for name in names:
                stack.enter_context(mock.patch.object(module, name, counted(getattr(module, name))))
        study.fit(devices=jax.devices()[:1])
    return {"host_waits": len(steps), "sequential_steps": sum(steps)}
