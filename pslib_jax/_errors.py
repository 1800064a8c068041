"""The package's exception and warnings."""


class DataError(ValueError):
    """A mistake in the input. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The input was usable, but rows were dropped or something was assumed."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands. The message gives a remedy."""
