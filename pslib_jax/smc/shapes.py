"""chex's checks of shapes. It is imported on first use, since a fit on NumPy needs none of them."""

from typing import Any


def assert_shape(arrays: Any, shapes: Any, custom_message: str | None = None) -> None:
    import chex

    chex.assert_shape(arrays, shapes, custom_message=custom_message)


def assert_rank(array: Any, ranks: set[int], custom_message: str) -> None:
    import chex

    chex.assert_rank(array, ranks, custom_message=custom_message)
