import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pslib_jax
from pslib_jax._options import FIELDS, OUTCOME_OPTIONS
from pslib_jax.cli.running import build_parser

PACKAGE = Path(pslib_jax.__file__).parent
# Imports point down this list. A folder's own files count where the folder's name stands.
LAYERS = [
    "cli",
    "analysis.imputation.fitting",
    *("analysis.adapters", "analysis.selection", "analysis.preparation", "analysis.fitting"),
    *("analysis.competing", "analysis.multistate", "analysis.transitions"),
    *("analysis.result", "analysis.storage", "analysis.reporting", "analysis.assessment"),
    "analysis.imputation.posing",
    *("analysis.prediction", "analysis.sampling.assembly", "analysis.sampling.run"),
    *("analysis.robust", "analysis.sampling", "analysis.terms", "analysis"),
    *("data.study", "data.formula", "data.outcomes", "data.columns", "data.files", "data"),
    *("inference.replication", "inference.evidence"),
    *("inference.paper", "inference.dense", "inference.twisted"),
    *("inference", "model", "smc", ""),
]
TABLES = {"pandas", "formulaic", "matplotlib"}
BANNED = {"data": {"jax"}, "inference": TABLES, "model": TABLES, "smc": TABLES}
FACES = ("", "inference")  # they gather the public names of the folders inside them


def name_of(path):
    return (
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        .removesuffix("__init__")
        .strip(".")
    )


SOURCES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imported_names(path):
    """Every import, inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def nearest(name, among):
    while name not in among:
        name = name.rpartition(".")[0]
    return name


def own_imports(module):
    names = (name.partition(".") for name in imported_names(SOURCES[module]))
    return {nearest(rest, SOURCES) for top, _, rest in names if top == "pslib_jax"}


def test_imports_point_down():
    for module in SOURCES.keys() - FACES:
        rank = LAYERS.index(nearest(module, LAYERS))
        for other in own_imports(module):
            assert LAYERS.index(nearest(other, LAYERS)) >= rank, f"{module} imports {other}"


def test_no_import_circle():
    graphlib.TopologicalSorter({module: own_imports(module) for module in SOURCES}).prepare()


def test_low_layers_load_no_library_of_the_higher_ones():
    for module, path in SOURCES.items():
        tops = {name.partition(".")[0] for name in imported_names(path)}
        assert not tops & BANNED.get(module.partition(".")[0], set()), module


def test_the_library_changes_no_setting_of_the_whole_process():
    """`_errors.silenced`, `smc/blas.py` and `np.errstate` are safe in threads; these are not."""
    unsafe = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "seterr"}
    unsafe |= {"threadpool_limits", "set_option", "option_context", "rc_context", "setlocale"}
    for module, path in SOURCES.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        used = {getattr(node, field, None) for node in nodes for field in ("attr", "name")}
        assert not used & unsafe, module


def test_a_folder_holds_one_subject_and_the_tests_mirror_it():
    tests = Path(__file__).parent
    for folder in {path.parent for path in SOURCES.values()}:
        assert len(list(folder.glob("[!_]*.py"))) <= 15, folder
    for folder in {path.parent for path in tests.rglob("test_*.py")} - {tests / "experiments"}:
        assert (PACKAGE / folder.relative_to(tests)).is_dir(), folder


def test_each_declared_option_reaches_fit_the_estimator_and_the_command():
    parameters = dict(inspect.signature(pslib_jax.fit).parameters)
    assert parameters.keys() - {"data", "progress"} == FIELDS.keys()
    for name in FIELDS.keys() - {"duration_col"}:
        assert parameters[name].default == FIELDS[name].default, name
    assert pslib_jax.SurvivalEstimator().get_params().keys() == FIELDS.keys() - set(OUTCOME_OPTIONS)
    for command in ("fit", "select"):
        args = build_parser().parse_args([command, "f", "--duration", "t", "--event", "e"])
        assert FIELDS.keys() - vars(args).keys() == {"evolution", "initial", "devices"}


def test_importing_sets_no_option_creates_no_array_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import pslib_jax as ps, pslib_jax.inference, pslib_jax.model
assert not {"pandas", "formulaic", "matplotlib", "optax"} & set(sys.modules)
ps.fit, ps.Fit, ps.select, ps.load
assert not {"matplotlib", "sklearn", "arviz", "chex"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
