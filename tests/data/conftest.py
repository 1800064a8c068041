from pathlib import Path

import pytest

from tests.data.samples import make_table


def pytest_collection_modifyitems(items):
    """Here a notice about the data that a test does not expect is a failure."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            strict = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
            item.add_marker(strict, append=False)


@pytest.fixture
def table():
    return make_table()
