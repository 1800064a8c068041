"""The functions that a formula can call: formulaic's transforms, with their sizes checked first."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax.data.limits import check_design

STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = (
    *("Treatment", "Sum", "Poly", "Helmert", "Diff"),
    *(f"contr.{n}" for n in ("treatment", "SAS", "sum", "poly", "helmert", "diff", "custom")),
)


class Marked(NamedTuple):
    """What `C(...)` returns: values that are to be coded as levels."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def numeric(value: Any) -> np.ndarray:
    """An operand of arithmetic: one number, or one for each row."""
    if isinstance(value, pd.Categorical | Marked | str):
        raise TypeError("it does arithmetic on text or levels")
    array = np.asarray(value, dtype=np.float64)
    if array.ndim > 1:
        raise TypeError("it does arithmetic on several columns at once")
    return array


def _stateful(name: str, x: Any, *args: Any, state: dict[str, Any], **options: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    x = numeric(x)
    if name not in ("center", "scale", "standardize"):
        sizes = [*args[: 3 if name == "bs" else 1], *map(options.get, ("df", "degree", "knots"))]
        sizes = [
            len(s) if isinstance(s, list | tuple | np.ndarray) else s
            for s in (*sizes, state.get("knots"))
        ]
        check_design(x.size, int(max((s for s in sizes if isinstance(s, int | float)), default=1)))
    transform: Any = TRANSFORMS[name]
    return transform(x, *args, _state=state, **options)


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value) if isinstance(value, pd.Categorical | str) else numeric(value)


_STATELESS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": lambda data, contrasts=None, *, levels=None: Marked(data, contrasts, levels),
    "exp10": lambda x: 10.0 ** numeric(x),
    "np.where": lambda test, yes, no: np.where(numeric(test), _plain(yes), _plain(no)),
    "np.clip": lambda x, a_min, a_max: np.clip(numeric(x), *_bounds(a_min, a_max)),
    "np.round": lambda x, decimals=0: np.round(numeric(x), decimals),
    "np.isin": lambda x, values: pd.Series(x).isin(values).to_numpy(),
}
NAMES = frozenset({*STATEFUL, *CONTRASTS, *_STATELESS})


def _bounds(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    return numeric(-np.inf if low is None else low), numeric(np.inf if high is None else high)


def lookup(name: str) -> Callable[..., Any]:
    """The function of that name, which is one of `NAMES`."""
    if name in _STATELESS:
        return _STATELESS[name]
    if name in STATEFUL:
        return partial(_stateful, name)
    if name not in CONTRASTS:
        raise KeyError(name)
    from formulaic.transforms import TRANSFORMS

    root, _, member = name.partition(".")
    contrast: Any = getattr(TRANSFORMS[root], member) if member else TRANSFORMS[root]
    return contrast  # type: ignore[no-any-return]
