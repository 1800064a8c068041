"""A small study, and the ways in which the tests of this folder load and compare it."""

import numpy as np
import pandas as pd

from pslib_jax._options import TableOptions
from pslib_jax.data.study import loading
from pslib_jax.data.study.new_rows import read_covariates

FORMULA = "age + dose + city"
CITIES = ["Malmö", "New York", "São Paulo"]


def make_table(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    age, dose = rng.normal(60, 10, rows).round(1), rng.uniform(1, 9, rows).round(3)
    city = rng.integers(0, 3, rows)
    death = rng.exponential(4 * np.exp(-0.04 * (age - 60) + 0.1 * (dose - 5) - 0.3 * city))
    censoring = rng.uniform(2, 9, rows)
    return pd.DataFrame(
        {
            "time": (np.minimum(death, censoring) + 0.01).round(2),
            "dead": (death <= censoring).astype(int),
            "age": age,
            "dose": dose,
            "city": np.array(CITIES, dtype=object)[city],
        }
    )


def load(data, **options):
    defaults = {"duration_col": "time", "event_col": "dead", "formula": FORMULA}
    return load_study(data, **{**defaults, **options})


def assert_same(study, reference):
    assert study.schema.names == reference.schema.names
    for field in ("design", "entry", "exit", "event", "weights"):
        np.testing.assert_array_equal(getattr(study, field), getattr(reference, field), strict=True)


def with_cell(table, column, row, value):
    """A copy with one cell changed. The column holds objects if the value is text."""
    cells = table[column].to_numpy(object if isinstance(value, str) else None).tolist()
    cells[row] = value
    return table.assign(**{column: cells})


def split_rows(table, rng):
    """Each subject as two (start, time] rows, parted at a random time."""
    middle = table["time"] * rng.uniform(0.1, 0.9, len(table))
    first = table.assign(id=table.index, start=0.0, time=middle, dead=0)
    return pd.concat([first, table.assign(id=table.index, start=middle)], ignore_index=True)


def load_study(data, **options):
    return loading.load_study(data, TableOptions(**options))


def encode(schema, X):
    """The design of new rows, and their labels."""
    rows, labels = read_covariates(schema, X)
    return rows.design, labels
