"""What our client stores for each kind of value, and what comes back."""

import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from flamepy.core.cache import (
    ObjectRef,
    delete_objects,
    download_object,
    get_object,
    patch_object,
    put_object,
    update_object,
    upload_object,
)

MIB = 1 << 20
TABLE = pa.table({"n": [1, 2, 3], "text": ["a", None, "c"]}, metadata={"owner": "me"})
GRID = np.arange(24).reshape(2, 3, 4)
TENSORS = {
    **{
        code: GRID.astype(code) for code in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8")
    },
    "fortran": np.asfortranarray(GRID),
    "axes of length 1": GRID[0, 0][None, :, None],
    "one row of many": GRID[::2],
    "mapped": np.arange(MIB, dtype="f8"),
}
OTHER_ARRAYS = {
    "bool": np.array([True, False]),
    "big-endian": GRID.astype(">i4"),
    "strings": np.array(["a", "bc"]),
    "objects": np.array([{}, None]),
    "complex": np.array([1j]),
    "long double": np.ones(2, np.longdouble),
    "dates": np.array(["2020-01-01"], "datetime64[D]"),
    "records": np.zeros(2, [("x", "i4"), ("y", "f8")]),
    "masked": np.ma.masked_array([1, 2], [False, True]),
    "strided": GRID[:, ::2],
    "no axes": np.array(5),
    "empty": np.zeros((0, 3)),
}


@pytest.fixture
def round_trip(app):
    return lambda value: get_object(put_object(f"{app}/s", value))


@pytest.mark.parametrize(
    "value",
    [None, b"", b"FLM\x01", "é", 2**70, {"a": [1.5]}, bytes(MIB), bytearray(MIB), ["x" * MIB, 1]],
    ids=lambda value: type(value).__name__,
)
def test_plain_values_are_marked_pickles(plain, app, value):
    ref = put_object(f"{app}/s", value)
    ((_, _, stored),) = plain.rows(ref.key)
    assert stored[:6] == b"FLM\x00\x80\x05"
    assert pickle.loads(stored[4:]) == get_object(ref) == value
    assert type(get_object(ref)) is type(value)


def test_closures_are_stored_by_value(round_trip):
    offset = 3
    assert round_trip(lambda number: number + offset)(4) == 7


def test_an_unmarked_value_is_an_older_clients_pickle(plain, app):
    assert get_object(ObjectRef(**plain.put(f"{app}/s", pickle.dumps({"old": 1})))) == {"old": 1}


@pytest.mark.parametrize("array", TENSORS.values(), ids=TENSORS)
def test_numeric_arrays_are_arrow_tensors(plain, app, array):
    ref = put_object(f"{app}/s", array)
    ((_, _, stored),) = plain.rows(ref.key)
    assert stored[:4] == b"FLM\x01"
    np.testing.assert_array_equal(pa.ipc.read_tensor(pa.py_buffer(stored[4:])).to_numpy(), array, strict=True)

    by_pyarrow = pa.BufferOutputStream()
    by_pyarrow.write(b"FLM\x01")
    pa.ipc.write_tensor(pa.Tensor.from_numpy(array), by_pyarrow)
    for source in (ref, ObjectRef(**plain.put(f"{app}/s", by_pyarrow.getvalue().to_pybytes()))):
        got = get_object(source)
        np.testing.assert_array_equal(got, array, strict=True)
        assert (got.flags.writeable, got.flags.aligned) == (False, True)
        assert got.flags.f_contiguous == array.flags.f_contiguous


@pytest.mark.parametrize("array", OTHER_ARRAYS.values(), ids=OTHER_ARRAYS)
def test_other_arrays_lose_nothing(round_trip, array):
    got = round_trip(array)
    assert (type(got), got.shape, got.dtype, got.tolist()) == (
        type(array),
        array.shape,
        array.dtype,
        array.tolist(),
    )


def test_arrays_in_containers_are_pickled_and_writable(round_trip):
    arrays = [np.arange(MIB), np.asfortranarray(np.arange(MIB).reshape(4, -1))]
    for got, array in zip(round_trip(arrays), arrays, strict=True):
        np.testing.assert_array_equal(got, array)
        assert got.flags.writeable


@pytest.mark.parametrize("make", [bytes, np.ones, lambda size: {"inside": np.ones(size)}])
def test_a_put_does_not_copy_large_buffers(app, make):
    put_object(f"{app}/s", make(1))
    value = make(2 * MIB)
    tracemalloc.start()
    try:
        put_object(f"{app}/s", value)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


def test_a_put_lets_go_of_the_value(app):
    value = bytearray(MIB)
    for _ in range(20):
        put_object(f"{app}/s", value)
        # Resizing fails while anybody holds the buffer.
        value += b"more"
    assert len(value) == MIB + 80


def test_a_mapped_array_outlives_its_object_and_cannot_be_written(app):
    ref = put_object(f"{app}/s", np.arange(MIB))
    array = get_object(ref)[10:]
    update_object(ref, np.zeros(MIB))
    delete_objects(ref.key)
    assert array.sum() == np.arange(10, MIB).sum()
    with pytest.raises(ValueError, match="WRITEABLE"):
        array.flags.writeable = True


def test_a_second_reader_maps_without_copying(node, app):
    ref = put_object(f"{app}/s", np.ones(4 * MIB))
    reader = f"""
from flamepy.cache import ObjectRef, get_object
array = get_object({ref!r})
for line in open("/proc/self/maps"):
    start, end = (int(address, 16) for address in line.split()[0].split("-"))
    if start <= array.ctypes.data and array.ctypes.data + array.nbytes <= end:
        print(array.sum(), array.ctypes.data % 64, line.split()[-1])
"""
    expected = [str(4.0 * MIB), "0", str(node.root / f"{ref.key}.arrow")]
    assert node.run(sys.executable, "-c", reader).stdout.split() == expected


def test_a_client_that_cannot_open_the_caches_files_streams_instead(node, app):
    script = f"""
import os, resource
from flamepy.cache import get_object, put_object
value = os.urandom({3 * MIB + 1})
get_object(put_object("{app}/s", value))
resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
print(get_object(put_object("{app}/s", value)) == value)
"""
    assert node.run(sys.executable, "-c", script).stdout == "True\n"


def test_an_object_over_2_gib(node, plain, app):
    array = np.zeros((2 << 30) + 4096, "u1")
    marks = [0, 1 << 30, (2 << 30) - 1, 2 << 30, array.size - 1]
    array[marks] = [1, 2, 3, 4, 5]
    try:
        ref = put_object(f"{app}/s", array)
        got = get_object(ref)
        assert (got.size, got[marks].tolist()) == (array.size, [1, 2, 3, 4, 5])
        with pa.memory_map(str(node.root / f"{ref.key}.arrow")) as file:
            assert pa.ipc.open_file(file).get_batch(0)["data"][0].as_buffer().size > array.size
        with pytest.raises(pa.ArrowException, match="Flight carries 2 GiB at most"):
            plain.rows(ref.key)
    finally:
        delete_objects(f"{app}/*")


class Dataset:
    def to_arrow(self):
        return TABLE


@pytest.mark.parametrize(
    ("value", "logical_type", "expected"),
    [
        (TABLE, b"pyarrow.table", TABLE),
        (TABLE.schema.empty_table(), b"pyarrow.table", TABLE.schema.empty_table()),
        (pa.Table.from_batches([], TABLE.schema), b"pyarrow.table", TABLE.schema.empty_table()),
        (pa.table({"n": np.arange(MIB)}), b"pyarrow.table", pa.table({"n": np.arange(MIB)})),
        (TABLE.to_batches()[0], b"pyarrow.record_batch", TABLE.to_batches()[0]),
        (Dataset(), b"dataset", TABLE),
    ],
    ids=["table", "no rows", "no batches", "mapped", "batch", "dataset"],
)
def test_arrow_data_is_stored_natively(plain, app, value, logical_type, expected):
    ref = put_object(f"{app}/s", value)
    assert plain.table(f"{ref.key}:0").schema.metadata[b"flame.cache.logical_type"] == logical_type
    got = get_object(ref)
    assert type(got) is type(expected)
    assert got.equals(expected, check_metadata=True)


def test_data_frames_come_back_as_themselves(plain, app, round_trip):
    frame = pd.DataFrame({"n": [1, 2], "kind": pd.Categorical(["a", "b"])}, index=["x", "y"])
    ref = put_object(f"{app}/s", frame)
    assert plain.table(f"{ref.key}:0")["n"].to_pylist() == [1, 2]
    pd.testing.assert_frame_equal(get_object(ref), frame)

    polar = pl.DataFrame({"n": [1, 2], "text": ["a", "b"]})
    assert round_trip(polar).equals(polar)
    assert round_trip(polar.lazy()).equals(polar)


def test_a_frame_that_arrow_cannot_hold_is_pickled(round_trip):
    for frame in (pd.DataFrame({"mixed": [1, "a"]}), pd.DataFrame([[1, 2]], columns=["same", "same"])):
        pd.testing.assert_frame_equal(round_trip(frame), frame)


def test_a_frame_is_a_table_where_its_library_is_absent(app, monkeypatch):
    ref = put_object(f"{app}/s", pl.DataFrame({"n": [1]}))
    monkeypatch.setitem(sys.modules, "polars", None)
    assert get_object(ref) == pa.table({"n": [1]})


def test_arrow_patches_and_a_patched_table(plain, app):
    ref = put_object(f"{app}/s", TABLE)
    patches = [TABLE, pa.array([1, None]), TABLE.to_batches()[0]]
    for patch in patches:
        patch_object(ref, patch)
    assert [data[:4] for _, _, data in plain.rows(ref.key)[1:]] == [b"FLM\x02", b"FLM\x03", b"FLM\x04"]
    assert get_object(ref, lambda *parts: parts) == (TABLE, patches)


@pytest.mark.parametrize("size", [0, 10, 3 * MIB + 1])
def test_files_go_up_and_come_down(plain, app, tmp_path, size):
    content = np.random.default_rng(size).bytes(size)
    (tmp_path / "in").write_bytes(content)
    ref = upload_object(f"{app}/pkg/x.tar.gz", tmp_path / "in")
    assert (ref.key, ref.version) == (f"{app}/pkg/x.tar.gz", 1)
    assert plain.rows(ref.key) == [(1, "base", content)]
    download_object(upload_object(f"{app}/pkg", str(tmp_path / "in")), str(tmp_path / "new/place/out"))
    assert (tmp_path / "new/place/out").read_bytes() == content


def test_file_transfers_that_fail(app, tmp_path):
    with pytest.raises(FileNotFoundError, match="File not found"):
        upload_object(f"{app}/pkg", tmp_path / "absent")
    with pytest.raises(ValueError, match="Invalid key format"):
        upload_object(f"{app}/*", __file__)
    with pytest.raises(ValueError, match="Failed to upload file to cache server"):
        upload_object(f"{app}/pkg", tmp_path)

    ref = upload_object(f"{app}/pkg", __file__)
    with pytest.raises(ValueError, match="Failed to download file from cache server"):
        download_object(ref, tmp_path)
    with pytest.raises(ValueError, match=r"Failed to download.*patched"):
        download_object(patch_object(ref, 1), tmp_path / "out")
    with pytest.raises(KeyError, match="not found"):
        download_object(ObjectRef(ref.endpoint, f"{app}/pkg/absent"), tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_download_that_fails_half_way_leaves_no_file(node, app, tmp_path):
    script = f"""
import resource
from flamepy.core.cache import ObjectRef, download_object
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
download_object({upload_object(f"{app}/pkg", __file__)!r}, {str(tmp_path / "out")!r})
"""
    assert "Failed to download file" in node.run(sys.executable, "-Bc", script, check=False).stderr
    assert not (tmp_path / "out").exists()
