"""Data frames as Arrow tables, where they come back exactly as they were. The others are pickled."""

from __future__ import annotations

import sys
import warnings
from typing import Any


def from_pandas(frame: Any) -> Any:
    """The table, or None."""
    import pandas
    import pyarrow

    # Arrow keeps attributes only as JSON, and neither flags nor the frequency of an index.
    has_extras = frame.attrs or not frame.flags.allows_duplicate_labels
    axes = (frame.index, frame.columns)
    if type(frame) is not pandas.DataFrame or has_extras or any(getattr(it, "freq", None) for it in axes):
        return None
    # Of a MultiIndex, Arrow drops the levels that no row uses, and sorts the others.
    if any(isinstance(axis, pandas.MultiIndex) for axis in axes):
        return None
    if not _has_exact_cells(frame.index) or not all(_has_exact_cells(column) for _, column in frame.items()):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = pyarrow.Table.from_pandas(frame)
            # The columns and types come back the same way for any number of rows.
            empty = table.slice(0, 0).to_pandas()
    except (pyarrow.ArrowException, TypeError, ValueError, OverflowError):
        return None
    return table if _outline(empty) == _outline(frame) else None


def to_pandas(table: Any) -> Any:
    import pyarrow

    frame = table.to_pandas()
    # The codes of a categorical column would be a read-only view of the table.
    return frame.copy() if any(map(pyarrow.types.is_dictionary, table.schema.types)) else frame


def from_polars(frame: Any) -> Any:
    """The table, or None."""
    polars = sys.modules["polars"]
    if type(frame) is not polars.DataFrame or polars.Object in frame.dtypes:
        return None
    try:
        table = frame.to_arrow()
        is_exact = polars.from_arrow(table.slice(0, 0)).schema == frame.schema
    except (Exception, polars.exceptions.PanicException):
        return None
    return table if is_exact else None


def _has_exact_cells(values: Any) -> bool:
    """Arrow guesses a type for Python objects: lists become arrays, and dictionaries gain keys."""
    dtype = values.dtype
    categories = getattr(dtype, "categories", None)
    if categories is not None:
        return _has_exact_cells(categories)
    if str(dtype) == "object":
        return set(map(type, values.to_numpy())) <= {str, type(None)}
    # A nullable float column tells NaN from a missing value, and its conversion does not.
    return not str(dtype).startswith("Float")


def _outline(frame: Any) -> object:
    labels = [(type(label), label) for label in frame.columns]
    axes = [(type(axis), axis.name, _described(axis.dtype)) for axis in (frame.index, frame.columns)]
    return labels, axes, [_described(dtype) for dtype in frame.dtypes]


def _described(dtype: Any) -> object:
    """Equal dtypes may still differ in their storage, their class of time zone or their categories' order."""
    categories = getattr(dtype, "categories", None)
    of_categories = None if categories is None else (_described(categories.dtype), categories.tolist())
    return repr(dtype), getattr(dtype, "storage", None), type(getattr(dtype, "tz", None)), of_categories
