"""Apache Parquet."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from dalib.formats.raw import reading
from dalib.formats.tables.columns import FormatDefaults
from dalib.formats.tables.table import Categorical, Column, Context, Instants, Table

_PER_HOUR = {"s": 3600, "ms": 3.6e6, "us": 3.6e9, "ns": 3.6e12}


def _column(values: Any) -> Column:
    kind = values.type
    if pa.types.is_date(kind):
        return _column(values.cast(pa.timestamp("ms")))
    if pa.types.is_timestamp(kind):  # in UTC, whatever zone it is shown in
        return Instants(values.cast(pa.int64()).to_numpy() / _PER_HOUR[kind.unit])
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return np.array(values.to_numpy())  # a copy, so that Arrow's memory can go
    if pa.types.is_boolean(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.array(values.cast(pa.float64()).to_numpy())
    encoded = values if pa.types.is_dictionary(kind) else values.dictionary_encode()
    labels = encoded.combine_chunks()
    cells = labels.dictionary.to_pylist()
    names = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
    codes = labels.indices.cast(pa.int32()).fill_null(len(names))
    return Categorical(np.array(codes), [*names, ""])


def read(path: Path, name: str, context: Context) -> list[Table]:
    columns, units = {}, {}
    with reading(name, "Parquet", pa.ArrowException), path.open("rb") as content:
        about = parquet.read_metadata(content)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
        rows = max(about.num_rows, sum(group.num_rows for group in groups))
        declared = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        declared = max(declared, 8 * rows * about.num_columns)
        context.limits.check_unpacked(declared, f"{name} declares")
        context.limits.check_observations(rows, name)
        context.limits.check_memory(declared, f"The columns of {name}")
        # Text stays in its dictionary, where a few bytes could unfold to any size.
        paths = [about.schema.column(i).path for i in range(about.num_columns)]
        file = parquet.ParquetFile(content, metadata=about, read_dictionary=paths)
        for field in file.schema_arrow:
            if not field.name.startswith("__index_level_") and not pa.types.is_nested(field.type):
                columns[field.name] = _column(file.read([field.name], use_threads=False).column(0))
                stated = (field.metadata or {}).get(b"units", b"")
                is_zoned = pa.types.is_timestamp(field.type) and field.type.tz
                units[len(columns) - 1] = "UTC" if is_zoned else stated.decode(errors="replace")
                pa.default_memory_pool().release_unused()
        if {len(column) for column in columns.values()} - {rows}:
            raise ValueError("its columns differ in length")
    lines, defaults = range(1, rows + 1), FormatDefaults("row")
    table = Table(name, list(columns), list(columns.values()), lines, context.options, defaults)
    table.units.update(units)
    return [table]
