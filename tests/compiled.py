"""Compiled programs, shared between the workers of a run and kept for the next one."""

import os
import shutil
import tempfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import jax

from pslib_jax.cli.process import xla_flags


class Cache:
    """JAX writes a cache entry in place, where another worker could read half of it.

    So each worker has a folder of its own, and trades finished entries with the store by hard
    links, between tests.
    """

    def __init__(self, folder):
        self.store = folder / "store"
        self.store.mkdir(parents=True, exist_ok=True)
        self.own = Path(tempfile.mkdtemp(prefix="worker-", dir=folder))
        os.environ["XLA_FLAGS"] = xla_flags(os.environ.get("XLA_FLAGS", ""), version("jaxlib"))
        settings = {
            "jax_compilation_cache_dir": str(self.own),
            "jax_persistent_cache_min_compile_time_secs": 0,
            "jax_persistent_cache_enable_xla_caches": "none",  # or each key holds the folder's name
        }
        for name, value in settings.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)  # for subprocesses
        self.exchange()

    def exchange(self):
        own, stored = set(os.listdir(self.own)), set(os.listdir(self.store))
        for name in own ^ stored:
            source, target = (self.own, self.store) if name in own else (self.store, self.own)
            with suppress(OSError):  # the other worker came first, or there are no hard links
                os.link(source / name, target / name)

    def close(self):
        shutil.rmtree(self.own)
