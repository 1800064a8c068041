"""What a default fit would ask of an accelerator, counted in its programs on any device."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any
from unittest import mock

import jax

from experiments.support import studies
from pslib_jax.smc.arrays import compiled_unless_numpy, to_host
from pslib_jax.smc.loops import compiled

# All the functions that one decorator returns share their code.
_CODE_OF_STAGES = [
    decorator()(lambda: 0).__code__ for decorator in (compiled, compiled_unless_numpy)
]


@dataclass
class Log:
    """What a fit did. The host waits for a result that it reads, and for each Newton step."""

    stages: set[str] = field(default_factory=set)
    stages_on_host: set[str] = field(default_factory=set)
    host_waits: int = 0
    sequential_steps: int = 0
    largest_read_on_the_way: int = 0  # numbers in one array, before the posterior is made
    is_busy: bool = False
    is_inside_stage: bool = False


def _steps(jaxpr: Any, newton_steps: int) -> int:
    """The trips of a program's loops. Only Newton's may have a count that is not static."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [getattr(it, "jaxpr", it) for it in equation.params.values()]
        inside = sum(_steps(it, newton_steps) for it in inner if hasattr(it, "eqns"))
        name = equation.primitive.name
        is_branch = name == "cond" and not equation.params.get("branches_platforms")
        if is_branch or (name == "while" and not newton_steps):
            raise AssertionError(f"a {name} would wait for the host")
        trips = {"scan": equation.params.get("length"), "while": newton_steps}.get(name)
        total += inside if trips is None else trips * (1 + inside)
    return total


def _functions() -> Iterator[tuple[ModuleType, str, FunctionType]]:
    """Each name by which a module of the package knows a function."""
    import_module("pslib_jax.analysis.fitting")
    for module in [it for name, it in sys.modules.items() if name.startswith("pslib_jax.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, FunctionType):
                yield module, name, value


@contextmanager
def on_accelerator() -> Iterator[Log]:
    """Give the fits in the block an accelerator's tiles, precision and loops, and log them.

    A stage is a compiled function that the host calls.
    """
    log = Log()

    def run(name: str, stage: Callable[[], Any]) -> Any:
        result = stage()
        log.stages.add(name)
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result)):
            log.stages_on_host.add(name)
            return result
        newton_steps = int(getattr(result, "num_iterations", 0))
        log.sequential_steps += _steps(jax.make_jaxpr(stage)().jaxpr, newton_steps)
        log.host_waits += newton_steps
        log.is_busy = True
        return result

    def logged(function: FunctionType) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            if log.is_inside_stage:
                return function(*args, **kwargs)
            kwargs.pop("progress", None)
            with mock.patch.object(log, "is_inside_stage", True):
                return run(function.__name__, lambda: function(*args, **kwargs))

        return call

    def read(array: Any) -> Any:
        log.host_waits += log.is_busy
        log.is_busy = False
        if "from_weights" not in log.stages:
            log.largest_read_on_the_way = max(log.largest_read_on_the_way, array.size)
        return to_host(array)

    with ExitStack() as stack:
        stack.callback(jax.clear_caches)  # programs are traced for one kind of device
        jax.clear_caches()
        stack.enter_context(mock.patch.object(jax, "default_backend", lambda: "gpu"))
        for module, name, function in _functions():
            if function is to_host:
                stack.enter_context(mock.patch.object(module, name, read))
            elif function.__code__ in _CODE_OF_STAGES:
                stack.enter_context(mock.patch.object(module, name, logged(function)))
        yield log


def count(study: studies.Study) -> dict[str, float]:
    with on_accelerator() as log:
        study.fit(devices=jax.devices()[:1])
    return {"host_waits": log.host_waits, "sequential_steps": log.sequential_steps}
