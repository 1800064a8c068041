"""The docstrings' examples that compile a sampler. `tests/test_docstrings.py` has the rest."""

import pytest

from tests.test_docstrings import check_example, compiles_a_sampler, each

pytestmark = pytest.mark.experiment


@each(compiles_a_sampler)
def test_the_example_prints_what_it_says(package, name, value, tmp_path, monkeypatch):
    check_example(package, name, value, tmp_path, monkeypatch)
