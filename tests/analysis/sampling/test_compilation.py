from pathlib import Path

import pytest

from pslib_jax.analysis.sampling import compilation
from tests.exact import small_data


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has this limit")
@pytest.mark.parametrize(("limit", "expected"), [("10", 1), ("999999999", 0)])
def test_a_new_shape_clears_the_caches_only_when_mappings_run_short(
    monkeypatch, tmp_path, limit, expected
):
    cleared = []
    (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(compilation, "_seen", set())
    monkeypatch.setattr(compilation, "_MAPPING_LIMIT", tmp_path / "limit")
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(True))
    for _ in range(2):  # the second time the shape is known
        compilation.prepare(small_data(), "option")
        assert len(cleared) == expected
