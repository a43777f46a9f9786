"""ObjectCacheService over raw gRPC. The published 0.7 client's own use of it is in flame-rs-0.7/."""

import itertools
import time

import grpc
import pytest
from conformance.cache_messages import Stub, message
from conformance.support import refusal
from flamepy.util import short_name
from pyarrow import flight


def writing(key, *chunks, data_type="raw"):
    yield message("WriteRequest", header={"key": key, "data_type": data_type})
    yield from (message("WriteRequest", data=chunk) for chunk in chunks)


class Cache:
    def __init__(self, channel):
        self.stub = Stub(channel)

    def put(self, *arguments, **options):
        return self.stub.Put(writing(*arguments, **options))

    def patch(self, *arguments, **options):
        return self.stub.Patch(writing(*arguments, **options))

    def get(self, key, version=0):
        """The header's version and type, and each part by its number."""
        first, *rest = self.stub.Get(message("GetRequest", key=key, version=version))
        parts = itertools.groupby((reply.chunk for reply in rest), lambda chunk: chunk.version)
        joined = [(number, b"".join(chunk.data for chunk in chunks)) for number, chunks in parts]
        return first.header.version, first.header.data_type, joined

    def metadata(self, key):
        return self.stub.GetMetadata(message("Key", key=key))

    def delete(self, key):
        self.stub.Delete(message("Key", key=key))

    def listed(self, app):
        return {it.key: it for it in self.stub.List(message("Empty")) if it.key.startswith(f"{app}/")}


def connect(cluster):
    return grpc.insecure_channel(cluster.cache_endpoint.removeprefix("grpc://"))


@pytest.fixture
def cache(conformance_cluster):
    with connect(conformance_cluster) as channel:
        yield Cache(channel)


@pytest.fixture
def app():
    return short_name("parts")


def test_metadata_follows_the_parts(conformance_cluster, cache, app):
    created = cache.put(f"{app}/s", b"ab", b"c", data_type="any label")
    assert (created.endpoint, created.key.rpartition("/")[0]) == (
        conformance_cluster.cache_endpoint,
        f"{app}/s",
    )
    assert (created.version, created.size, created.data_type) == (1, 3, "any label")
    assert abs(created.creation_time / 1000 - time.time()) < 600

    patched = cache.patch(created.key, b"de", data_type="any label")
    assert (patched.key, patched.version, patched.size) == (created.key, 2, 5)
    assert (patched.creation_time, patched.data_type) == (created.creation_time, "any label")
    assert cache.metadata(created.key) == patched
    assert cache.listed(app) == {created.key: patched}


def test_get_sends_the_parts_above_a_version(cache, app):
    key, mebibyte = f"{app}/s/o", bytes(range(256)) * 4096
    cache.put(key, *[mebibyte] * 5)
    cache.patch(key)
    cache.patch(key, b"", b"last")
    parts = [(1, mebibyte * 5), (2, b""), (3, b"last")]
    for version in range(4):
        assert cache.get(key, version) == (3, "raw", parts[version:])
    assert refusal(cache.get, key, 4) == "INVALID_ARGUMENT"


def test_put_never_overwrites(cache, app):
    key = f"{app}/s/o"
    racing = [cache.stub.Put.future(writing(key, b"%d" % number)) for number in range(8)]
    codes = [put.code().name for put in racing]
    assert sorted(codes) == [*["ALREADY_EXISTS"] * 7, "OK"]
    assert cache.get(key) == (1, "raw", [(1, b"%d" % codes.index("OK"))])

    cache.delete(key)
    assert cache.put(key, b"again").version == 1


def test_patches_at_once_each_get_a_number(cache, app):
    key = cache.put(f"{app}/s").key
    parts = [b"%d" % number for number in range(32)]
    racing = {part: cache.stub.Patch.future(writing(key, part)) for part in parts}
    expected = sorted((patch.result().version, part) for part, patch in racing.items())
    assert cache.get(key, 1) == (33, "raw", expected)


def test_a_missing_object(cache, app):
    key = f"{app}/s/missing"
    assert [refusal(call, key) for call in (cache.get, cache.patch, cache.metadata)] == ["NOT_FOUND"] * 3
    cache.delete(key)
    assert cache.listed(app) == {}


@pytest.mark.parametrize(
    "key", ["", "app", "a//o", "a/../o", "a/s/o/deep", "a/s\\t/o", "*/s", "a/*/o", "a/s/*"]
)
def test_a_bad_key_is_refused(cache, key):
    calls = (cache.put, cache.patch, cache.get, cache.metadata, cache.delete)
    assert [refusal(call, key) for call in calls] == ["INVALID_ARGUMENT"] * 5


def test_a_malformed_write_stores_nothing(cache, app):
    header, data = writing(f"{app}/s/o", b"data")
    for stream in ([], [data], [data, header], [header, data, header], writing(f"{app}/*")):
        assert refusal(cache.stub.Put, iter(stream)) == "INVALID_ARGUMENT"
    assert cache.listed(app) == {}


def test_flight_reads_what_was_put(conformance_cluster, cache, app):
    key = cache.put(f"{app}/pkg/file", b"one ", b"two").key
    with flight.connect(conformance_cluster.cache_endpoint) as client:
        table = client.do_get(flight.Ticket(f"{key}:0")).read_all()
    assert b"".join(table["data"].to_pylist()) == b"one two"


def test_parts_survive_a_kill(new_cluster):
    cluster = new_cluster()
    process = cluster.start("cache")
    with connect(cluster) as channel:
        Cache(channel).put("a/s/o", b"first", data_type="label")
        before = Cache(channel).patch("a/s/o", b"second", data_type="label")
    process.kill()
    process.wait()
    cluster.start("cache")
    with connect(cluster) as channel:
        assert Cache(channel).get("a/s/o") == (2, "label", [(1, b"first"), (2, b"second")])
        assert Cache(channel).metadata("a/s/o") == before
