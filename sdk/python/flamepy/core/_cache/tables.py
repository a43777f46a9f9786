"""Tabular values, which are stored with their own Arrow schema so that any Flight client can read them."""

from __future__ import annotations

import sys
from typing import Any

from flamepy.core._cache import frames

_PREFIX = b"flame.cache."
_LOGICAL_TYPE = _PREFIX + b"logical_type"


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` without an import: no value has a type whose module is not loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def encode(value: Any, may_convert: bool) -> memoryview | None:
    """An Arrow IPC stream whose schema names the value's type, or None if it would not come back equal.

    With `may_convert`, a lazy frame is collected, and an object with `to_arrow()` becomes its table.
    """
    logical_type, table = _as_arrow(value, may_convert)
    if is_instance(table, "pyarrow", "RecordBatch"):
        batches = [table]
    elif is_instance(table, "pyarrow", "Table"):
        batches = table.to_batches()
    else:
        return None
    if not table.num_columns or not _has_plain_metadata(table.schema):
        return None
    if not may_convert and logical_type == b"pyarrow.table" and _has_several_dictionaries(table):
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
    table = reader.get_batch(0) if is_batch else reader.read_all()
    users_metadata = {key: text for key, text in metadata.items() if not key.startswith(_PREFIX)}
    table = table.replace_schema_metadata(users_metadata or None)
    try:
        if logical_type == b"pandas.dataframe":
            return frames.to_pandas(table)
        if logical_type == b"polars.dataframe":
            import polars

            return polars.from_arrow(table)
    except ImportError:
        pass
    return table


def _has_several_dictionaries(table: Any) -> bool:
    """The cache's files have one dictionary for a column, so merging them would change its indices."""
    return any(column.num_chunks > 1 and "dictionary<" in str(column.type) for column in table.columns)


def _has_plain_metadata(schema: Any) -> bool:
    """The cache takes only text there, and uses some keys itself."""
    if any(key.startswith(_PREFIX) for key in schema.metadata or ()):
        return False
    for metadata in (schema.metadata, *(field.metadata for field in schema)):
        for key, value in (metadata or {}).items():
            if not (_is_text(key) and _is_text(value)):
                return False
    return True


def _is_text(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _as_arrow(value: Any, may_convert: bool) -> tuple[bytes, Any]:
    if is_instance(value, "pyarrow", "Table"):
        return b"pyarrow.table", value
    if is_instance(value, "pyarrow", "RecordBatch"):
        return b"pyarrow.record_batch", value
    if is_instance(value, "pandas", "DataFrame"):
        return b"pandas.dataframe", frames.from_pandas(value)
    if may_convert and is_instance(value, "polars", "LazyFrame"):
        return b"polars.dataframe", value.collect().to_arrow()
    if is_instance(value, "polars", "DataFrame"):
        return b"polars.dataframe", frames.from_polars(value)
    if may_convert and callable(getattr(type(value), "to_arrow", None)):
        return b"dataset", value.to_arrow()
    return b"", None
