"""Keeping compiled code between runs, on request."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path:
    """The package's folder inside the user's cache folder."""
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "pslib_jax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pslib_jax"


def keep_compiled_code(switch: bool) -> None:
    """Turn on JAX's persistent cache, if `--cache` or `PSLIB_CACHE=1` asks for it."""
    if not (switch or os.environ.get("PSLIB_CACHE") == "1"):
        return
    import jax

    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents get executed
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
