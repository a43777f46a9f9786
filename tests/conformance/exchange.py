"""Writes or checks one of each kind of object, with whichever flamepy this interpreter has.

`write` prints the references, `check` and `amend` read them from their second argument.
"""

import json
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
from flamepy.core.cache import ObjectRef, get_object, patch_object, put_object, update_object

TABLE = pa.table({"n": [1, 2, 3], "text": ["a", None, "c"]}, metadata={"owner": "me"})
VALUES = {
    "none": None,
    "bytes": bytes(range(256)) * 20_000,
    "nested": {"list": [1, 2.5, "é"], "set": {3}},
    "reference": ObjectRef("grpc://127.0.0.1:1", "a/s/o", 3),
    "array": np.arange(12, dtype="f4").reshape(3, 4),
    "fortran array": np.asfortranarray(np.arange(12, dtype="i2").reshape(3, 4)),
    "large array": np.arange(1 << 20, dtype="f8"),
    "arrays in a list": [np.arange(1 << 17), np.array([True, False])],
    "arrow array": pa.array([1, None, 3]),
    "table": TABLE,
    "empty table": TABLE.schema.empty_table(),
    "batch": TABLE.to_batches()[0],
    "frame": pd.DataFrame({"n": [1, 2], "kind": pd.Categorical(["a", "b"])}, index=["x", "y"]),
}
PATCHES = [{"step": 1}, np.arange(3), TABLE, TABLE.to_batches()[0], pa.array(["a"])]


def is_same(got, expected):
    if type(got) is not type(expected):
        return False
    if isinstance(expected, list):
        return len(got) == len(expected) and all(map(is_same, got, expected))
    if isinstance(expected, np.ndarray):
        return got.dtype == expected.dtype and np.array_equal(got, expected)
    if isinstance(expected, (pa.Table, pa.RecordBatch)):
        return got.equals(expected, check_metadata=True)
    return got.equals(expected) if hasattr(expected, "equals") else got == expected


def write():
    refs = {name: put_object("exchange/s", value) for name, value in VALUES.items()}
    refs["closure"] = put_object("exchange/s", lambda number: number + 1)
    for name in ("nested", "table"):
        for patch in PATCHES:
            patch_object(refs[name], patch)
    print(json.dumps({name: ref.encode().hex() for name, ref in refs.items()}))


def check(refs):
    assert [name for name, value in VALUES.items() if not is_same(get_object(refs[name]), value)] == []
    assert get_object(refs["closure"])(1) == 2
    for name in ("nested", "table"):
        assert is_same(get_object(refs[name], lambda _, patches: patches), PATCHES)
    print("all read")


def amend(refs):
    patch_object(update_object(refs["array"], "replaced"), "patched")
    print(get_object(refs["array"], lambda base, patches: [base, *patches]))


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write()
    else:
        given = {
            name: ObjectRef.decode(bytes.fromhex(text)) for name, text in json.loads(sys.argv[2]).items()
        }
        {"check": check, "amend": amend}[sys.argv[1]](given)
