import inspect
import subprocess
import sys

import pslib_jax as ps


def test_every_lazy_name_is_public_and_documented():
    assert set(ps.__all__) - set(ps._HOMES) == {
        *("DataError", "DataWarning", "InferenceWarning", "__version__")
    }
    assert all(getattr(ps, name).__doc__ for name in ps._HOMES)
    methods = inspect.getmembers(ps.Fit, inspect.isfunction)
    assert all(method.__doc__ for name, method in methods if not name.startswith("_"))


def test_the_package_works_without_its_extras_and_imports_no_plotting():
    script = """
import sys
sys.modules["sklearn"] = sys.modules["arviz"] = None
from pslib_jax import *
assert "matplotlib" not in sys.modules
from pslib_jax import SurvivalEstimator
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.endswith("pip install 'pslib_jax[sklearn]'\n")
