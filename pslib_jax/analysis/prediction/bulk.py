"""Cumulative hazards of very many subjects, in single precision and in pieces that fit the cache.

The work is an exponential for each subject, interval and draw. Centred covariates keep the rounding
near 1e-6 of the hazard, a thousandth of the Monte Carlo error.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.predictor import log_hazard_factors
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.model.curves.hazards import to_survival
from pslib_jax.model.curves.intervals import exposure

LEAST_WORK = 2e8  # subjects x intervals x draws
SUBJECTS, COLUMNS, ELEMENTS = 64, 1200, 2**22  # at once: subjects, intervals x draws, results
MOST_TERMS = 200
SAFE_EXPONENT = 60.0


def suits(query: Query, quantity: str) -> bool:
    fit = query.fit
    terms = len(fit.names) + query.rows.basis.shape[1]
    terms += 0 if fit._strata is None else fit._strata.shape[-1]
    return (
        quantity in ("survival", "cumulative_hazard")
        and len(query.rows) * len(fit.mean) * query.num_draws > LEAST_WORK
        and terms <= MOST_TERMS
        and (query.frailty is None or bool((query.enrolled >= query.alive).all()))
    )


def curves(query: Query, quantity: str) -> Callable[[np.ndarray], Callable[..., np.ndarray]]:
    """From positions among the subjects to their curve, as a function of times."""
    design, coefficients = centred(query)
    typical = coefficients[0].mean(axis=1)  # goes with the exposure, in double precision
    coefficients[0] -= typical[:, None]
    unsafe = np.abs(design) @ np.abs(coefficients).max(axis=(1, 2)) > SAFE_EXPONENT
    unsafe |= np.abs(typical).max() > SAFE_EXPONENT / 3
    design = np.where(unsafe[:, None], 0, design).astype(np.float32)
    power, scale = _exponential()
    coefficients *= scale
    batches = split(query.num_draws, len(typical), COLUMNS)
    tiles = [np.ascontiguousarray(coefficients[..., it], np.float32) for it in batches]

    def curve(at: np.ndarray, times: np.ndarray) -> np.ndarray:
        if unsafe[at].any():
            return np.asarray(getattr(query.hazards(at), quantity)(times))
        spent = exposure(query.alive[at], times[:, None, None] + query.zero[at], query.fit.edges)
        needed = np.flatnonzero(spent.any(axis=(0, 2)))
        used = slice(needed[0], needed[-1] + 1) if len(needed) else slice(1)
        spent = (spent.transpose(2, 0, 1) * np.exp(typical))[..., used].astype(np.float32, "C")
        rows, total = design[at], np.empty((len(at), len(times), query.num_draws), np.float32)
        for batch, tile in zip(batches, tiles, strict=True):
            rates = rows @ tile[:, used].reshape(len(tile), -1)
            power(rates, out=rates)
            np.matmul(spent, rates.reshape(len(at), spent.shape[2], -1), out=total[..., batch])
        total = total.transpose(1, 0, 2)
        if query.frailty is not None:
            total = query.frailty(query.group[at]).cumulative_hazard(total)
        return to_survival(total) if quantity == "survival" else total

    return lambda at: partial(curve, at)


def _exponential() -> tuple[np.ufunc, float]:
    """A power function, and the factor on its argument that makes it the exponential.

    Base 2 is twice as quick where NumPy has vector code for it, and far slower elsewhere.
    """
    if hasattr(np.lib, "introspect"):
        found: Any = np.lib.introspect.opt_func_info("^exp2$", "float32").get("exp2", {})
        if any(not it["current"].startswith("baseline") for it in found.values()):
            return np.exp2, 1 / np.log(2)
    return np.exp, 1.0


def centred(query: Query) -> tuple[np.ndarray, np.ndarray]:
    """(subjects, columns) and (columns, J, draws), whose product is the log hazard."""
    design, coefficients = log_hazard_factors(query.fit, query.rows, query.draws)
    centre = np.append(0, np.median(design[:: len(design) // 1000 + 1, 1:], axis=0))
    design -= centre
    coefficients[0] += np.tensordot(centre, coefficients, 1)
    return design, coefficients
