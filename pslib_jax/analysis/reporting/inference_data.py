"""A fit as ArviZ data."""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._version import __version__
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood, subject_weights
from pslib_jax.analysis.record import FitRecord

MAX_LOG_LIKELIHOOD_BYTES = 2 * 10**9


def to_arviz(fit: FitRecord, *, log_likelihood: bool = True) -> Any:
    """Convert to ArviZ: `InferenceData` before ArviZ 1.0, and a `DataTree` from then on.

    The posterior holds the paths as one chain of `beta`, with dimensions (chain, draw, interval,
    term), and the constant data holds each interval's `start` and `end`. The draws are in random
    order, so ArviZ's ESS and R-hat say nothing about them: read `diagnostics` for that.

    Args:
        log_likelihood: include the log likelihood of the fitted data, as `survival` with
            dimensions (chain, draw, subject), for `arviz.loo`. A subject of weight w has one
            entry, w times its log likelihood. It takes 8 bytes per subject and draw, up to 2 GB.
    """
    study = fit._study
    size = 8 * len(study.subjects) * len(fit.paths)
    if log_likelihood and size > MAX_LOG_LIKELIHOOD_BYTES:
        raise DataError(
            f"The pointwise log likelihood would take {size / 1e9:.1f} GB. Pass "
            "log_likelihood=False; waic() and log_predictive_density() need no such memory."
        )
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'pslib_jax[arviz]'") from error

    groups: dict[str, Any] = {
        "posterior": {"beta": fit.paths[None].copy()},
        "constant_data": {"start": fit.edges[:-1].copy(), "end": fit.edges[1:].copy()},
    }
    if log_likelihood:
        values = reduce_log_likelihood(fit, study, lambda block: block)
        values *= subject_weights(study)[:, None]
        groups["log_likelihood"] = {"survival": values.T[None]}
    labels: dict[str, Any] = {
        "coords": {
            "interval": np.arange(1, len(fit.edges)),
            "term": list(fit.names),
            "subject": study.subjects.to_numpy(),
        },
        "dims": {
            "beta": ["interval", "term"],
            "start": ["interval"],
            "end": ["interval"],
            "survival": ["subject"],
        },
    }
    convert: Any = arviz.from_dict
    before_one = arviz.__version__.startswith("0.")
    result = convert(**groups, **labels) if before_one else convert(groups, **labels)
    result.posterior.attrs.update(
        inference_library="pslib_jax", inference_library_version=__version__
    )
    return result
