import datetime
import json
import uuid

import pandas as pd
import pytest

from pslib_jax.analysis.storage.labels import pack_labels, unpack_labels

INDEXES = {
    "text": pd.Index(["007", "7", "NA", "007"], name="id"),
    "long with a gap": pd.Index([2**53 + 1, None], dtype="Int64"),
    "long beside a fraction": pd.Index([2**53 + 1, 0.5], dtype=object),
    "dates": pd.Index([datetime.date(2020, 1, 2)]),
    "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/London"),
    "periods": pd.period_range("2020-01", periods=2, freq="M"),
    "uuid": pd.Index([uuid.UUID(int=5)]),
    "levels": pd.MultiIndex.from_tuples([("01", 2**53 + 1), ("1", 2)], names=["site", None]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labels_come_back_as_they_were(index):
    arrays = {}
    levels = json.loads(json.dumps(pack_labels(index, "subjects", arrays)))
    back = unpack_labels(levels, "subjects", arrays)
    assert back.names == index.names
    assert [repr(it) for it in back.dropna().tolist()] == [
        repr(it) for it in index.dropna().tolist()
    ]
    assert len(back) == len(index)
