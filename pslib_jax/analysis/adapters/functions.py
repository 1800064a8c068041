"""Predicted curves as the functions of time that scikit-survival expects."""

from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

_OWN_ATTRIBUTES = ("_parts", "__class__", "__reduce_ex__", "__deepcopy__", "__array__")
# No frame has these. Nor has it reshape or repeat, but NumPy's functions of those names would call
# them, and so give functions for numbers.
_ARRAY_ATTRIBUTES = ("tolist", "ravel", "flatten", "item")


class Function:
    """One subject's curve: like scikit-survival's `StepFunction`, but exact between its `x`."""

    a, b = 1.0, 0.0

    def __init__(self, curves: Callable[[Any], np.ndarray], subject: int, x: np.ndarray) -> None:
        self._curves, self._subject = curves, subject
        self.x, self.domain = x, (0.0, float(x[-1]))

    @property
    def y(self) -> np.ndarray:
        return self._curves(self.x.tobytes())[:, self._subject].copy()

    def __call__(self, times: Any) -> Any:
        curve = self._curves(np.asarray(times, float).tobytes())[:, self._subject]
        values = self.a * curve + self.b
        return values[0] if len(values) == 1 else values

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Function):
            return False
        if (self.a, self.b) != (other.a, other.b) or not np.array_equal(self.x, other.x):
            return False
        return np.array_equal(self.y, other.y)

    def __hash__(self) -> int:
        return hash(self.domain)

    def __repr__(self) -> str:
        return f"Function(subject={self._subject}, domain={self.domain})"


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

    `len` and iteration are the sequence's. A key picks subjects by position, as in an array, and a
    key that also means something to a frame gives what is both. All else is passed to a plain
    frame, so that pandas itself never meets those differences.
    """

    def __init__(self, frame: pd.DataFrame, functions: np.ndarray) -> None:
        object.__setattr__(self, "_parts", (frame, functions))

    def __getattribute__(self, name: str) -> Any:
        if name in _OWN_ATTRIBUTES:
            return object.__getattribute__(self, name)
        frame, functions = self._parts
        return getattr(functions if name in _ARRAY_ATTRIBUTES else frame, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._parts[0], name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return FrameOfFunctions, self._parts

    def __copy__(self) -> Any:
        return FrameOfFunctions(*map(copy, self._parts))

    def __deepcopy__(self, memo: Any = None) -> Any:
        return FrameOfFunctions(*deepcopy(self._parts, memo))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The frame's numbers, unless objects are asked for."""
        frame, functions = self._parts
        wants_objects = dtype is not None and np.dtype(dtype) == object
        return np.array(functions if wants_objects else frame, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self._parts[1])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._parts[1])

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._parts[1])

    def __getitem__(self, key: Any) -> Any:
        frame, functions = self._parts
        if isinstance(key, pd.DataFrame) or _is_mask_of_times(key, frame):
            return frame[key]
        try:
            chosen = functions[key]
        except (IndexError, TypeError, ValueError) as error:
            try:
                return frame[key]
            except KeyError:
                count = len(functions)
                raise _NoSuchSubject(
                    f"{key!r} is no label or position of {count} subjects"
                ) from error
        part = _part_of(frame, key)
        if isinstance(part, pd.DataFrame) and isinstance(chosen, np.ndarray):
            return FrameOfFunctions(part, chosen)
        if isinstance(part, pd.Series) and isinstance(chosen, Function):
            column = _ColumnAndFunction(part)
            column._function = chosen
            return column
        return chosen


class _NoSuchSubject(KeyError, IndexError):
    """What a frame raises, and what an array does."""


def _is_mask_of_times(key: Any, frame: pd.DataFrame) -> bool:
    return isinstance(key, pd.Series) and key.dtype == bool and key.index.equals(frame.index)


def _part_of(frame: pd.DataFrame, key: Any) -> Any:
    """The columns that a position is also the label of, or the times that a mask also fits."""
    if isinstance(key, slice):
        return frame[key] if key == slice(None) else None  # pandas joins a frame by way of [:]
    if not isinstance(key, Integral | list | range | np.ndarray | pd.Index | pd.Series):
        return None
    if isinstance(key, pd.Series) and key.dtype == bool:
        return None  # its index is not the times'
    try:
        return frame[key]
    except (LookupError, TypeError, ValueError):
        return None


class _ColumnAndFunction(pd.Series):
    """`curves[i]` is the column labelled i to pandas, and the i-th function to scikit-survival."""

    _metadata = ["_name", "_function"]  # noqa: RUF012  # what pandas pickles
    _function: Any = None

    def __call__(self, times: Any) -> Any:
        return self._function(times)

    def __getattr__(self, name: str) -> Any:
        if name in ("x", "y", "a", "b", "domain"):
            return getattr(self._function, name)
        return super().__getattr__(name)
