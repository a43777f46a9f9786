"""Seeded values of about any size, and a strict description by which to compare them.

Tasks import this module too, so that a value is described in the process where it arrives.
"""

import dataclasses
import datetime
import decimal
import functools
import hashlib
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

MAKERS = {}


def add_family(family, makers):
    """Each maker takes a generator and a number of rows. The family also gives one dict of them all."""
    for name, make in makers.items():
        MAKERS[f"{family}.{name}"] = make
    MAKERS[f"{family}.all"] = lambda rng, n: {name: make(rng, n) for name, make in makers.items()}


def cycle(rng, n, *choices):
    """In a random order, but with every choice in even a short list."""
    return [choices[index % len(choices)] for index in rng.permutation(n)]


def read_only(array):
    array.flags.writeable = False
    return array


class Tagged(np.ndarray):
    pass


class Results(pd.DataFrame):
    _metadata = ["model"]  # noqa: RUF012

    @property
    def _constructor(self):
        return Results


@dataclasses.dataclass
class Scores:
    model: str
    values: object

    def to_arrow(self):
        return pa.table({"score": self.values})


@dataclasses.dataclass(slots=True)
class Batch:
    observations: object
    extras: object


def results(rng, n):
    frame = Results({"score": rng.random(n)})
    frame.model = "baseline"
    return frame


def annotated(rng, n):
    frame = pd.DataFrame({"x": rng.random(n)}).rename_axis(index="step", columns="metric")
    frame.attrs = {"shape": (1, 2), 3: "not a string"}
    return frame.set_flags(allows_duplicate_labels=False)


def numbers(rng, n):
    return pa.array(rng.integers(99, size=n), mask=rng.random(n) < 0.1)


def words(rng, n):
    return cycle(rng, n, "a", "", None, "longer than twelve bytes", "é")


def dictionary_chunks(rng, n):
    halves = [cycle(rng, n, "a", "b"), cycle(rng, n, "c", None, "a")]
    return pa.chunked_array([pa.array(half).dictionary_encode() for half in halves])


def with_metadata(rng, n):
    field = pa.field("x", pa.float64(), nullable=False, metadata={"unit": "m"})
    return pa.table([rng.random(n)], schema=pa.schema([field], metadata={b"\xff": b"\x00", "source": "test"}))


def aliased(rng, n):
    array = rng.random(n)
    return [array, (array, {"again": array})]


add_family(
    "plain",
    {
        "bytes": lambda rng, n: rng.bytes(n),
        "bytearray": lambda rng, n: bytearray(rng.bytes(n)),
        "text": lambda rng, n: "é" + "x" * n,
        "list": lambda rng, n: cycle(rng, n, 1, 1.0, True, None, 2**70, (1,), [1], -0.0),
    },
)
add_family(
    "numpy",
    {
        "floats": lambda rng, n: rng.random(n),
        "fortran": lambda rng, n: np.asfortranarray(rng.integers(99, size=(n, 3), dtype=np.int16)),
        "strided": lambda rng, n: rng.random((n, 4))[::-1, ::2],
        "transposed": lambda rng, n: rng.random((2, n, 2), np.float32).transpose(1, 0, 2),
        "broadcast": lambda rng, n: np.broadcast_to(rng.random(2), (n, 2)),
        "read_only": lambda rng, n: read_only(rng.random(n)),
        "big_endian": lambda rng, n: rng.random(n).astype(">f4"),
        "long_long": lambda rng, n: rng.integers(99, size=n).astype(np.longlong),
        "booleans": lambda rng, n: rng.random(n) < 0.5,
        "odd_dtypes": lambda rng, n: [
            rng.integers(99, size=n).astype(kind) for kind in ("f2", "c8", "M8[D]", "m8[ms]", "U3", "S2")
        ],
        "dtype_metadata": lambda rng, n: rng.random(n).astype(np.dtype("f4", metadata={"unit": "m"})),
        "records": lambda rng, n: np.rec.fromarrays(
            [rng.random(n), rng.random(n) < 0.5], names="reward,done"
        ),
        "objects": lambda rng, n: np.array(cycle(rng, n, None, 2**70, "a", 1.5), object),
        "subclass": lambda rng, n: rng.random(n).view(Tagged),
        "masked": lambda rng, n: np.ma.array(rng.random(n), mask=rng.random(n) < 0.5, fill_value=-1),
        "empty_and_scalar": lambda rng, n: (np.zeros((0, n)), np.array(1.5), np.float32(2), rng.random(n)),
    },
)
add_family(
    "pandas",
    {
        "numbers": lambda rng, n: pd.DataFrame(
            {"x": rng.random(n), "n": rng.integers(99, size=n, dtype=np.uint8)}
        ),
        "list_cells": lambda rng, n: pd.DataFrame(
            {"list": cycle(rng, n, [1, 2], []), "tuple": cycle(rng, n, (1,), (2, 3))}
        ),
        "dict_cells": lambda rng, n: pd.DataFrame({"call": cycle(rng, n, {"id": 2**53 + 1}, {"q": "x"})}),
        "object_numbers": lambda rng, n: pd.DataFrame(
            {"id": cycle(rng, n, 2**53 + 1, None), "x": cycle(rng, n, 1, 1.5)}, dtype=object
        ),
        "huge_integers": lambda rng, n: pd.DataFrame({"id": cycle(rng, n, 2**70, 1)}),
        "none_and_nan": lambda rng, n: pd.DataFrame({"text": cycle(rng, n, "a", None, np.nan)}, dtype=object),
        "strings": lambda rng, n: pd.DataFrame(
            {"text": words(rng, n), "python": pd.array(words(rng, n), "string[python]")}
        ),
        "categories": lambda rng, n: pd.DataFrame(
            {
                "level": pd.Categorical(cycle(rng, n, "low", "high", None), ["low", "unused", "high"], True),
                "bin": pd.cut(rng.random(n), [0, 0.5, 1]),
            }
        ),
        "times": lambda rng, n: pd.DataFrame(
            {
                "took": rng.integers(99, size=n).astype("m8[s]"),
                "day": pd.period_range("2020", periods=n, freq="D"),
            },
            pd.date_range("2020-03-29", periods=n, freq="min", tz="Europe/Paris"),
        ),
        "multi_index": lambda rng, n: pd.DataFrame(
            rng.random((n, 2)),
            pd.MultiIndex.from_arrays([cycle(rng, n, "a", "b"), range(n)], names=["run", None]),
            pd.MultiIndex.from_tuples([("loss", 1), ("loss", 2)]),
        ),
        "column_names": lambda rng, n: pd.DataFrame(
            rng.random((n, 3)), range(5, 5 + 2 * n, 2), [0, "0", 1.5]
        ),
        "repeated_columns": lambda rng, n: pd.DataFrame(rng.random((n, 2)), columns=["x", "x"]),
        "range_columns": lambda rng, n: pd.DataFrame(rng.random((n, 2))),
        "attrs": annotated,
        "nullable": lambda rng, n: pd.DataFrame(
            {
                kind: pd.array(cycle(rng, n, 0, 1, None), kind)
                for kind in ("Int64", "Float32", "boolean", "int8[pyarrow]")
            }
        ),
        "series": lambda rng, n: pd.Series(rng.random(n), rng.permutation(n), name=("loss", 1)),
        "subclass": results,
    },
)
add_family(
    "arrow",
    {
        "table": lambda rng, n: pa.table({"n": numbers(rng, n), "text": words(rng, n)}),
        "batch": lambda rng, n: pa.record_batch({"n": numbers(rng, n)}),
        "array": numbers,
        "chunked_array": dictionary_chunks,
        "slice": lambda rng, n: pa.table({"n": numbers(rng, n + 3), "text": words(rng, n + 3)}).slice(3),
        "dictionaries": lambda rng, n: pa.table({"label": dictionary_chunks(rng, n)}),
        "nested": lambda rng, n: pa.table(
            {
                "struct": cycle(rng, n, {"a": [1]}, {"a": None}, None),
                "map": pa.array(cycle(rng, n, [("k", 1)], []), pa.map_(pa.string(), pa.int8())),
                "pair": pa.FixedSizeListArray.from_arrays(rng.random(2 * n), 2),
            }
        ),
        "views": lambda rng, n: pa.table(
            {
                "text": pa.array(words(rng, n), pa.string_view()),
                "list": pa.array(cycle(rng, n, [1], [], None), pa.list_view(pa.int8())),
            }
        ),
        "run_ends": lambda rng, n: pa.table(
            {"run": pa.RunEndEncodedArray.from_arrays(np.arange(1, n + 1) * 2, rng.random(n))}
        ),
        "metadata": with_metadata,
        "no_columns": lambda rng, n: pa.table({"n": numbers(rng, n)}).select([]),
        "no_rows": lambda rng, n: pa.record_batch(
            {"n": numbers(rng, 0), "label": pa.array(["a"]).dictionary_encode()[:0]}
        ),
    },
)
add_family(
    "polars",
    {
        "numbers": lambda rng, n: pl.DataFrame({"x": rng.random(n), "text": words(rng, n)}),
        "labels": lambda rng, n: pl.DataFrame(
            [
                pl.Series("enum", cycle(rng, n, "low", "high", None), pl.Enum(["low", "unused", "high"])),
                pl.Series("category", words(rng, n), pl.Categorical),
            ]
        ),
        "nested": lambda rng, n: pl.DataFrame(
            {
                "struct": cycle(rng, n, {"a": 1, "b": "x"}, {"a": None, "b": None}, None),
                "array": rng.random((n, 2)),
            }
        ),
        "decimals_and_times": lambda rng, n: pl.DataFrame(
            [
                pl.Series("price", cycle(rng, n, decimal.Decimal("1.10"), None), pl.Decimal(9, 2)),
                pl.Series("at", rng.integers(10**12, size=n)).cast(pl.Datetime("ms", "Asia/Tokyo")),
                pl.Series("time", cycle(rng, n, datetime.time(1, 2), None)),
            ]
        ),
        "int128": lambda rng, n: pl.DataFrame(pl.Series("id", cycle(rng, n, 2**100, None), pl.Int128)),
        "nulls": lambda rng, n: pl.DataFrame({"nothing": [None] * n, "x": rng.random(n)}),
        "series": lambda rng, n: pl.Series("x", rng.random(n)),
        "lazy": lambda rng, n: pl.LazyFrame({"x": rng.random(n)}).filter(pl.col("x") > 0.5),
    },
)
add_family(
    "objects",
    {
        "to_arrow": lambda rng, n: Scores("baseline", rng.random(n)),
        "to_arrow_in_a_list": lambda rng, n: [Scores("baseline", rng.random(n))],
        "slots": lambda rng, n: Batch(rng.random((n, 2)), {"frame": annotated(rng, n), 1: numbers(rng, n)}),
        "aliased": aliased,
        "many_small_arrays": lambda rng, n: list(rng.random((n, 64))),
    },
)


def make(name, rows):
    """The same value in every process, and a new copy each time."""
    return MAKERS[name](np.random.default_rng([rows, *name.encode()]), rows)


@functools.cache
def rows_for(name, size):
    """How many rows pickle to about `size` bytes. Another process may find a slightly different number."""
    few, many = (len(pickle.dumps(make(name, rows), 5)) for rows in (64, 576))
    bytes_a_row = (many - few) / 512
    # Some values, such as a table with no columns, do not grow.
    return max(4, 64 + int((size - few) / bytes_a_row)) if bytes_a_row > 0.5 else 4


def copied(value):
    return pickle.loads(pickle.dumps(value, 5))


def describe(value, path="value", seen=None):
    """A flat dict of facts, equal for two values only if they have the same contents, types and dtypes."""
    seen = {} if seen is None else seen
    found = {f"{path} type": f"{type(value).__module__}.{type(value).__qualname__}"}
    if isinstance(value, np.ndarray) and seen.setdefault(id(value), path) != path:
        return {**found, f"{path} is": seen[id(value)]}
    if (parts := _parts(value)) is None:
        return found | {f"{path} {name}": fact for name, fact in facts(value).items()}
    for key, part in parts:
        found |= describe(part, f"{path}[{key!r}]", seen)
    return {**found, f"{path} keys": digest([key for key, _ in parts])}


def _parts(value):
    if dataclasses.is_dataclass(value):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple) and (len(value) < 10 or isinstance(value[0], np.ndarray)):
        return list(enumerate(value))
    return None


def digest(contents):
    """`repr` tells 1 from 1.0 and `True`, a list from a tuple or an array, and `None` from NaN."""
    if isinstance(contents, bytes):
        return hashlib.sha1(contents).hexdigest()
    text = repr(contents)
    return text if len(text) < 100 else f"{text[:80]}... {digest(text.encode())}"


@functools.singledispatch
def facts(value):
    return {"contents": digest(value)}


@facts.register
def _(array: np.ndarray):
    found = {
        "dtype": (repr(array.dtype), array.dtype.str, dict(array.dtype.metadata or {})),
        "shape": array.shape,
        "order": (array.flags.c_contiguous, array.flags.f_contiguous),
        "aligned": array.flags.aligned,
        "writable": array.flags.writeable,
        "contents": _elements(np.asarray(array)),
    }
    if isinstance(array, np.ma.MaskedArray):
        found |= {"mask": _elements(array.mask), "fill value": repr(array.fill_value)}
    return found


def _elements(array):
    return digest(array.tolist() if array.dtype.hasobject else array.tobytes())


def _pandas_cells(column):
    """Of a series or an index."""
    dtype, cells = column.dtype, column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return _pandas_index(dtype.categories), dtype.ordered, _elements(cells.codes)
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return repr(dtype), repr(getattr(dtype, "tz", None)), _elements(cells.asi8)
    if isinstance(dtype, np.dtype):
        return repr(dtype), _elements(column.to_numpy())
    return repr(dtype), getattr(dtype, "storage", None), _elements(column.to_numpy(object))


def _pandas_index(index):
    levels = [_pandas_cells(index.get_level_values(level)) for level in range(index.nlevels)]
    return type(index).__name__, list(index.names), repr(getattr(index, "freq", None)), levels


def _takes_a_write(frame, position):
    try:
        frame.iat[position] = frame.iat[position]
    except ValueError:
        return False
    return True


@facts.register
def _(frame: pd.DataFrame):
    # Writes come first: once a view of a column exists, pandas would copy rather than refuse.
    found = {
        f"column {place} writable": _takes_a_write(frame, (0, place))
        for place, dtype in enumerate(frame.dtypes)
        if dtype.kind != "O"
    }
    found |= {f"column {place}": _pandas_cells(column) for place, (_, column) in enumerate(frame.items())}
    return found | {
        "index": _pandas_index(frame.index),
        "columns": _pandas_index(frame.columns),
        "attrs": repr(frame.attrs),
        "flags": repr(frame.flags),
        "metadata": [getattr(frame, name, None) for name in frame._metadata],
    }


@facts.register
def _(series: pd.Series):
    return {
        "writable": _takes_a_write(series, 0),
        "name": repr(series.name),
        "index": _pandas_index(series.index),
        "contents": _pandas_cells(series),
    }


@facts.register(pa.Array)
@facts.register(pa.ChunkedArray)
def _(array):
    array.validate(full=True)
    return {"dtype": str(array.type), "contents": digest(array.to_pylist())}


@facts.register(pa.Table)
@facts.register(pa.RecordBatch)
def _(table):
    found = {"rows": table.num_rows, "metadata": table.schema.metadata or None}
    for place, field in enumerate(table.schema):
        found[f"column {place}"] = field.name, field.nullable, field.metadata or None, facts(table[place])
    return found


@facts.register
def _(series: pl.Series):
    return {
        "name": series.name,
        "dtype": repr(series.dtype),
        "contents": digest(
            series.to_physical().to_list() if series.dtype.is_temporal() else series.to_list()
        ),
    }


@facts.register
def _(frame: pl.DataFrame):
    return {f"column {place}": facts(column) for place, column in enumerate(frame)}


@facts.register
def _(frame: pl.LazyFrame):
    return facts(frame.collect())


def differences(arrived, expected):
    """Between two descriptions. What is writable where a pickled copy is not has lost nothing."""
    return [
        f"{name}: {arrived.get(name)}, not {expected.get(name)}"
        for name in {**expected, **arrived}
        if arrived.get(name) != expected.get(name) and not (name.endswith(" writable") and arrived.get(name))
    ]
