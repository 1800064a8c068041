"""A fit as ArviZ data."""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError, InferenceWarning, warn
from pslib_jax._version import __version__
from pslib_jax.analysis.assessment.leave_one_out import leave_one_out
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.imputation.tables import is_pooled, refuse_pooled
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.units import FittedUnits, Units
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.robust.wording import require_posterior, robust_note
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.data.columns.labels import exact_array

MAX_LOG_LIKELIHOOD_BYTES = 2 * 10**9
LARGEST_GOOD_K = 0.7
_WAIC_INSTEAD = "Use waic() or compare, which average over the tables."


def to_arviz(fit: FitRecord, *, log_likelihood: bool | None = None) -> Any:
    """Convert to ArviZ: `InferenceData` before ArviZ 1.0, and a `DataTree` from then on.

    The posterior holds the paths as one chain of `beta`, with dimensions
    (chain, draw, interval, term). Where the model has them, it also holds each smooth's penalised
    coefficients and each random effect under its name, `strata` (added to the log baseline) and
    `hyperparameters`. The constant data holds each interval's `start` and `end`. The draws are in
    random order, so ArviZ's ESS and R-hat say nothing about them: read `diagnostics` for that.

    Args:
        log_likelihood: include the log likelihood of the fitted data, as `survival` with dimensions
            (chain, draw, subject), for `arviz.loo`. A subject of weight w has one entry, w times
            its log likelihood. It takes 8 bytes per subject and draw, up to 2 GB. With a frailty
            the last dimension is `group`. By default it is included, unless the intervals are
            robust: those draws are no posterior, as the attribute `note` then says. A fit of
            several imputed tables has none either.

    Returns:
        ArviZ's object, with the groups `posterior`, `constant_data` and, if it is included,
        `log_likelihood`.

    Examples:
        >>> fit.to_arviz().posterior["beta"].dims
        ('chain', 'draw', 'interval', 'term')
    """
    is_robust = fit._study.schema.robust
    if log_likelihood is None:
        log_likelihood = not (is_robust or is_pooled(fit))
    if log_likelihood:
        require_posterior(fit._study, "The pointwise log likelihood")
        refuse_pooled(fit, "The pointwise log likelihood", _WAIC_INSTEAD)
        caveats.raise_all(caveats.of_units(fit._study))
    units = Units(fit._study)
    size = 8 * len(units.labels) * len(fit.paths)
    if log_likelihood and size > MAX_LOG_LIKELIHOOD_BYTES:
        raise DataError(
            f"The pointwise log likelihood would take {size / 1e9:.1f} GB. Pass "
            "log_likelihood=False; waic() and log_predictive_density() need no such memory."
        )
    arviz = _arviz("to_arviz")
    unit = _unit(fit)
    posterior = {}
    coords: dict[str, Any] = {"interval": np.arange(1, len(fit.edges))}
    coords[unit] = exact_array(units.labels)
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
        values = reduce_log_likelihood(
            FittedUnits(fit, fit._study, approximate_groups=False), lambda it: it, weighted=True
        )
        groups["log_likelihood"] = {"survival": values.T[None]}
    labels: dict[str, Any] = {"coords": coords, "dims": dims}
    convert: Any = arviz.from_dict
    before_one = arviz.__version__.startswith("0.")
    result = convert(**groups, **labels) if before_one else convert(groups, **labels)
    result.posterior.attrs.update(
        inference_library="pslib_jax", inference_library_version=__version__
    )
    if is_robust:
        result.posterior.attrs["note"] = robust_note(fit._study)
    return result


def loo(fit: FitRecord) -> Any:
    """ArviZ's estimate of leave-one-out cross-validation by Pareto-smoothed importance sampling.

    It leaves out a subject with all its weight, or with a frailty a group. Where it warns of a high
    Pareto k, as it does for large groups, use `cross_validate`. A fit with robust intervals, or of
    several imputed tables, refuses it.

    Before ArviZ 1.0 and from 5,000 subjects on, a subject whose log likelihood has a posterior sd
    under 0.2 is scored from the moments of the draws, and has the k of normal log weights with that
    sd. From ArviZ 1.0 on, this is `arviz.loo` of `to_arviz()`, with that method's limit on memory.

    Returns:
        ArviZ's `ELPDData`, with the pointwise values and Pareto k.

    Examples:
        >>> print(f"{fit.loo().pareto_k.size} subjects")
        400 subjects
    """
    require_posterior(fit._study, "loo")
    refuse_pooled(fit, "loo", _WAIC_INSTEAD)
    caveats.raise_all(caveats.of_leaving_out(fit._study))
    arviz = _arviz("loo")
    if not arviz.__version__.startswith("0."):  # its result holds every subject's weights
        return arviz.loo(to_arviz(fit), pointwise=True, reff=1.0)
    from xarray import DataArray

    units, num_draws = FittedUnits(fit, fit._study), len(fit.paths)
    if num_draws < 2:
        raise DataError("loo needs more than one draw. Fit with more particles.")
    left_out, fitted, shapes = leave_one_out(units).T
    good_k = min(1 - 1 / np.log10(num_draws), LARGEST_GOOD_K)
    if num_high := int(np.sum(shapes > good_k)):
        warn(
            f"The Pareto k is above {good_k:.2f} for {num_high:,} of {len(shapes):,} "
            f"{_unit(fit)}s, so their estimates are unreliable. Use cross_validate.",
            InferenceWarning,
        )
    coords = [(_unit(fit), exact_array(units.labels))]
    entries = {
        "elpd_loo": left_out.sum(),
        "se": np.sqrt(len(left_out)) * left_out.std(),
        "p_loo": fitted.sum() - left_out.sum(),
        "n_samples": num_draws,
        "n_data_points": len(left_out),
        "warning": num_high > 0,
        "loo_i": DataArray(left_out, coords, name="loo_i"),
        "pareto_k": DataArray(shapes, coords, name="pareto_shape"),
        "scale": "log",
        "good_k": good_k,
    }
    return arviz.ELPDData(data=list(entries.values()), index=list(entries))


def _unit(fit: FitRecord) -> str:
    return "group" if len(fit._study.groups) else "subject"


def _arviz(caller: str) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError(f"{caller} needs ArviZ: pip install 'pslib_jax[arviz]'") from error
    return arviz
