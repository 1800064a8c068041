"""A fit as ArviZ data."""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._version import __version__
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.prediction.units import Units
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.kinds import terms_of

MAX_LOG_LIKELIHOOD_BYTES = 2 * 10**9


def to_arviz(fit: FitRecord, *, log_likelihood: bool = True) -> Any:
    """Convert to ArviZ: `InferenceData` before ArviZ 1.0, and a `DataTree` from then on.

    The posterior holds the paths as one chain of `beta`, with dimensions (chain, draw, interval,
    term). Where the model has them, it also holds each smooth's penalised coefficients under its
    name, `strata` (added to the log baseline) and `hyperparameters`. The constant data holds each
    interval's `start` and `end`. The draws are in random order, so ArviZ's ESS and R-hat say
    nothing about them: read `diagnostics` for that.

    Args:
        log_likelihood: include the log likelihood of the fitted data, as `survival` with
            dimensions (chain, draw, subject), for `arviz.loo`. A subject of weight w has one
            entry, w times its log likelihood. It takes 8 bytes per subject and draw, up to 2 GB.
            With a frailty the last dimension is `group`.
    """
    units = Units(fit._study)
    size = 8 * len(units.labels) * len(fit.paths)
    if log_likelihood and size > MAX_LOG_LIKELIHOOD_BYTES:
        raise DataError(
            f"The pointwise log likelihood would take {size / 1e9:.1f} GB. Pass "
            "log_likelihood=False; waic() and log_predictive_density() need no such memory."
        )
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'pslib_jax[arviz]'") from error

    unit = "group" if len(fit._study.groups) else "subject"
    posterior = {}
    coords: dict[str, Any] = {"interval": np.arange(1, len(fit.edges))}
    coords[unit] = units.labels.to_numpy()
    dims = {"start": ["interval"], "end": ["interval"]}
    dims["survival"] = [unit]
    for term in terms_of(fit._study):
        for variable in term.exported(fit):
            posterior[variable.name], dims[variable.name] = variable.draws, variable.dims
            coords |= variable.coords
    if fit._hyperparameters:
        posterior["hyperparameters"] = np.column_stack(list(fit._hyperparameters.values()))
        dims["hyperparameters"], coords["name"] = ["name"], list(fit._hyperparameters)
    groups: dict[str, Any] = {
        "posterior": {name: draws[None].copy() for name, draws in posterior.items()},
        "constant_data": {"start": fit.edges[:-1].copy(), "end": fit.edges[1:].copy()},
    }
    if log_likelihood:
        values = reduce_log_likelihood(fit, units, lambda block: block)
        values *= units.weights[:, None]
        groups["log_likelihood"] = {"survival": values.T[None]}
    labels: dict[str, Any] = {"coords": coords, "dims": dims}
    convert: Any = arviz.from_dict
    before_one = arviz.__version__.startswith("0.")
    result = convert(**groups, **labels) if before_one else convert(groups, **labels)
    result.posterior.attrs.update(
        inference_library="pslib_jax", inference_library_version=__version__
    )
    return result


def loo(fit: FitRecord) -> Any:
    """ArviZ's estimate of leave-one-out cross-validation by Pareto-smoothed importance sampling.

    It leaves out a subject with all its weight, or with a frailty a group. Where ArviZ warns of a
    high Pareto k, as it does for large groups, use `cross_validate`.

    Returns:
        ArviZ's `ELPDData`, with the pointwise values and Pareto k.
    """
    data = to_arviz(fit)
    import arviz

    return arviz.loo(data, pointwise=True, reff=1.0)
