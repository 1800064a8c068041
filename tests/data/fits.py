"""Fits of the small study. They share their sizes, so that they share one compilation."""

import warnings
from functools import cache

import numpy as np

import pslib_jax as ps
from tests.data.samples import FORMULA, make_table

CUTS = np.array([0.3, 0.8, 1.5, 2.4, 3.6])


def fit_aloud(data, **options):
    defaults = {"duration_col": "time", "event_col": "dead", "formula": FORMULA}
    return ps.fit(data, **{**defaults, "breakpoints": CUTS, "num_particles": 500, **options})


def fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=ps.InferenceWarning):
        return fit_aloud(data, **options)


@cache
def clean_fit():
    return fit(make_table())


def assert_same_posterior(result, reference):
    """Equal to a thousandth of a posterior sd, coefficient by coefficient."""
    order = [result.names.index(name) for name in reference.names]
    np.testing.assert_allclose(result.edges, reference.edges, rtol=1e-12)
    assert np.abs((result.mean[:, order] - reference.mean) / reference.sd).max() < 1e-3
    np.testing.assert_allclose(result.sd[:, order], reference.sd, rtol=1e-3)
    np.testing.assert_allclose(result.log_evidence, reference.log_evidence, rtol=0, atol=1e-3)
