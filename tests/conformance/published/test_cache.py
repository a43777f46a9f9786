"""The published cache client against our cache."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from flamepy.core import cache
from flamepy.core.cache import ObjectRef, delete_objects, get_object, patch_object, put_object, update_object
from pyarrow import flight


def everything(base, patches):
    return [base, *patches]


def write_elsewhere(descriptor, value):
    """As another process would, leaving this one's copy alone."""
    client = cache._get_flight_client(os.environ["FLAME_CACHE_ENDPOINT"], cache._get_cache_tls_config())
    return cache._do_put_remote(client, descriptor, cache._serialize_object(value))


def test_put_get_patch_update_and_delete():
    ref = put_object("app/s", {"a": 1})
    assert (ref.endpoint, ref.version) == (os.environ["FLAME_CACHE_ENDPOINT"], 1)
    assert get_object(ObjectRef.decode(ref.encode())) == {"a": 1}
    assert [patch_object(ref, delta).version for delta in ("x", None)] == [2, 3]
    assert get_object(ref, everything) == [{"a": 1}, "x", None]
    assert update_object(ref, b"new").version == 4
    assert get_object(ref, everything) == [b"new"]
    delete_objects("app/*")
    for call in (get_object, lambda ref: patch_object(ref, 1)):
        with pytest.raises(KeyError, match=f"object <{ref.key}> not found"):
            call(ref)


def test_reads_are_conditional_and_incremental():
    ref = put_object("app/s", ["base"])
    assert get_object(ref) is get_object(ref)
    write_elsewhere(flight.FlightDescriptor.for_command(f"PATCH:{ref.key}"), "patch")
    fetched = cache._fetch_object_data(ref, 1)
    assert (fetched.mode, fetched.version, fetched.patches) == ("patches", 2, [cache.Patch(2, "patch")])
    assert get_object(ref, everything) == [["base"], "patch"]
    assert cache._fetch_object_data(ref, 2) is None
    write_elsewhere(flight.FlightDescriptor.for_path(ref.key), "replaced")
    assert get_object(ref, everything) == ["replaced"]


def test_a_held_copy_is_not_taken_for_an_object_made_after_a_delete():
    ref = put_object("app/s", "old")
    get_object(ref)
    list(flight.connect(ref.endpoint).do_action(("DELETE", ref.key.encode())))
    write_elsewhere(flight.FlightDescriptor.for_path(ref.key), "new")
    assert get_object(ref) == "new"


def test_an_array_far_over_grpcs_usual_limit():
    array = np.arange(5 << 20, dtype="f8")
    assert np.array_equal(get_object(put_object("app/large", array)), array)
    delete_objects("app/large")


def test_tables_keep_their_type_and_are_not_fetched_twice():
    table = pa.table({"n": [1, 2], "kind": pa.array(["a", "b"]).dictionary_encode()})
    for value in (table, table.to_batches()[0], table.slice(0, 0), pd.DataFrame({"n": [1]}, index=["x"])):
        ref = put_object("app/s", value)
        assert get_object(ref).equals(value)
        assert get_object(ref) is get_object(ref)


def test_patches_from_many_threads_all_arrive():
    ref = put_object("app/s", -1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: patch_object(ref, number), range(60)))
    assert sorted(get_object(ref, everything)) == list(range(-1, 60))


@pytest.mark.parametrize("size", [0, (2 << 20) + 1])
def test_an_uploaded_file_is_stored_whole(tmp_path, size):
    content = os.urandom(size)
    (tmp_path / "file").write_bytes(content)
    ref = cache.upload_object("app/pkg", str(tmp_path / "file"))
    # The published download_object fails against any server.
    stored = flight.connect(ref.endpoint).do_get(flight.Ticket(f"{ref.key}:0")).read_all()
    assert stored["data"].to_pylist() == [content]
