"""The files on disk: their layout, other programs' files, damage, limits and crashes."""

import os
import shutil
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from cache.flight_calls import native, opaque, read_file, stamp_of, write_file
from flamepy.core._cache import transport
from flamepy.core.cache import ObjectRef, delete_objects, get_object, put_object, update_object
from harness import eventually

TABLE = pa.table({"n": [1, 2, 3]}, metadata={"owner": "me"})
MIB = 1 << 20


def files_under(directory):
    return sorted(str(path.relative_to(directory)) for path in directory.rglob("*") if path.is_file())


def replace_in(path, old, new):
    content = path.read_bytes()
    assert content.count(old) == 1
    path.write_bytes(content.replace(old, new))


def test_the_layout_is_arrow_files_written_before_the_reply(node, plain, app):
    large = os.urandom(MIB + 1)
    plain.put(f"{app}/s/o", b"base")
    plain.patch(f"{app}/s/o", b"first")
    transport.put(plain.endpoint, f"{app}/s/o", [large], patch=True)
    plain.put(f"{app}/s/t.x", native(TABLE))

    directory = node.root / app / "s"
    assert files_under(directory) == ["o.arrow", "o.deltas/0.arrow", "o.deltas/1.arrow", "t.x.arrow"]
    values = {"o.arrow": b"base", "o.deltas/0.arrow": b"first", "o.deltas/1.arrow": large}
    for version, (name, data) in enumerate(values.items(), start=1):
        assert read_file(directory / name).to_pylist() == [{"version": version, "data": data}]
        place = {"offset": 1024, "size": len(data), "crc32": zlib.crc32(data)}
        assert stamp_of(directory / name) == {"format": 1, "version": version, "table": False, **place}
    assert read_file(directory / "t.x.arrow").equals(native(TABLE, version=1), check_metadata=True)

    plain.put(f"{app}/s/o", b"new")
    assert files_under(directory) == ["o.arrow", "t.x.arrow"]


@pytest.mark.parametrize("compression", [None, "zstd"])
def test_another_programs_files_are_served(node, plain, app, compression):
    directory = node.root / app / "s"
    write_file(directory / "o.arrow", opaque(b"base" * 100, version=5), compression)
    for number in range(12):
        # A stored version of 0 stands for the patch's place after the base.
        patch = opaque(b"%d" % number, version=number + 6 if number % 2 else 0)
        write_file(directory / f"o.deltas/{number}.arrow", patch, compression)
    write_file(directory / "t.arrow", native(TABLE, version=3), compression)

    patches = [(number + 6, "patch", b"%d" % number) for number in range(12)]
    assert plain.rows(f"{app}/s/o") == [(5, "base", b"base" * 100), *patches]
    assert plain.patch(f"{app}/s/o", b"more")["version"] == 18
    assert plain.table(f"{app}/s/t:0").equals(native(TABLE, version=3), check_metadata=True)


def test_deleting_another_programs_unread_file_keeps_its_version(node, plain, app):
    write_file(node.root / app / "s/o.arrow", opaque(b"old", version=2))
    plain.act("DELETE", f"{app}/s/o")
    assert plain.put(f"{app}/s/o", b"new")["version"] > 2


def test_files_of_format_1_still_open(new_node):
    node = new_node()
    node.kill()
    shutil.copytree(Path(__file__).parent / "format-1", node.root, dirs_exist_ok=True)
    node.begin()

    def read(name):
        return get_object(ObjectRef(node.cache_endpoint, f"app/session/{name}"), lambda *parts: parts)

    assert read("patched") == ({"base": 2}, ["first", "second"])
    assert read("array")[0].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert read("table")[0].equals(TABLE, check_metadata=True)
    assert [row[0] for row in node.flight.rows("app/session/patched")] == [2, 3, 4]
    assert node.flight.put("app/session/deleted", b"again")["version"] == 2


def test_no_key_leaves_the_root(new_node, tmp_path):
    node = new_node()
    outside = node.root.parent / "victim"
    write_file(outside / "o.arrow", opaque(b"secret"))
    node.flight.put("a/s/o", b"kept")
    before = files_under(node.home / "data")
    bad_keys = [
        *("../victim/o", "../victim", "a/../../victim/o", f"{outside}/o", "a/..", "../*", "..flame/drafts"),
        *("a/.", "./a", "./*", "a/./o", "a/s/.", "a\\..\\s/o", "a/s/o\0", "a/s/o\n", "a/s/" + "x" * 249),
    ]
    calls = [
        lambda key: node.flight.put(key, b"x"),
        lambda key: node.flight.patch(key, b"x"),
        lambda key: node.flight.get(key),
        lambda key: node.flight.act("DELETE", key),
        lambda key: node.flight.act("PUT", f"{key}:eA=="),
        lambda key: node.flight.act("UPDATE", f"{key}:eA=="),
        lambda key: transport.put(node.cache_endpoint, key, [b"x"]),
        lambda key: transport.get(node.cache_endpoint, key, 0),
        lambda key: transport.delete(node.cache_endpoint, key),
    ]
    for key in bad_keys:
        for call in calls:
            with pytest.raises(ValueError, match="Invalid"):
                call(key)
    with pytest.raises(ValueError, match="Invalid"):
        node.flight.put("victim/o", b"x", metadata=b"application_id:..")
    assert files_under(node.home / "data") == before


def test_the_longest_key_can_be_patched(plain):
    key = "/".join(["a" * 255, "s" * 255, "o" * 248])
    plain.put(key, b"base")
    plain.patch(key, b"patch")
    assert plain.rows(key) == [(1, "base", b"base"), (2, "patch", b"patch")]


def test_damaged_files_are_reported_and_the_rest_served(new_node):
    node = new_node()
    damage = {
        "cut": lambda path: path.write_bytes(path.read_bytes()[:-20]),
        "flipped": lambda path: replace_in(path, b"the value", b"the valve"),
        "empty": lambda path: path.write_bytes(b""),
        "garbage": lambda path: path.write_bytes(b"ARROW1" * 500),
    }
    for name in [*damage, "whole"]:
        node.flight.put(f"a/s/{name}", b"the value")
    node.kill()
    for name, harm in damage.items():
        harm(node.root / f"a/s/{name}.arrow")
    node.begin()

    assert node.flight.rows("a/s/whole") == [(1, "base", b"the value")]
    for name in damage:
        with pytest.raises(pa.ArrowKeyError, match="damaged"):
            node.flight.rows(f"a/s/{name}")
        eventually(lambda name=name: f"{name}.arrow" in node.log())
        node.flight.put(f"a/s/{name}", b"mended")
        assert [row[2] for row in node.flight.rows(f"a/s/{name}", held=1)] == [b"mended"]


def test_patches_end_at_a_damaged_one(new_node):
    node = new_node()
    node.flight.put("a/s/o", b"base")
    for patch in (b"first", b"second", b"third"):
        node.flight.patch("a/s/o", patch)
    node.kill()
    replace_in(node.root / "a/s/o.deltas/1.arrow", b"second", b"SECOND")
    node.begin()

    assert [row[2] for row in node.flight.rows("a/s/o")] == [b"base", b"first"]
    eventually(lambda: "o.deltas/1.arrow" in node.log())
    node.flight.patch("a/s/o", b"later")
    node.restart()
    assert [row[2] for row in node.flight.rows("a/s/o")] == [b"base", b"first", b"later"]


def test_patches_left_by_a_replaced_base_are_not_served(new_node, tmp_path):
    node = new_node()
    node.flight.put("a/s/o", b"old")
    node.flight.patch("a/s/o", b"stale")
    shutil.copytree(node.root / "a/s/o.deltas", tmp_path / "patches")
    node.flight.put("a/s/o", b"new")
    node.kill()
    shutil.copytree(tmp_path / "patches", node.root / "a/s/o.deltas")
    node.begin()
    assert node.flight.rows("a/s/o") == [(3, "base", b"new")]


def test_a_newer_format_is_refused_and_left_alone(new_node):
    node = new_node()
    node.flight.put("a/s/o", b"value")
    node.kill()
    path = node.root / "a/s/o.arrow"
    replace_in(path, b'"format":1', b'"format":2')
    newer = path.read_bytes()
    node.begin()

    for call in (lambda: node.flight.rows("a/s/o"), lambda: node.flight.put("a/s/o", b"x")):
        with pytest.raises(pa.ArrowException, match=r"has format 2.*upgrade Flame"):
            call()
    assert path.read_bytes() == newer


@pytest.mark.parametrize("storage", ["fs://data/objects", "none"])
@pytest.mark.parametrize("eviction", [{"max_memory": "1M"}, {"max_objects": 2}])
def test_eviction_loses_nothing(new_node, storage, eviction):
    plain = new_node(storage=storage, eviction=eviction).flight
    values = {f"a/s/{number}": os.urandom(size) for number, size in enumerate([MIB // 2, 100, 2 * MIB] * 3)}
    for key, value in values.items():
        plain.put(key, value)
    for key in values:
        plain.patch(key, key.encode())
    assert sorted(plain.listing()) == sorted(values)
    for key, value in values.items():
        assert plain.rows(key) == [(1, "base", value), (2, "patch", key.encode())]


def test_the_least_recently_used_leaves_memory_first(new_node):
    node = new_node(eviction={"max_objects": 2})
    node.flight.put("a/s/used", b"x")
    node.flight.put("a/s/idle", b"x")
    node.flight.rows("a/s/used")
    node.flight.put("a/s/new", b"x")
    # With the files gone, only what is in memory can be served.
    shutil.rmtree(node.root / "a")
    assert node.flight.rows("a/s/used") == node.flight.rows("a/s/new") == [(1, "base", b"x")]
    with pytest.raises(pa.ArrowKeyError):
        node.flight.rows("a/s/idle")


def test_storage_none_keeps_nothing_over_a_restart(new_node):
    node = new_node(storage="none")
    node.flight.put("a/s/o", b"x")
    node.restart()
    assert node.flight.listing() == {}


def test_a_full_cache_refuses_clearly_and_recovers_after_a_delete(new_node):
    node = new_node(max_disk="5M")
    value = bytes(2 * MIB)
    first, second = put_object("a/s", value), put_object("a/s", value)
    full = r"the object cache is full.*raise cache\.max_disk"
    with pytest.raises(ValueError, match=full):
        put_object("a/s", value)
    with pytest.raises(ValueError, match=full):
        update_object(second, bytes(4 * MIB))
    with pytest.raises(ValueError, match=full):
        put_object("a/s", pa.table({"data": [value]}))
    with pytest.raises(pa.ArrowException, match=full):
        node.flight.put("a/s", value)
    assert files_under(node.root) == sorted(f"{ref.key}.arrow" for ref in (first, second))
    assert get_object(second) == value

    delete_objects(first.key)
    assert get_object(put_object("a/s", value)) == value


def test_two_nodes_each_own_their_objects(new_node):
    first = new_node()
    on_first = put_object("a/s", "first")
    second = new_node()
    on_second = put_object("a/s", "second")
    assert (on_first.endpoint, on_second.endpoint) == (first.cache_endpoint, second.cache_endpoint)
    assert update_object(on_first, "changed").endpoint == first.cache_endpoint
    assert (get_object(on_first), get_object(on_second)) == ("changed", "second")
    assert (list(first.flight.listing()), list(second.flight.listing())) == ([on_first.key], [on_second.key])


def test_two_nodes_cannot_share_a_directory(node, new_cluster):
    refused = new_cluster(cache={"storage": str(node.root)}).run("flame", "cache", check=False, timeout=30)
    assert refused.returncode != 0
    assert "another cache is using" in refused.stderr


def test_a_missing_interface_falls_back_to_the_configured_host(new_node):
    node = new_node(network_interface="^no-such-interface$")
    assert node.flight.put("a/s", b"x")["endpoint"] == node.cache_endpoint


def test_there_is_no_limit_on_patches(node, plain, app):
    plain.put(f"{app}/s/o", b"base")
    for number in range(1100):
        transport.put(plain.endpoint, f"{app}/s/o", [b"%d" % number], patch=True)
    assert plain.rows(f"{app}/s/o", held=1100) == [(1101, "patch", b"1099")]


@pytest.mark.parametrize("sync", ["background", "always"])
def test_acknowledged_writes_survive_kill_9(new_node, sync):
    node = new_node(sync=sync)
    sizes = {"a/s/small": 10, "a/s/large": MIB, "a/s/patched": 1000}
    acknowledged = dict.fromkeys(sizes, 0)

    def value(key, version):
        return (b"%09d," % version) * (sizes[key] // 10)

    def write_until_killed(plain, key, killed):
        try:
            while True:
                version = acknowledged[key] + 1
                write = plain.patch if key.endswith("patched") and version > 1 else plain.put
                assert write(key, value(key, version))["version"] == version
                acknowledged[key] = version
        except (pa.ArrowException, OSError):
            assert killed.is_set()

    for _ in range(4):
        killed, before = threading.Event(), dict(acknowledged)
        with ThreadPoolExecutor(len(sizes)) as pool:
            writers = [pool.submit(write_until_killed, node.flight, key, killed) for key in sizes]
            try:
                eventually(lambda before=before: all(acknowledged[key] > before[key] + 2 for key in sizes))
            finally:
                killed.set()
                node.kill()
        assert [writer.exception() for writer in writers] == [None] * len(sizes)
        node.begin()

        for key in sizes:
            rows = node.flight.rows(key)
            # The write that was under way may or may not have landed.
            assert rows[-1][0] - acknowledged[key] in (0, 1)
            assert all(data == value(key, version) for version, _, data in rows)
            assert len(rows) == (rows[-1][0] if key.endswith("patched") else 1)
            acknowledged[key] = rows[-1][0]
    assert "damaged" not in node.log()


def test_a_deletion_and_its_version_survive_kill_9(new_node):
    node = new_node()
    node.flight.put("a/s/o", b"old")
    node.flight.act("DELETE", "a/*")
    node.restart()
    assert node.flight.listing() == {}
    assert node.flight.put("a/s/o", b"new")["version"] == 2


def test_our_client_waits_out_a_restart(new_node):
    node = new_node()
    ref = put_object("a/s", "value")
    node.kill()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(get_object, ref)
        node.begin()
        assert reading.result() == "value"
