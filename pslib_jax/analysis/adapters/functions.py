"""Predicted curves as the functions of time that scikit-survival expects."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd


class Function:
    """One subject's curve: like scikit-survival's `StepFunction`, but exact between its `x`."""

    a, b = 1.0, 0.0

    def __init__(self, curves: Callable[[Any], np.ndarray], subject: int, x: np.ndarray) -> None:
        self._curves, self._subject = curves, subject
        self.x, self.domain = x, (0.0, float(x[-1]))

    @property
    def y(self) -> np.ndarray:
        return np.atleast_1d(self(self.x))

    def __call__(self, times: Any) -> Any:
        values = self._curves(np.asarray(times, float).tobytes())[:, self._subject]
        return values[0] if len(values) == 1 else values.copy()


class _Curves:
    """All subjects at once, since each function is usually asked for the same times."""

    def __init__(self, predict: Callable[[np.ndarray], pd.DataFrame]) -> None:
        self._predict = predict
        self._last: tuple[bytes | None, np.ndarray] = (None, np.empty(0))

    def __call__(self, times: bytes) -> np.ndarray:
        known, values = self._last
        if times != known:
            values = self._predict(np.frombuffer(times).copy()).to_numpy()
            self._last = (times, values)
        return values


def functions(predict: Callable[[Any], pd.DataFrame], count: int, x: np.ndarray) -> np.ndarray:
    """A function for each of `count` subjects, from a `predict` that gives times x subjects."""
    curves = _Curves(predict)
    return np.array([Function(curves, subject, x) for subject in range(count)], dtype=object)


class FrameOfFunctions(pd.DataFrame):
    """A frame of times x subjects that is also scikit-survival's sequence of functions.

    `len` and iteration are the sequence's. All else is passed to a plain frame, so that pandas
    itself never meets those two.
    """

    def __init__(self, frame: pd.DataFrame, functions: np.ndarray) -> None:
        object.__setattr__(self, "_parts", (frame, functions))

    def __getattribute__(self, name: str) -> Any:
        if name in ("_parts", "__class__", "__reduce_ex__"):
            return object.__getattribute__(self, name)
        return getattr(self._parts[0], name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._parts[0], name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return FrameOfFunctions, self._parts

    def __len__(self) -> int:
        return len(self._parts[1])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._parts[1])

    def __getitem__(self, key: Any) -> Any:
        frame, functions = self._parts
        if not (isinstance(key, Integral) and -len(functions) <= int(key) < len(functions)):
            return frame[key]
        if key not in frame.columns or frame[key].ndim > 1:
            return functions[key]
        column = _ColumnAndFunction(frame[key])
        column._function = functions[key]
        return column


class _ColumnAndFunction(pd.Series):
    """`curves[i]` is the column labelled i to pandas, and the i-th function to scikit-survival."""

    _function: Any = None

    def __call__(self, times: Any) -> Any:
        return self._function(times)

    def __getattr__(self, name: str) -> Any:
        if name in ("x", "y", "a", "b", "domain"):
            return getattr(self._function, name)
        return super().__getattr__(name)
