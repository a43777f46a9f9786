"""Tabular values, which are stored with their own Arrow schema so that any Flight client can read them."""

from __future__ import annotations

import sys
from typing import Any

_PREFIX = b"flame.cache."
_LOGICAL_TYPE = _PREFIX + b"logical_type"


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` without an import: no value has a type whose module is not loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def encode(value: Any) -> memoryview | None:
    """An Arrow IPC stream whose schema names the value's type, or None for a value that is not tabular."""
    logical_type, table = _as_arrow(value)
    if is_instance(table, "pyarrow", "RecordBatch"):
        batches = [table]
    elif is_instance(table, "pyarrow", "Table"):
        batches = table.to_batches()
    else:
        return None
    import pyarrow

    ours = {_PREFIX + b"format": b"arrow-table-v1", _PREFIX + b"version": b"0", _LOGICAL_TYPE: logical_type}
    schema = table.schema.with_metadata({**(table.schema.metadata or {}), **ours})
    return stream(schema, batches or [pyarrow.RecordBatch.from_pylist([], schema=schema)])


def stream(schema: Any, contents: list[Any]) -> memoryview:
    """Tables or batches as one Arrow IPC stream."""
    import pyarrow

    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, schema) as writer:
        for content in contents:
            writer.write(content)
    return memoryview(sink.getvalue())


def decode(file: memoryview) -> Any:
    """Reads an Arrow IPC file in place, as the type that was stored."""
    import pyarrow

    reader = pyarrow.ipc.open_file(pyarrow.py_buffer(file))
    metadata = reader.schema.metadata or {}
    logical_type = metadata.get(_LOGICAL_TYPE)
    is_batch = logical_type == b"pyarrow.record_batch" and reader.num_record_batches == 1
    table = (reader.get_batch(0) if is_batch else reader.read_all()).replace_schema_metadata(
        {key: text for key, text in metadata.items() if not key.startswith(_PREFIX)} or None
    )
    try:
        if logical_type == b"pandas.dataframe":
            return table.to_pandas()
        if logical_type == b"polars.dataframe":
            import polars

            return polars.from_arrow(table)
    except ImportError:
        pass
    return table


def _as_arrow(value: Any) -> tuple[bytes, Any]:
    if is_instance(value, "pyarrow", "Table"):
        return b"pyarrow.table", value
    if is_instance(value, "pyarrow", "RecordBatch"):
        return b"pyarrow.record_batch", value
    # A subclass would come back as a plain frame, so it is pickled.
    if type(value) is getattr(sys.modules.get("pandas"), "DataFrame", None):
        return b"pandas.dataframe", _from_pandas(value)
    if is_instance(value, "polars", "LazyFrame"):
        return b"polars.dataframe", value.collect().to_arrow()
    if is_instance(value, "polars", "DataFrame"):
        return b"polars.dataframe", value.to_arrow()
    if callable(getattr(type(value), "to_arrow", None)):
        return b"dataset", value.to_arrow()
    return b"", None


def _from_pandas(frame: Any) -> Any:
    """None for a frame that Arrow cannot hold, such as one with mixed objects or repeated column names."""
    import pyarrow

    try:
        return pyarrow.Table.from_pandas(frame)
    except (pyarrow.ArrowException, TypeError, ValueError, OverflowError):
        return None
