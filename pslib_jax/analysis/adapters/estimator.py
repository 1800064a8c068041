"""The model as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from inspect import Parameter, Signature
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import FIELDS, OUTCOME_OPTIONS
from pslib_jax.analysis.adapters.devices import by_address, from_addresses
from pslib_jax.analysis.adapters.functions import FrameOfFunctions, functions
from pslib_jax.analysis.assessment.concordance import concordance
from pslib_jax.analysis.prediction.queries import default_times
from pslib_jax.data.files.reading import read_table

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SurvivalEstimator needs scikit-learn: pip install 'pslib_jax[sklearn]'"
    ) from error

TIME, EVENT, WEIGHT = "y_time", "y_event", "sample_weight"
_QUANTILES = (np.arange(32) + 0.5) / 32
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
    scikit-survival's structured array: a boolean event field, then a time field. The parameters are
    the keywords of `pslib_jax.fit` that describe the model and the sampler, such as `formula` and
    `evolution`; `strata`, `frailty` and `cluster_col` name columns of `X`.

    Attributes:
        fit_: the `Fit`, once `fit` has been called.
        unique_times_: the distinct times of the training data, in rising order.
    """

    devices: Any

    def __init__(self, **options: Any) -> None:
        given = _SIGNATURE.bind(self, **options)
        given.apply_defaults()
        for name, value in given.kwargs.items():
            setattr(self, name, value)

    # scikit-learn finds an estimator's parameters in this signature.
    __init__.__signature__ = _SIGNATURE  # type: ignore[attr-defined]

    def fit(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> SurvivalEstimator:
        """Fit the model.

        Args:
            X: (rows, covariates) a data frame or an array.
            y: (rows,) a structured array with a boolean event field, then a time field.
            sample_weight: (rows,) the rows' weights, read as `weights_col` is. Default: all 1.

        Returns:
            The estimator itself.

        Examples:
            >>> X, y = table[["arm", "age"]], table[["event", "time"]].to_records(index=False)
            >>> ps.SurvivalEstimator().fit(X, y).fit_.names
            ('Intercept', 'arm', 'age')
        """
        from pslib_jax.analysis.fitting import fit

        table = self._table(X, reset=True)
        event, time = _outcome(y, len(table))
        outcome, weights = {TIME: time, EVENT: event}, _weights(sample_weight, len(table))
        if sample_weight is not None:
            outcome[WEIGHT] = weights
        if taken := [name for name in outcome if name in table.columns]:
            raise DataError(f"X has a column {taken[0]!r}, a name kept for the outcome. Rename it.")
        with _advice_on_gaps():
            self.fit_ = fit(
                table.assign(**outcome),
                TIME,
                EVENT,
                weights_col=None if sample_weight is None else WEIGHT,
                progress=False,
                **self.get_params(deep=False),
            )
        self.unique_times_ = np.unique(time[weights > 0])
        self._event_quantiles = np.quantile(
            time[event], _QUANTILES, weights=weights[event], method="inverted_cdf"
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict a risk score from 0 to 1, which is comparable between folds. Higher is worse.

        It is the probability of having had the event by the time of a random training event, so
        neither the unit of time nor the end of follow-up sets its scale.

        Args:
            X: (rows, covariates) a data frame or an array, with the columns that were fitted.

        Returns:
            An array (rows,).

        Examples:
            >>> X, y = table[["arm", "age"]], table[["event", "time"]].to_records(index=False)
            >>> print(ps.SurvivalEstimator().fit(X, y).predict(patients).round(2))
            [0.42 0.31]
        """
        check_is_fitted(self, "fit_")
        table = self._table(X, reset=False)
        with default_times(), _advice_on_gaps():
            survival = self.fit_.predict_survival_function(table, self._event_quantiles)
        return 1 - survival.to_numpy().mean(axis=0)

    def predict_survival_function(
        self, X: Any, times: Any = None, return_array: bool = False
    ) -> Any:
        """Predict each subject's probability of surviving beyond each time.

        Without `times`, the frame is also scikit-survival's sequence of functions: its length is
        the number of subjects, iterating gives a function of time for each, and a position, a slice
        or a mask picks subjects. `np.asarray(curves, object)` is the plain array of functions.

        Args:
            X: (rows, covariates) a data frame or an array, with the columns that were fitted.
            times: a time or a list of times. Default: the ends of the intervals, or with
                `return_array`, `unique_times_`.
            return_array: whether to return an array in place of a frame.

        Returns:
            A data frame with a row for each time and a column for each subject, or with
            `return_array` an array (subjects, times).

        Examples:
            >>> X, y = table[["arm", "age"]], table[["event", "time"]].to_records(index=False)
            >>> estimator = ps.SurvivalEstimator().fit(X, y)
            >>> estimator.predict_survival_function(patients, times=[1, 5]).round(2)
                  control  treated
            time
            1.0      0.80     0.86
            5.0      0.32     0.49
        """
        if isinstance(times, bool):  # scikit-survival's second argument
            times, return_array = None, times
        predict, count = self._curves("predict_survival_function", X)
        if times is not None:
            return predict(times).to_numpy().T if return_array else predict(times)
        if return_array:
            with default_times():
                return predict(self.unique_times_).to_numpy().T
        return FrameOfFunctions(predict(None), functions(predict, count, self.unique_times_))

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Predict each subject's cumulative hazard, in scikit-survival's form.

        Args:
            X: (rows, covariates) a data frame or an array, with the columns that were fitted.
            return_array: whether to return values in place of functions.

        Returns:
            An array with a function of time for each subject, or with `return_array` an array
            (subjects, times) of the values at `unique_times_`.

        Examples:
            >>> X, y = table[["arm", "age"]], table[["event", "time"]].to_records(index=False)
            >>> estimator = ps.SurvivalEstimator().fit(X, y)
            >>> curves = estimator.predict_cumulative_hazard_function(patients)
            >>> print(f"{curves[0](5.0):.2f}")
            1.13
        """
        predict, count = self._curves("predict_cumulative_hazard", X)
        if return_array:
            with default_times():
                return predict(self.unique_times_).to_numpy().T
        return functions(predict, count, self.unique_times_)

    def score(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> float:
        """Score `predict` by Harrell's concordance index.

        Args:
            X: (rows, covariates) a data frame or an array, with the columns that were fitted.
            y: (rows,) a structured array with a boolean event field, then a time field.
            sample_weight: (rows,) how many times each row counts. Default: once.

        Returns:
            The share of comparable pairs that the risk scores put in the right order. Chance gives
            0.5, and higher is better.

        Examples:
            >>> X, y = table[["arm", "age"]], table[["event", "time"]].to_records(index=False)
            >>> print(f"{ps.SurvivalEstimator().fit(X, y).score(X, y):.2f}")
            0.60
        """
        risk = self.predict(X)
        event, time = _outcome(y, len(risk))
        weights = None if sample_weight is None else _weights(sample_weight, len(risk))
        return concordance(event, time, risk, weights)

    def _curves(self, method: str, X: Any) -> tuple[Any, int]:
        check_is_fitted(self, "fit_")
        table = self._table(X, reset=False).copy()  # the functions are evaluated later
        return partial(getattr(self.fit_, method), table), len(table)

    def __sklearn_clone__(self) -> SurvivalEstimator:
        """A device cannot be copied, so the clone shares the devices."""
        without = copy(self)
        without.devices = None
        cloned: SurvivalEstimator = BaseEstimator.__sklearn_clone__(without)
        cloned.devices = from_addresses(by_address(self.devices))
        return cloned

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "devices": by_address(self.devices)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"devices": from_addresses(state.get("devices"))})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.sparse = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        if hasattr(X, "column_names"):  # an Arrow table
            X = read_table(X)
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


@contextmanager
def _advice_on_gaps() -> Iterator[None]:
    """`fit` advises `missing="drop"`, but an estimator must answer for every row."""
    try:
        yield
    except DataError as error:
        gaps, advice, _ = str(error).partition(" Fill them in")
        if not advice:
            raise
        raise DataError(
            f"{gaps} The estimator takes no NaN: leave those rows out, or put an imputer before it "
            "in a Pipeline."
        ) from error


def _outcome(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if y is None:
        raise DataError("SurvivalEstimator requires y to be passed, but the target y is None.")
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) != 2 or y[fields[0]].dtype != bool or y[fields[1]].dtype.kind not in "iuf":
        raise DataError(
            "y must be a structured array of a boolean event and a numeric time, in that order, "
            "as sksurv.util.Surv.from_arrays(event, time) makes. A row is a subject, with one "
            "kind of event: for periods or delayed entry use fit with entry_col, and for several "
            "causes fit_competing."
        )
    if y.shape != (count,):
        raise DataError(f"X has {count} rows, but y has the shape {y.shape}.")
    event, time = np.array(y[fields[0]]), y[fields[1]].astype(float)
    if not np.isfinite(time).all():
        raise DataError("y has missing or infinite times. Drop those rows.")
    return event, time


def _weights(sample_weight: Any, count: int) -> np.ndarray:
    try:
        weights = np.asarray(1 if sample_weight is None else sample_weight, dtype=float)
    except (TypeError, ValueError):
        raise DataError("sample_weight must hold numbers.") from None
    if weights.shape not in ((), (count,)):
        raise DataError(f"sample_weight must hold one weight for each of {count} rows.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError("sample_weight must be finite and at least 0.")
    if not weights.any():
        raise DataError("Every sample_weight is zero. Give some rows a positive weight.")
    return np.broadcast_to(weights, count).copy()
