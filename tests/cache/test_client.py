"""Our client's calls, and what it keeps between them."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from flamepy.core import cache
from flamepy.core._cache import transport
from flamepy.core._cache.errors import CacheError
from flamepy.core.cache import ObjectRef, delete_objects, get_object, patch_object, put_object, update_object
from harness import free_ports
from pyarrow import flight


def everything(base, patches):
    return [base, *patches]


def patch_elsewhere(ref, delta):
    """As another process would, leaving this one's copy alone."""
    client = cache._get_flight_client(ref.endpoint, cache._get_cache_tls_config())
    descriptor = flight.FlightDescriptor.for_command(f"PATCH:{ref.key}")
    return cache._do_put_remote(client, descriptor, cache._serialize_object(delta))


def is_held(ref):
    with cache._cache_lock:
        return (ref.endpoint, ref.key) in cache._object_cache


@pytest.fixture
def ref(app):
    return put_object(f"{app}/s", ["base"])


@pytest.fixture
def traffic(monkeypatch):
    """The versions of the parts that have been fetched, and of those that have been decoded."""
    fetched, decoded, get, decode = [], [], transport.get, transport.Part.decode

    def watched_get(*arguments):
        parts = get(*arguments)
        fetched.extend(part.version for part in parts)
        return parts

    monkeypatch.setattr(transport, "get", watched_get)
    monkeypatch.setattr(transport.Part, "decode", lambda part: decoded.append(part.version) or decode(part))
    return fetched, decoded


def test_any_reference_reads_the_latest_state(node, ref):
    assert (ref.endpoint, ref.version) == (node.cache_endpoint, 1)
    assert get_object(ref, everything) == [["base"]]
    assert [patch_object(ref, delta).version for delta in ("a", None)] == [2, 3]
    assert (get_object(ref), get_object(ref, everything)) == (["base"], [["base"], "a", None])
    assert update_object(ref, "new") == ObjectRef(ref.endpoint, ref.key, 4)
    assert (get_object(ref, everything), ref.version) == (["new"], 1)


def test_the_form_of_a_put_is_told_by_count_and_keyword(app):
    newer = [
        put_object(f"{app}/s", "v"),
        put_object(f"{app}/s", obj="v"),
        put_object(key_prefix=f"{app}/s", obj="v"),
    ]
    older = [
        put_object(app, "s", None),
        put_object(app, "s", obj=None),
        put_object(application_id=app, session_id="s", obj=None),
    ]
    assert [(ref.version, get_object(ref)) for ref in newer + older] == [(1, "v")] * 3 + [(0, None)] * 3
    assert all(ref.key.startswith(f"{app}/s/") for ref in newer + older)
    assert update_object(older[0], 1).version == 2
    for mixed in ({"key_prefix": f"{app}/s", "session_id": "s", "obj": 1}, {"application_id": app, "obj": 1}):
        with pytest.raises(TypeError):
            put_object(**mixed)
    with pytest.raises(ValueError, match="Invalid key prefix"):
        put_object(app, "s")


def test_errors_are_key_errors_and_value_errors(app, ref):
    get_object(ref)
    delete_objects(f"{app}/*")
    assert not is_held(ref)
    for call in (get_object, lambda ref: patch_object(ref, 1)):
        with pytest.raises(KeyError) as missing:
            call(ref)
        assert str(pickle.loads(pickle.dumps(missing.value))) == f"object <{ref.key}> not found"
    with pytest.raises(ValueError, match="Wildcard"):
        put_object(f"{app}/*", 1)
    with pytest.raises(ValueError, match="Invalid key format"):
        update_object(ObjectRef(ref.endpoint, f"{app}/s"), 1)
    with pytest.raises(ValueError, match="invalid endpoint"):
        get_object(ObjectRef("ftp://127.0.0.1", ref.key))


def test_a_cache_that_is_down_is_named():
    endpoint = f"grpc://127.0.0.1:{free_ports(1)}"
    with pytest.raises(CacheError, match=f"cannot reach the object cache at {endpoint}") as failure:
        get_object(ObjectRef(endpoint, "a/s/o"))
    assert failure.value.code == "UNAVAILABLE"


def test_an_unchanged_object_is_neither_fetched_nor_deserialized_again(ref, traffic):
    calls = []

    class Unhashable(list):
        def __call__(self, base, patches):
            calls.append(patches)
            return object()

    unhashable = Unhashable()
    assert not is_held(ref)
    assert get_object(ref) is get_object(ref)
    assert get_object(ref, unhashable) is get_object(ref, unhashable)
    assert get_object(ref, Unhashable()) is not get_object(ref, unhashable)
    assert (traffic[0], calls) == ([1], [[], []])
    patch_elsewhere(ref, "p")
    get_object(ref, unhashable)
    assert calls[2:] == [["p"]]


def test_a_reference_with_version_0_is_fetched_in_full(ref, traffic):
    get_object(ref)
    get_object(ObjectRef(ref.endpoint, ref.key))
    assert traffic[0] == [1, 1]


@pytest.mark.parametrize("patch", [patch_object, patch_elsewhere])
def test_reading_after_one_more_patch_costs_that_patch(app, traffic, patch):
    ref = put_object(f"{app}/s", None)
    for number in range(50):
        patch_object(ref, [number])
    get_object(ref, everything)
    for versions in traffic:
        versions.clear()
    patch(ref, [50])
    assert is_held(ref) == (patch is patch_elsewhere)
    assert get_object(ref, everything) == [None, *([number] for number in range(51))]
    assert traffic == ([52], [52])


def test_changes_to_a_fetched_value_reach_no_deserializer_or_task(ref):
    def extend(base, patches):
        base.extend(patches)
        patches.clear()
        return base

    get_object(ref).append("changed by the caller")
    cache._get_private_copy(ref).append("changed by a task")
    for expected in (["base", 0], ["base", 0, 1]):
        patch_object(ref, expected[-1])
        assert get_object(ref, extend) == expected
    assert cache._get_private_copy(ref) == ["base"]


def test_the_least_recently_used_objects_are_dropped(app, monkeypatch):
    monkeypatch.setattr(cache._object_cache, "max_objects", 3)
    monkeypatch.setattr(cache._object_cache, "max_bytes", 2500)
    refs = [put_object(f"{app}/s", bytes(size)) for size in (1, 1, 1, 1, 1000, 1000, 5000)]

    def held_after_reading(*indexes):
        for index in indexes:
            get_object(refs[index])
        return [index for index, ref in enumerate(refs) if is_held(ref)]

    assert held_after_reading(0, 1, 2, 0, 3) == [0, 2, 3]
    assert held_after_reading(4, 5) == [3, 4, 5]
    patch_object(refs[5], bytes(1000))
    assert held_after_reading(5) == [5]
    assert held_after_reading(6) == [6]
    assert held_after_reading(0, 1) == [0, 1]


def test_results_of_throwaway_deserializers_do_not_pile_up(ref):
    assert [get_object(ref, lambda *_, n=n: n) for n in range(30)] == list(range(30))
    assert len(cache._object_cache[ref.endpoint, ref.key].materialized) < 10


def test_the_private_names_that_programs_use(ref):
    get_object(ref)
    assert patch_elsewhere(ref, "p") == ObjectRef(ref.endpoint, ref.key, 2)
    patches = [cache.Patch(2, "p")]
    assert cache._fetch_object_data(ref, 0) == cache.FetchResult("full", 2, ["base"], patches)
    assert cache._fetch_object_data(ref, 1) == cache.FetchResult(cache.FetchMode.PATCHES, 2, patches=patches)
    assert cache._fetch_object_data(ref, 2) is None
    assert cache._object_cache[ref.endpoint, ref.key] == cache.Object(1, ["base"], [], {})
    get_object(ref)
    assert cache._object_cache[ref.endpoint, ref.key] == cache.Object(2, ["base"], patches, {})
    update_object(ref, 1)
    assert not is_held(ref)


def test_threads_see_every_patch_once_and_in_order(ref):
    def patch_then_read(number):
        version = patch_object(ref, number).version
        seen = get_object(ref, everything)
        assert seen[version - 1] == number
        return seen

    with ThreadPoolExecutor(6) as pool:
        views = list(pool.map(patch_then_read, range(200)))
    final = get_object(ObjectRef(ref.endpoint, ref.key), everything)
    assert sorted(final[1:]) == list(range(200))
    assert all(view == final[: len(view)] for view in views)


@pytest.mark.parametrize(
    "value", ["{'a': 1}", "__import__('pyarrow').table({'a': [1]})"], ids=["plain", "table"]
)
def test_a_forked_child_has_a_working_client(node, app, value):
    script = f"""
import os, signal, threading
from flamepy.core import cache
value = {value}
ref = cache.put_object("{app}/s", value)
cache.get_object(ref)
holder = threading.Thread(target=cache._cache_lock.acquire)
holder.start()
holder.join()
if os.fork() == 0:
    signal.alarm(20)
    assert cache.get_object(ref) == cache.get_object(cache.put_object("{app}/s", value)) == value
    raise SystemExit
print(os.wait()[1], cache.put_object("{app}/s", value).version)
"""
    assert node.run(sys.executable, "-c", script).stdout == "0 1\n"


def test_plain_values_and_arrays_need_no_heavy_imports(node, app):
    script = f"""
import sys
from flamepy.cache import ObjectRef, get_object, put_object
heavy = lambda: [name for name in ("bson", "grpc", "numpy", "pyarrow") if name in sys.modules]
assert get_object(ObjectRef.decode(put_object("{app}/s", [1]).encode())) == [1]
print(heavy())
import numpy
assert get_object(put_object("{app}/s", numpy.ones(3))).sum() == 3
print(heavy())
"""
    assert node.run(sys.executable, "-c", script).stdout == "[]\n['numpy']\n"


PRINT_ENDPOINT = "import flamepy; print(flamepy.put_object('a/s', 1).endpoint)"


def test_the_endpoint_can_come_from_the_file(node, tmp_path):
    context = {"name": "mine", "cache": {"endpoint": node.cache_endpoint}}
    (tmp_path / "flame.yaml").write_text(json.dumps({"current-context": "mine", "contexts": [context]}))
    env = {"FLAME_HOME": str(tmp_path), "FLAME_CACHE_ENDPOINT": ""}
    assert node.run(sys.executable, "-c", PRINT_ENDPOINT, env=env).stdout.strip() == node.cache_endpoint


def test_the_endpoint_is_otherwise_the_clusters(cluster):
    printed = cluster.run(sys.executable, "-c", PRINT_ENDPOINT, env={"FLAME_CACHE_ENDPOINT": ""}).stdout
    assert printed.strip() == cluster.cache_endpoint


def test_with_nothing_configured_a_put_starts_the_local_cluster(local_env):
    subprocess.run([sys.executable, "-c", PRINT_ENDPOINT], env=local_env, check=True, timeout=60)
    assert len(list(Path(local_env["FLAME_HOME"]).glob("data/objects/a/s/*.arrow"))) == 1
