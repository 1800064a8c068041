"""A fit and some new rows as the arguments of the pure predictions in `pslib_jax.model`."""

from dataclasses import replace
from typing import Any

import numpy as np

from pslib_jax._errors import warn
from pslib_jax.analysis.imputation.tables import seen_rows
from pslib_jax.analysis.prediction.groups.effects import find_new_groups, group_part, total_sd
from pslib_jax.analysis.prediction.predictor import ALL, as_matrices, first_entry
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.analysis.terms.term import joined
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.study import Covariates
from pslib_jax.data.study.support.values import warn_unseen

MAX_STRATA_BYTES = 5 * 10**8


def design(fit: FitRecord, X: Any) -> np.ndarray:
    """Encode new rows as the design matrix that goes with `paths`.

    So `model.survival_function(fit.design(X), fit.paths, fit.edges, times)` gives each draw's
    curves, counted from time 0. Predictions count from the study's first entry, as `arrays` does.

    Args:
        X: a table of covariates, or one row as a Series or a dict.

    Returns:
        An array (rows, coefficients), whose columns are those of `names`.

    Warns:
        DataWarning: if the fit has a smooth, strata, an offset, random effects or a frailty, which
            need `arrays`.

    Examples:
        >>> fit.design(patients).tolist()
        [[1.0, 0.0, 60.0], [1.0, 1.0, 60.0]]
    """
    rows, _ = read_covariates(fit._study.schema, X)
    warn_unseen(seen_rows(fit), rows)
    _, *others = terms_of(fit._study)
    left_out = [
        term.noun
        for term in others
        if term.width or term.group_effects(rows) or term.prediction_arguments(fit, rows)
    ]
    if left_out:
        warn(
            f"This fit has {joined(left_out)}, which design() and paths leave out. For the whole "
            "model, use model.survival_function(**fit.arrays(X), times=times)."
        )
    return rows.design


def arrays(fit: FitRecord, X: Any) -> dict[str, np.ndarray]:
    """Give all the arrays that the pure prediction functions need, for the rows of `X`.

    The mean over draws of `model.survival_function(**fit.arrays(X),
    times=times)` is what `predict_survival_function` gives.

    Args:
        X: a table of covariates, or one row as a Series or a dict.

    Returns:
        A dict of keyword arguments. It has `design` (rows, columns), `paths`
        (draws, intervals, columns) and `edges`; the columns are those of `names`, and then those of
        any smooths and strata. Where the fit has them, it also has `offset` (rows,),
        `frailty_variance` (draws,), and `start`, which is the first entry if that is after time 0.
        Under random effects `offset` is (draws, rows) and holds the effects of the fitted groups,
        and if any row is in a new group, `random_sd` (draws, rows) is the standard deviation of
        those of the new groups. `paths` does not depend on `X`, unless the paths of all the strata
        would take over 500 MB. Then only the strata in `X` have columns, so `paths` goes only with
        this call's `design`.

    Examples:
        >>> {name: array.shape for name, array in fit.arrays(patients).items()}
        {'design': (2, 3), 'paths': (2000, 17, 3), 'edges': (18,)}
    """
    rows, _ = read_covariates(fit._study.schema, X)
    warn_unseen(seen_rows(fit), rows)
    columns, paths = as_matrices(_with_every_stratum(fit), rows)
    found = {"design": columns.T, "paths": np.moveaxis(paths, -1, 0), "edges": fit.edges}
    for term in terms_of(fit._study):
        found |= term.prediction_arguments(fit, rows)
    if fit._study.schema.group_cols:
        found |= _of_groups(fit, rows)
    if start := first_entry(fit):
        found["start"] = np.asarray(start)
    return found


def _of_groups(fit: FitRecord, rows: Covariates) -> dict[str, np.ndarray]:
    """The keywords for random effects."""
    found = {}
    if (new := find_new_groups(fit, rows)) is not None:
        rows, found = new.rows, {"random_sd": total_sd(fit, new.loadings, ALL).T}
    return found | {"offset": group_part(fit, rows, ALL).T + rows.offset}


def _with_every_stratum(fit: FitRecord) -> FitRecord:
    """The record with the strata's paths written out from their profiles, if there is room."""
    if fit._strata is None or fit._strata_profiles is None:
        return fit
    if fit.paths[..., 0].nbytes * fit._strata.shape[-1] > MAX_STRATA_BYTES:
        return fit
    return replace(fit, _strata=fit._strata_profiles @ fit._strata, _strata_profiles=None)
