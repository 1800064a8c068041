import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pslib_jax

LAYERS = ["cli", "analysis", "data", "inference", "model", "smc"]
TABLES = {"pandas", "formulaic", "matplotlib"}
BANNED = {"data": {"jax"}, "inference": TABLES, "model": TABLES, "smc": TABLES}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    above = LAYERS[: LAYERS.index(layer)]
    paths = list((Path(pslib_jax.__file__).parent / layer).rglob("*.py"))
    assert paths
    for path in paths:
        for name in imported_names(path):
            top, second, *_ = *name.split("."), ""
            assert top not in BANNED.get(layer, ()), f"{path} imports {name}"
            assert top != "pslib_jax" or second not in above, f"{path} imports {name}"


def test_importing_sets_no_option_creates_no_array_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import pslib_jax as ps, pslib_jax.inference, pslib_jax.model
assert not {"pandas", "formulaic", "matplotlib", "optax"} & set(sys.modules)
ps.fit, ps.Fit, ps.select, ps.load
assert not {"matplotlib", "sklearn", "arviz"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
