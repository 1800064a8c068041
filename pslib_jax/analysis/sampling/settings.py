"""The arguments of a fit that concern the model and the sampler, checked."""

import contextlib
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._options import METHODS, ModelOptions
from pslib_jax.analysis.sampling.priors import Discount, Evolution, Learned, Normal
from pslib_jax.analysis.sampling.problem import PosedProblem, interval_capacity
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.data.study.study import Study
from pslib_jax.inference.replication import bytes_per_run

_MAX_BYTES = 32e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SURELY_FITS = 1e8  # on any device
_BYTES_A_GROUP_DRAW, _BYTES_A_COUPLING = 24, 32
# The most that are held at once.
_COPIES_OF_MATRIX, _COPIES_OF_BASIS, _COPIES_OF_GRADIENTS, _COPIES_OF_DRAWS = 12, 8, 4, 4


def describe(settings: ModelOptions) -> dict[str, Any]:
    """The settings as JSON values, for printing and saving."""
    return {
        "evolution": repr(settings.evolution),
        "initial": None if settings.initial is None else repr(settings.initial),
        "static": settings.static is True or list(settings.static),
        "num_particles": settings.num_particles,
        "seed": settings.seed,
    }


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked(settings: ModelOptions) -> ModelOptions:
    """The options with their defaults filled in and their types settled."""
    initial, static, method = settings.initial, settings.static, settings.method
    evolution = Learned() if settings.evolution is None else settings.evolution
    if not isinstance(evolution, Evolution):
        raise DataError(
            f"evolution must be Learned(), Discount(factor) or RandomWalk(cov), not {evolution!r}."
        )
    if not isinstance(initial, Normal | None):
        raise DataError(f"initial must be Normal(mean, cov) or None, not {initial!r}.")
    if method not in METHODS:
        raise DataError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if isinstance(static, bool | np.bool_):
        static = bool(static) or ()
    elif isinstance(static, Iterable | None):
        static = (
            ()
            if static is None
            else (static,)
            if isinstance(static, str)
            else tuple(map(str, static))
        )
    else:
        raise DataError(f"static must be a list of term names, or True, not {static!r}.")
    if not isinstance(settings.subsample, bool | np.bool_):
        raise DataError(f"subsample must be True or False, not {settings.subsample!r}.")
    devices = settings.devices
    if devices is not None and not (
        isinstance(devices, Sequence) and all(isinstance(it, jax.Device) for it in devices)
    ):
        raise DataError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if static and method == "pslib":
        raise DataError(
            "method='pslib' cannot hold effects static: its filters need every coefficient to "
            "move. Use method='auto'."
        )
    return replace(
        settings,
        evolution=evolution,
        static=static,
        num_particles=_whole("num_particles", settings.num_particles, 2),
        seed=_whole("seed", settings.seed, 0),
    )


def check_method(settings: ModelOptions, study: Study) -> None:
    """Refuse what makes no sense, and what the paper's method cannot fit."""
    terms = terms_of(study)
    for term in terms:
        term.check()
    if isinstance(settings.evolution, Discount) and study.expected is not None:
        raise DataError(
            "Discount takes its steps from a filter of all the deaths, so it cannot serve an "
            "excess hazard (expected_col). Use Learned() or RandomWalk(cov)."
        )
    wider = [term.noun for term in terms if not term.is_plain]
    if (study.lower < study.exit).any():
        wider.append("lower_col or a resolution")
    if isinstance(settings.evolution, Learned) and settings.evolution.order > 1:
        wider.append("Learned(order=2)")
    if settings.method == "pslib" and wider:
        raise DataError(
            f"method='pslib' keeps the paper's model, so it cannot fit {' or '.join(wider)}. Use "
            "method='auto'."
        )


def _available_bytes() -> float:
    """The least of the machine's memory and the limits of the process and of its container."""
    limits = [_MAX_BYTES]
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            used = _read_number("/proc/self/statm") * resource.getpagesize()
            limits.append(max(cap - used, 1))
        limits += map(_read_number, _CONTAINER_LIMITS)
    return min(limit for limit in limits if limit > 0)


def _read_number(path: str) -> int:
    """The first number in a file of the system, or 0."""
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError, IndexError):
        return 0


def _memory_limit(need: float) -> float:
    """In bytes. The devices are asked only if the need is large, since asking starts them."""
    limit = _available_bytes()
    if need > _SURELY_FITS:
        stats = (device.memory_stats() or {} for device in jax.local_devices())
        limit = min(limit, *(it.get("bytes_limit", limit) for it in stats))
    return limit


def check_size(settings: ModelOptions, num_intervals: int, num_coefficients: int) -> None:
    count = settings.num_particles
    need = bytes_per_run(
        settings.method, count, interval_capacity(num_intervals), num_coefficients, itemsize=8
    )
    if need > (limit := _memory_limit(need)):
        raise DataError(
            f"{count:,} particles x {num_intervals:,} intervals x {num_coefficients:,} "
            f"coefficients need about {need / 1e9:,.1f} GB, and the limit here is "
            f"{limit / 1e9:,.1f} GB. Use fewer particles, fewer intervals or fewer terms."
        )


def check_group_size(num_particles: int, num_unknowns: int, path_size: int) -> None:
    """Refuse groups whose draws, and whose coupling with a path of J x P, cannot fit in memory."""
    need = num_unknowns * (_BYTES_A_GROUP_DRAW * num_particles + _BYTES_A_COUPLING * path_size)
    if need > (limit := _memory_limit(need)):
        raise DataError(
            f"{num_particles:,} particles x {num_unknowns:,} unknowns of the strata or the random "
            f"effects need about {need / 1e9:,.1f} GB, and the limit here is {limit / 1e9:,.1f} "
            "GB. Use fewer particles, or frailty in their place."
        )


def check_algebra_size(problem: PosedProblem, num_unknowns: int) -> None:
    """Refuse a Gaussian fit whose matrices cannot fit in memory, before any is built."""
    count, width, groups = problem.num_intervals, problem.joint_width, len(problem.study.groups)
    in_basis = count * width * max(num_unknowns, width)
    # Each of a frailty's groups has a gradient in the path, and one in the unknowns.
    in_gradients = groups * (count * (width - int((~problem.varying).sum())) + num_unknowns)
    need = 8 * (
        _COPIES_OF_MATRIX * num_unknowns**2
        + _COPIES_OF_BASIS * in_basis
        + _COPIES_OF_GRADIENTS * in_gradients
    )
    if need > (limit := _memory_limit(need)):
        of_frailty = f", a frailty of {groups:,} groups" if groups else ""
        # Without spans, the Kalman chain may be able to fit the model.
        is_coarse = problem.study.schema.resolution and "lower" in problem.columns
        raise DataError(
            f"This model has {num_unknowns:,} unknowns that must be fitted jointly ({count:,} "
            f"intervals, {width:,} columns{of_frailty}). They need about {need / 1e9:,.1f} GB, and "
            f"the limit here is {limit / 1e9:,.1f} GB. Make more terms static, or use fewer "
            f"intervals{', or take the times as exact with resolution=0' if is_coarse else ''}."
        )


def affordable_rounds(bytes_a_round: int) -> float:
    """How many rounds of draws of this size can be kept."""
    need = _COPIES_OF_DRAWS * bytes_a_round
    return _memory_limit(need) / need
