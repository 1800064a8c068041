"""Calling a function of `workloads` in a new process."""

import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Mapping
from typing import Any

from pslib_jax.cli.check_devices.plan import Failure, Machine, Measured, Size

WORKER = f"from {__name__} import serve; serve()"


def find_devices(settings: Mapping[str, str], timeout: float) -> Machine | Failure:
    return _call("find_devices", (), settings, timeout)


def measure(
    work: str, size: Size, num_devices: int, settings: Mapping[str, str], timeout: float
) -> Measured | Failure:
    return _call("measure", (work, size, num_devices), settings, timeout)


def _call(name: str, arguments: tuple, settings: Mapping[str, str], timeout: float) -> Any:
    """The function's result, or a `Failure`. `settings` are added to the environment."""
    environment = {
        **os.environ,
        **settings,
        "PYTHONPATH": os.pathsep.join(sys.path),  # so that it runs this copy of the package
        "JAX_ENABLE_COMPILATION_CACHE": "false",  # so that a first call compiles
    }
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", WORKER],
            input=pickle.dumps((name, arguments)),
            capture_output=True,
            env=environment,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired as expired:
        _pass_on(expired.stderr)
        return Failure(f"no result within {timeout:g} s, the limit that --timeout sets")
    _pass_on(done.stderr)
    if done.returncode == 0:
        return pickle.loads(done.stdout)
    if done.returncode > 0:
        return Failure(f"the process ended with status {done.returncode}")
    killed = -done.returncode == signal.SIGKILL
    hint = ", as happens when the computer runs out of memory" if killed else ""
    return Failure(f"the process was ended by signal {-done.returncode}{hint}")


def _pass_on(messages: bytes | None) -> None:
    sys.stderr.write((messages or b"").decode(errors="replace"))


def serve() -> None:
    """The other end of `_call`."""
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a GPU's libraries may log to the standard output
    name, arguments = pickle.load(sys.stdin.buffer)
    try:
        from pslib_jax.cli.check_devices import workloads

        result = getattr(workloads, name)(*arguments)
    except Exception as error:
        traceback.print_exc()
        result = Failure(_reason(error))
    with answer:
        pickle.dump(result, answer)


def _reason(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    reason = f"{type(error).__name__}: {first_line}".removesuffix(": ")
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in first_line:
        return f"out of memory ({reason})"
    return reason
