"""Arrow tables, Polars frames and Parquet files, with what their types say."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pslib_jax.data.limits import check_file


def from_polars(frame: Any) -> pd.DataFrame:
    """A Polars frame, eager or lazy."""
    frame = frame.lazy().collect()
    wide = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    for name in wide:  # Arrow has no such type
        narrow = frame[name].cast(int, strict=False)
        fits = narrow.null_count() == frame[name].null_count()
        frame = frame.with_columns(narrow if fits else frame[name].cast(str))
    return from_arrow(frame.to_arrow(), _without_order(frame.schema))


def from_arrow(table: Any, unordered: frozenset[str] = frozenset()) -> pd.DataFrame:
    """A frame in which a dictionary keeps its order, unless its name is among `unordered`."""
    table = pa.table(table)
    for i, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type) or pa.types.is_dictionary(field.type):
            column = _convertible(table.column(i))
            table = table.set_column(i, field.with_type(column.type), column)
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    factors = {entry["name"] for entry in described if entry["pandas_type"] == "categorical"}
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [i for i, name in enumerate(table.column_names) if name not in index]
    for at, i in enumerate(stored):
        field, column = table.field(i), table.column(i)
        if pa.types.is_dictionary(field.type):
            marks = field.metadata or {}
            if field.name in unordered or any(key.startswith(b"_PL_CATEGORICAL") for key in marks):
                levels = frame.iloc[:, at].cat
                frame.isetitem(at, levels.reorder_categories(levels.categories.sort_values()).array)
            continue
        if column.null_count and (pa.types.is_integer(field.type) or field.type == pa.bool_()):
            values = pd.array(column.fill_null(pa.scalar(False).cast(field.type)).to_numpy())
            values[column.is_null().to_numpy()] = pd.NA
            frame.isetitem(at, values)
        if field.name in factors:  # Parquet stores a dictionary only for text
            frame.isetitem(at, frame.iloc[:, at].astype("category").array)
    return frame


def from_column(column: Any) -> Any:
    """The values of one Arrow array or Polars series."""
    if hasattr(column, "to_frame"):
        return from_polars(column.to_frame()).iloc[:, 0].array
    return from_arrow({"values": column}).iloc[:, 0].array


def read_parquet(name: str, raw: bytes) -> pd.DataFrame:
    """A Parquet file, unless it would unpack past the size limit."""
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(raw))
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    size, coded, prefixed = 0, [], []
    for i in range(file.metadata.num_columns):
        chunks, leaf = [group.column(i) for group in groups], file.schema.column(i)
        for chunk in chunks:
            size += max(chunk.total_uncompressed_size, max(8, leaf.length) * chunk.num_values)
        ways = " ".join(way for chunk in chunks for way in chunk.encodings)
        if leaf.physical_type == "BYTE_ARRAY" and "DELTA_BYTE_ARRAY" in ways:
            prefixed.append(leaf.path)
        elif leaf.physical_type == "BYTE_ARRAY" and "DICTIONARY" in ways and "DELTA" not in ways:
            coded.append(leaf.path)
    check_file(name, size)
    # The footer does not say how long repeated text is, so it is measured without being kept.
    size, packed = 0, pq.ParquetFile(pa.BufferReader(raw), read_dictionary=coded)
    for path, group in product(coded + prefixed, range(len(groups))):
        rows = 256 if path in prefixed else 1 << 20
        for batch in packed.iter_batches(rows, [group], [path], use_threads=False):
            size += sum(map(_unpacked_size, batch.columns))
            check_file(name, size)
    return from_arrow(file.read(use_threads=False))


def _without_order(schema: Any) -> frozenset[str]:
    """A Polars Categorical lists levels as they were first met; only an Enum has an order."""
    return frozenset(name for name, kind in schema.items() if type(kind).__name__ == "Categorical")


def _convertible(column: Any) -> Any:
    """Decimals or a dictionary, in a type that reaches pandas as numbers or levels."""
    kind = column.type
    if pa.types.is_decimal(kind):
        digits = column.cast(pa.string())  # a direct cast does not give the nearest float
        if kind.scale != 0:
            return digits.cast(pa.float64())
        return column.cast(pa.int64()) if _longest(digits) <= 18 else column
    # pandas takes only signed codes, and levels that are distinct and not null.
    chunks = []
    for chunk in column.chunks or [pa.array([], kind)]:
        levels = chunk.dictionary.dictionary_encode()
        codes = levels.indices.take(chunk.indices)
        chunks.append(
            pa.DictionaryArray.from_arrays(codes, levels.dictionary, ordered=kind.ordered)
        )
    return pa.chunked_array(chunks)


def _longest(text: Any) -> int:
    return int(pc.max(pc.binary_length(text)).as_py() or 0)


def _unpacked_size(array: Any) -> int:
    if isinstance(array, pa.DictionaryArray):
        lengths = pc.binary_length(array.dictionary).take(array.indices)
        return int(np.sum(lengths.drop_null().to_numpy(), dtype=np.int64))
    if isinstance(array, pa.StructArray):
        return sum(map(_unpacked_size, array.flatten()))
    return _unpacked_size(array.values) if pa.types.is_nested(array.type) else int(array.nbytes)
