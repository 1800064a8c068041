"""Process-wide settings that suit one short run, and that a library must not impose."""

import gc
import os
import sys
import warnings
from importlib.metadata import version

from pslib_jax.cli.running import main, show_warning
from pslib_jax.cli.streams import occupy_closed_descriptors

_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters"


def xla_flags(given: str, jaxlib: str) -> str:
    """The user's flags, and XLA's older CPU code generator where that release still has it.

    Where a fit compiles at all, as a discount or the paper's method does, that takes 60% of the
    time and runs a few percent slower. An unknown flag aborts XLA.
    """
    if not jaxlib.startswith("0.10.") or _OLDER_EMITTERS in given:
        return given
    if given.strip() and not given.lstrip().startswith("--"):  # the name of a file of flags
        return given
    return f"{given} --{_OLDER_EMITTERS}=false".strip()


def run() -> None:
    """The `pslib` executable."""
    occupy_closed_descriptors()
    os.environ["XLA_FLAGS"] = xla_flags(os.environ.get("XLA_FLAGS", ""), version("jaxlib"))
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(200_000)
    warnings.showwarning = lambda message, *_, **__: show_warning(str(message))
    status = main()
    gc.freeze()  # or Python searches them all for cycles on its way out
    sys.exit(status)
