"""Every public name documents its arguments and its result, and its example runs."""

import dataclasses
import doctest
import functools
import inspect
import math
import re
import warnings

import matplotlib.pyplot as plt
import pytest

import pslib_jax as ps

PACKAGES = (ps, ps.model, ps.inference)
# Their docstrings say that these fields are not part of the interface.
INTERNAL = {
    "RiskSets": ps.model.RiskSets._fields,
    "SurvivalData": ps.model.SurvivalData._fields,
    "FilterInfo": ("step",),
    "Filtered": ("steps", "guide"),
    "GaussianFit": ("chain", "sites"),
}
DECIMAL = re.compile(r"-?\d+\.\d*")


def public(package):
    """Each public function, class and method, by its name."""
    found = {name: getattr(package, name) for name in package.__all__ if not name.startswith("_")}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            for member, method in inspect.getmembers(owner, inspect.isfunction):
                if not member.startswith("_") and method.__module__.startswith("pslib_jax"):
                    found[f"{name}.{member}"] = method
    return found


class Checker(doctest.OutputChecker):
    """Words and whole numbers must match. Decimals may differ, as another stream of draws would."""

    def check_output(self, want, got, optionflags):
        if DECIMAL.sub("#", want).split() != DECIMAL.sub("#", got).split():
            return False
        pairs = zip(DECIMAL.findall(want), DECIMAL.findall(got), strict=True)
        return all(math.isclose(float(a), float(b), rel_tol=0.03, abs_tol=0.03) for a, b in pairs)


def run(name, docstring, names):
    """Run a docstring's examples on a copy of `names`, and return the names that result."""
    test = doctest.DocTestParser().get_doctest(docstring, dict(names), name, None, 0)
    report = []
    runner = doctest.DocTestRunner(Checker(), verbose=False)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    return test.globs


@functools.cache
def shared_names(package):
    """What the example in the package's own docstring defines, for all its other examples."""
    return run(package.__name__, package.__doc__, {})


def entries(docstring, *titles):
    """The names that are listed in the sections with these titles."""
    sections = re.findall(r"^(\w+):\n((?: .*\n?)+)", inspect.cleandoc(docstring), re.M)
    text = "".join(lines for title, lines in sections if title in titles)
    return re.findall(r"^    \**(\S[^:]*):", text, re.M)


def each(kind):
    """Parametrise over the public objects of this kind. One that two classes share counts once."""
    cases = {}
    for package in PACKAGES:
        for name, value in public(package).items():
            if kind(value):
                cases.setdefault(value, pytest.param(package, name, value, id=name))
    return pytest.mark.parametrize(("package", "name", "value"), list(cases.values()))


@each(inspect.isfunction)
def test_a_function_gives_its_arguments_its_result_and_an_example(package, name, value):
    signature, docstring = inspect.signature(value), inspect.getdoc(value)
    parameters = list(signature.parameters)[1 if "." in name else 0 :]
    assert entries(docstring, "Args") == parameters
    assert ("\nReturns:\n" in docstring) == (signature.return_annotation not in (None, "None"))
    assert "\nExamples:\n    >>> " in docstring


@each(lambda value: hasattr(value, "_fields") or dataclasses.is_dataclass(value))
def test_a_class_gives_its_fields(package, name, value):
    fields = getattr(value, "_fields", None) or [it.name for it in dataclasses.fields(value)]
    wanted = [it for it in fields if not it.startswith("_") and it not in INTERNAL.get(name, ())]
    assert entries(value.__doc__, "Args", "Attributes") == wanted


def check_example(package, name, value, folder, monkeypatch):
    """Run it in an empty folder. An example must be one that gives its reader no warning."""
    monkeypatch.chdir(folder)
    plt.switch_backend("agg")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ps.DataWarning)
        warnings.simplefilter("error", ps.InferenceWarning)
        run(name, value.__doc__, shared_names(package))


def compiles_a_sampler(value):
    """These examples take a minute in all, so `tests/experiments` runs them."""
    return bool(re.search(r"^ *(>>>|\.\.\.) .*\binference\.", value.__doc__, re.M))


@each(lambda value: ">>>" in value.__doc__ and not compiles_a_sampler(value))
def test_the_example_prints_what_it_says(package, name, value, tmp_path, monkeypatch):
    check_example(package, name, value, tmp_path, monkeypatch)


@pytest.mark.parametrize("claim", ["(3, 0.5)", "(2, 0.6)", "[2, 0.5]", ""])
def test_an_example_with_a_wrong_output_fails(claim):
    run("right", ">>> 2, 0.5\n(2, 0.51)", {})
    with pytest.raises(AssertionError, match="Failed example"):
        run("wrong", f">>> 2, 0.5\n{claim}", {})
