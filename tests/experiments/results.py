"""Finding the experiments, and judging what one wrote."""

import json

import numpy as np
import pandas as pd


def experiments(folder):
    """The module names of the folder's own scripts, and of any below it that have a `main`."""
    paths = [
        path.relative_to(folder).with_suffix("")
        for path in folder.rglob("[!_]*.py")
        if path.parent == folder or "\ndef main(" in path.read_text(encoding="utf-8")
    ]
    return sorted({".".join(path.parts) for path in paths} - {"demo"})


def assert_sound(out, undefined=None):
    """Every computed number is finite. A table may have gaps, where its cases differ in what they
    measure, but no row or column of nothing else. `undefined` gives, by table, a pattern for the
    columns that can hold no number."""
    for path in out.glob("*/cases/*.json"):
        odd = []
        json.loads(path.read_text(), parse_constant=odd.append)
        assert not odd, f"a case gave {odd[0]}: {path.read_text()[:500]}"
    tables = list(out.glob("*/*.csv"))
    assert tables, "no table was written"
    for path in tables:
        table = pd.read_csv(path, index_col=0, keep_default_na=False, na_values=["NaN"])
        numbers = table.select_dtypes("number")
        assert table.size and (table != "").any(axis=None), f"{path.name} is empty"
        assert not np.isinf(numbers).any(axis=None), f"{path.name} has an infinity:\n{table}"
        excused = numbers.filter(regex=(undefined or {}).get(path.stem, "(?!)"))
        blank = numbers.drop(columns=excused.columns).isna()
        assert not blank.all().any(), f"{path.name} has a column of NaN:\n{table}"
        assert not (blank.size and blank.all(axis=1).any()), f"{path.name} has a row of NaN"
