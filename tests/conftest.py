import sys
from pathlib import Path

import jax
import pytest

from pslib_jax.analysis.sampling.compilation import release_if_crowded
from tests import compiled

CACHE = pytest.StashKey[compiled.Cache]()


def pytest_addoption(parser):
    parser.addoption(
        "--compiled", type=Path, metavar="DIR", help="compile quickly, and keep every program here"
    )


def pytest_configure(config):
    if store := config.getoption("compiled"):
        config.stash[CACHE] = compiled.Cache(store.resolve())
        config.add_cleanup(config.stash[CACHE].close)


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    release_if_crowded()


@pytest.fixture(autouse=True)
def share_compiled_code(pytestconfig):
    yield
    if CACHE in pytestconfig.stash:
        pytestconfig.stash[CACHE].exchange()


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


@pytest.fixture(autouse=True)
def no_figure_left_open():
    """Some tests check that a call opens no figure, so none may be left from an earlier test."""
    yield
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
        pyplot.close("all")
