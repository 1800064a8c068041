"""The model as a scikit-learn estimator."""

from __future__ import annotations

from inspect import Parameter, Signature
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import FIELDS, OUTCOME_OPTIONS
from pslib_jax.analysis.assessment.concordance import concordance
from pslib_jax.data.files.reading import read_table

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SurvivalEstimator needs scikit-learn: pip install 'pslib_jax[sklearn]'"
    ) from error

TIME, EVENT, WEIGHT = "y_time", "y_event", "sample_weight"
_SIGNATURE = Signature(
    [
        Parameter("self", Parameter.POSITIONAL_OR_KEYWORD),
        *(
            Parameter(name, Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in FIELDS.items()
            if name not in OUTCOME_OPTIONS
        ),
    ]
)


class SurvivalEstimator(BaseEstimator):
    """`fit` for scikit-learn's `Pipeline`, `GridSearchCV` and `cross_val_score`.

    `X` is a data frame, or an array whose columns are then called `x0`, `x1` and so on. `y` is
    scikit-survival's structured array: a boolean event field, then a time field. The parameters
    are those of `fit`.

    Attributes:
        fit_: the `Fit`.
    """

    def __init__(self, **options: Any) -> None:
        given = _SIGNATURE.bind(self, **options)
        given.apply_defaults()
        for name, value in given.kwargs.items():
            setattr(self, name, value)

    # scikit-learn finds an estimator's parameters in this signature.
    __init__.__signature__ = _SIGNATURE  # type: ignore[attr-defined]

    def fit(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> SurvivalEstimator:
        """Fit the model, and return the estimator."""
        from pslib_jax.analysis.fitting import fit

        table = self._table(X, reset=True)
        event, time = _outcome(y, len(table))
        outcome = {TIME: time, EVENT: event}
        if sample_weight is not None:
            outcome[WEIGHT] = np.asarray(sample_weight)
            if outcome[WEIGHT].shape != time.shape:
                raise DataError(f"sample_weight must hold one weight for each of {len(time)} rows.")
        if taken := [name for name in outcome if name in table.columns]:
            raise DataError(f"X has a column {taken[0]!r}, a name kept for the outcome. Rename it.")
        self.fit_ = fit(
            table.assign(**outcome),
            TIME,
            EVENT,
            weights_col=None if sample_weight is None else WEIGHT,
            progress=False,
            **self.get_params(deep=False),
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score: the expected time lost before the last interval ends. Higher is worse."""
        check_is_fitted(self, "fit_")
        lived = self.fit_.predict_restricted_mean(self._table(X, reset=False))
        return self.fit_.edges[-1] - lived.to_numpy()

    def predict_survival_function(self, X: Any, times: Any = None) -> pd.DataFrame:
        """A frame of times x subjects, as from `Fit`; not scikit-survival's step functions."""
        check_is_fitted(self, "fit_")
        return self.fit_.predict_survival_function(self._table(X, reset=False), times)

    def score(self, X: Any, y: np.ndarray) -> float:
        """Harrell's concordance index of `predict`."""
        risk = self.predict(X)
        return concordance(*_outcome(y, len(risk)), risk)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.sparse = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            if reset:  # afterwards, columns are matched by name, in any order
                validate_data(self, X, skip_check_array=True)
            return read_table(X)
        array = validate_data(
            self, X, reset=reset, dtype=None, accept_sparse=True, ensure_all_finite=False
        )
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(array.shape[1])])
        dense = array.toarray() if hasattr(array, "toarray") else array
        return pd.DataFrame(dense, columns=list(names)).infer_objects()


def _outcome(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) != 2 or y[fields[0]].dtype != bool or y[fields[1]].dtype.kind not in "iuf":
        raise DataError(
            "y must be a structured array of a boolean event and a numeric time, in that order, "
            "as sksurv.util.Surv.from_arrays(event, time) makes."
        )
    if y.shape != (count,):
        raise DataError(f"X has {count} rows, but y has the shape {y.shape}.")
    event, time = np.array(y[fields[0]]), y[fields[1]].astype(float)
    if not np.isfinite(time).all():
        raise DataError("y has missing or infinite times. Drop those rows.")
    return event, time
