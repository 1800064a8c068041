"""The package's exception and warnings."""

import inspect
import warnings


class DataError(ValueError):
    """A mistake in the input. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The input was usable, but rows were dropped or something was assumed."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands. The message gives a remedy."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Raise a warning that points at the user's own call, however deep it arises."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pslib_jax."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
