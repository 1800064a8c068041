import jax
import pytest

from pslib_jax.analysis.sampling.compilation import release_if_crowded


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    release_if_crowded()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run in both precisions, and refuse implicit changes of rank."""
    with (
        jax.enable_x64(request.param == "float64"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
