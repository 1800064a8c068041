"""Survival, hazard and cumulative hazard as pure JAX functions of a design and coefficient paths.

The log hazard is that of `model/predictor.py`, and the closed forms are those of `hazards.py`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pslib_jax.model.curves.hazards import Hazards
from pslib_jax.model.curves.intervals import to_rates
from pslib_jax.model.curves.mixture import Law, Mixture
from pslib_jax.model.frailty import Gamma
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard
from pslib_jax.smc.arrays import Array
from pslib_jax.smc.loops import compiled
from pslib_jax.smc.shapes import assert_rank, assert_shape

Numbers = Array | Sequence[float] | float
_Method = Callable[[Hazards, Array], Array]


class _Request(NamedTuple):
    """The arguments of the public functions, as arrays of one type."""

    design: Array
    paths: Array
    edges: Array
    times: Array
    offset: Array | None
    frailty_variance: Array | None
    random_sd: Array | None
    start: Array | None


def survival_function(
    design: Array,
    paths: Array,
    edges: Numbers,
    times: Numbers,
    *,
    offset: Numbers | None = None,
    frailty_variance: Numbers | None = None,
    random_sd: Numbers | None = None,
    start: Numbers | None = None,
) -> jax.Array:
    """The probability of surviving beyond each time, for each row under each draw.

    Works under `jit`, `vmap` and `grad`. Beyond the last edge the last hazard continues. The mean
    over the draws is what `Fit.predict_survival_function` gives; if everyone entered that study
    late, pass the first entry as `start`.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        paths: (draws, intervals, coefficients) draws of the coefficients in each interval.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        times: (times,) where to evaluate the curve, counted from time 0 and in any order.
        offset: added to the log hazard: a number, (rows,) or (draws, rows).
        frailty_variance: the variance of a gamma frailty with mean 1: a number, or (draws,). The
            result is averaged over the frailty, as for a new group that enters at `start`.
        random_sd: the standard deviation of a normal effect on the log hazard, such as a new group
            of a random effect has: a number, (rows,) or (draws, rows). The result is averaged over
            that effect.
        start: when the subjects are known to be alive: a number, or (rows,). Survival is 1 until
            then. Default: the first edge.

    Returns:
        An array (draws, rows, times), in the wider precision of `design` and `paths`. If you give a
        single path, a single row or a single time, its axis is left out.

    Examples:
        >>> draws, times = jnp.stack([path] * 5), jnp.array([1.0, 2.0, 3.0])
        >>> model.survival_function(design, draws, edges, times).shape
        (5, 100, 3)
        >>> by_arm = model.survival_function(design[:2], path, edges, 3.0)
        >>> print(jnp.array_str(by_arm, precision=2))
        [0.33 0.18]
    """
    request = _read(design, paths, edges, times, offset, frailty_variance, random_sd, start)
    return _evaluate(request, Hazards.survival)


def hazard_function(
    design: Array,
    paths: Array,
    edges: Numbers,
    times: Numbers,
    *,
    offset: Numbers | None = None,
    frailty_variance: Numbers | None = None,
    random_sd: Numbers | None = None,
    start: Numbers | None = None,
) -> jax.Array:
    """The hazard at each time, for each row under each draw, in events per unit of time.

    A time on a cut point belongs to the interval that ends there. With a frailty or a random effect
    it is the hazard among those still alive, which falls as the frailest die. Otherwise `start` has
    no effect.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        paths: (draws, intervals, coefficients) draws of the coefficients in each interval.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        times: (times,) where to evaluate the curve, counted from time 0 and in any order.
        offset: added to the log hazard: a number, (rows,) or (draws, rows).
        frailty_variance: the variance of a gamma frailty with mean 1: a number, or (draws,). The
            result is averaged over the frailty, as for a new group that enters at `start`.
        random_sd: the standard deviation of a normal effect on the log hazard, such as a new group
            of a random effect has: a number, (rows,) or (draws, rows). The result is averaged over
            that effect.
        start: when the subjects are known to be alive: a number, or (rows,). Default: the first
            edge.

    Returns:
        An array (draws, rows, times), in the wider precision of `design` and `paths`. If you give a
        single path, a single row or a single time, its axis is left out.

    Examples:
        >>> print(model.hazard_function(design[1], path, edges, jnp.array([0.5, 2.5])).round(2))
        [0.82 0.37]
    """
    request = _read(design, paths, edges, times, offset, frailty_variance, random_sd, start)
    return _evaluate(request, Hazards.hazard)


def cumulative_hazard_function(
    design: Array,
    paths: Array,
    edges: Numbers,
    times: Numbers,
    *,
    offset: Numbers | None = None,
    frailty_variance: Numbers | None = None,
    random_sd: Numbers | None = None,
    start: Numbers | None = None,
) -> jax.Array:
    """The integral of the hazard from `start` to each time, which is minus the log of survival.

    From `start` on, its derivative in time is `hazard_function`, on the cut points too.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        paths: (draws, intervals, coefficients) draws of the coefficients in each interval.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        times: (times,) where to evaluate the curve, counted from time 0 and in any order.
        offset: added to the log hazard: a number, (rows,) or (draws, rows).
        frailty_variance: the variance of a gamma frailty with mean 1: a number, or (draws,). The
            result is averaged over the frailty, as for a new group that enters at `start`.
        random_sd: the standard deviation of a normal effect on the log hazard, such as a new group
            of a random effect has: a number, (rows,) or (draws, rows). The result is averaged over
            that effect.
        start: the time from which to integrate, at which the subjects are known to be alive: a
            number, or (rows,). Default: the first edge.

    Returns:
        An array (draws, rows, times), in the wider precision of `design` and `paths`. If you give a
        single path, a single row or a single time, its axis is left out.

    Examples:
        >>> print(model.cumulative_hazard_function(design[:2], path, edges, 3.0).round(2))
        [1.1  1.74]
    """
    request = _read(design, paths, edges, times, offset, frailty_variance, random_sd, start)
    return _evaluate(request, Hazards.cumulative_hazard)


def _read(design: Array, paths: Array, *others: Numbers | None) -> _Request:
    """The arguments as JAX arrays of one floating type, with their shapes checked."""
    design, paths = jnp.asarray(design), jnp.asarray(paths)
    floating = [it.dtype for it in (design, paths) if jnp.issubdtype(it.dtype, jnp.floating)]
    dtype = np.result_type(np.float32, *floating) if floating else float
    arrays = (it if it is None else jnp.asarray(it, dtype) for it in (design, paths, *others))
    request = _Request._make(arrays)
    _check_shapes(request)
    return request


def _check_shapes(request: _Request) -> None:
    design, paths, edges, times, offset, frailty_variance, random_sd, start = request
    assert_rank(paths, {2, 3}, custom_message="paths must be (draws, J, p) or (J, p)")
    assert_rank(design, {1, 2}, custom_message="design must be (rows, p) or (p,)")
    assert_rank(times, {0, 1}, custom_message="times must be a number or a vector")
    num_intervals, width = paths.shape[-2:]
    assert_shape(design, (..., width), custom_message="design needs the p columns of paths")
    assert_shape(
        edges, (num_intervals + 1,), custom_message="edges needs one more entry than paths has J"
    )
    for name, values in (("offset", offset), ("random_sd", random_sd)):
        if values is not None and values.ndim:
            by_draw = paths.shape[:-2] if values.ndim == 2 else ()
            message = f"{name} must be one number, one for each row, or (draws, rows)"
            assert_shape(values, by_draw + design.shape[:-1], custom_message=message)
    for name, values, each, shape in (
        ("start", start, "row", design.shape[:-1]),
        ("frailty_variance", frailty_variance, "draw", paths.shape[:-2]),
    ):
        if values is not None and values.ndim:
            message = f"{name} must be one number, or one for each {each}"
            assert_shape(values, shape, custom_message=message)


@compiled("method")
def _evaluate(request: _Request, method: _Method) -> jax.Array:
    times = jnp.atleast_1d(request.times)
    values = jnp.transpose(method(_hazards(request), times))
    values = jnp.where(jnp.isnan(times)[None, None], jnp.nan, values)  # it is in no interval
    return values.reshape(
        request.paths.shape[:-2] + request.design.shape[:-1] + request.times.shape
    )


def _hazards(request: _Request) -> Hazards:
    design = jnp.atleast_2d(request.design)
    paths = request.paths if request.paths.ndim == 3 else request.paths[None]

    def by_row(values: Array) -> Array:
        return jnp.broadcast_to(values, len(design))

    def by_row_and_draw(values: Array) -> Array:
        return jnp.broadcast_to(jnp.atleast_2d(values), (len(paths), len(design))).T[None]

    columns = Columns.from_design(design)
    coefficients = Coefficients.from_paths(jnp.moveaxis(paths, 0, -1), columns)
    log_rates = log_hazard(columns, coefficients)
    if request.offset is not None:
        log_rates += by_row_and_draw(request.offset)
    alive = by_row(request.edges[0] if request.start is None else request.start)
    gamma = None
    if request.frailty_variance is not None:
        variance = request.frailty_variance.reshape(1, 1, -1)
        gamma = Gamma.with_variance(jnp.where(variance < 0, jnp.nan, variance))
    frailty: Law | None = gamma
    if request.random_sd is not None:
        sd = by_row_and_draw(request.random_sd)
        frailty = Mixture.lognormal(jnp.where(sd < 0, jnp.nan, sd), gamma)
    return Hazards(to_rates(log_rates), request.edges, alive, jnp.zeros_like(alive), frailty)
