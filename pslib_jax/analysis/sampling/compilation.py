"""Keeping no more compiled code than the system allows."""

import gc
from pathlib import Path
from typing import Any

import jax

from pslib_jax.model import RiskSets

_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")
_seen: set[tuple] = set()


def release_if_crowded() -> None:
    """Drop JAX's compiled code once it holds half the memory mappings that Linux allows.

    Each program takes a thousand or so, and JAX frees none. A process that fits a few dozen sizes
    would otherwise abort inside the compiler.
    """
    try:
        limit = int(_MAPPING_LIMIT.read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if 2 * used > limit:
        _seen.clear()
        jax.clear_caches()
        gc.collect()


def prepare(data: RiskSets, *options: Any) -> None:
    """Make room, if a fit of these shapes and options is new and so will compile."""
    signature = data.rows.columns.changing.shape, data.num_intervals, options
    if signature not in _seen:
        release_if_crowded()
        _seen.add(signature)
