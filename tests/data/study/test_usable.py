import numpy as np
import pytest

from pslib_jax import DataWarning
from tests.data.samples import load


def test_the_note_counts_each_row_left_out_once_by_its_reason(table):
    table, total = table.assign(w=1.0, begin=0.0), len(table)
    columns = {"weights_col": "w", "entry_col": "begin", "missing": "drop"}
    assert load(table, **columns).schema.notes == ()
    table.loc[[0, 1, 2], "w"] = 0
    table.loc[0, "time"] = np.nan
    with pytest.warns(DataWarning):
        (note,) = load(table, **columns).schema.notes
    assert note == (
        f"The fit uses {total - 3} of the table's {total} rows. It leaves out 1 with missing "
        "values, 2 with a weight of 0."
    )
    table.loc[3, ["begin", "dead"]] = table.loc[3, "time"], 0
    with pytest.warns(DataWarning):
        assert load(table, **columns).schema.notes[0].endswith("0, 1 with no time at risk.")
