"""The Arrow Flight API, as a plain pyarrow client sees it."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import bson
import grpc
import pyarrow as pa
import pytest
from cache.flight_calls import OPAQUE, REPLY, native, opaque, write_file
from pyarrow import flight

TABLE = pa.table({"n": [1, 2, 3], "text": ["a", None, "c"]}, metadata={"owner": "me"})


def test_a_put_under_a_prefix_generates_an_id(plain, app):
    ref = plain.put(f"{app}/s", b"value")
    prefix, generated = ref["key"].rsplit("/", 1)
    assert ref == {"endpoint": plain.endpoint, "key": f"{app}/s/{generated}", "version": 1}
    assert (prefix, uuid.UUID(generated).version) == (f"{app}/s", 4)
    assert type(ref["version"]) is bson.Int64
    assert plain.rows(ref["key"]) == [(1, "base", b"value")]


def test_cells_are_joined_and_read_by_position(plain, app):
    schema = pa.schema([("first", pa.uint64()), ("second", pa.binary())])
    batches = [pa.record_batch([[7] * len(cells), cells], schema=schema) for cells in ([b"a", b"b"], [b"c"])]
    plain.put(f"{app}/s/o", pa.Table.from_batches(batches))
    assert plain.rows(f"{app}/s/o") == [(1, "base", b"abc")]


def test_a_put_to_a_key_replaces_it_and_drops_its_patches(plain, app):
    key = f"{app}/s/x.tar.gz"
    versions = [
        plain.put(key, b"a"),
        plain.patch(key, b"p"),
        plain.put(key, native(TABLE)),
        plain.put(key, b"b"),
    ]
    assert [ref["version"] for ref in versions] == [1, 2, 3, 4]
    assert plain.rows(key) == [(4, "base", b"b")]


def test_a_reader_gets_only_what_it_lacks(plain, app):
    key = f"{app}/s/o"
    plain.put(key, b"old")
    plain.put(key, b"base")
    plain.patch(key, b"p3")
    plain.patch(key, b"p4")
    everything = [(2, "base", b"base"), (3, "patch", b"p3"), (4, "patch", b"p4")]
    expected = [everything, everything, everything[1:], everything[2:], [], everything]
    assert [plain.rows(key, held) for held in range(6)] == expected


def test_messages_have_no_size_limit(plain, app):
    value = bytes(range(256)) * (280 << 10)
    plain.put(f"{app}/s/o", value)
    assert plain.rows(f"{app}/s/o") == [(1, "base", value)]
    plain.act("DELETE", f"{app}/*")


def test_a_compressed_upload_is_read(plain, app):
    options = flight.FlightCallOptions(write_options=pa.ipc.IpcWriteOptions(compression="zstd"))
    plain.put(f"{app}/s/o", b"z" * 10_000, options=options)
    assert plain.rows(f"{app}/s/o") == [(1, "base", b"z" * 10_000)]


def test_writes_to_one_key_take_turns(plain, app):
    key = f"{app}/s/o"
    plain.put(key, b"base")

    def patch_then_read(number):
        version = plain.patch(key, b"%d" % number)["version"]
        rows = plain.rows(key)
        assert [row[0] for row in rows] == list(range(1, len(rows) + 1))
        assert rows[version - 1] == (version, "patch", b"%d" % number)
        return version

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(patch_then_read, range(40))) == list(range(2, 42))


def test_a_table_keeps_its_batches_and_metadata_and_gets_its_version(plain, app):
    key, table = f"{app}/s/o", pa.concat_tables([TABLE, TABLE.slice(1)])
    plain.put(key, b"first")
    plain.put(key, native(table, "dataset"))
    schema, batches = plain.get(f"{key}:1")
    assert schema.equals(native(table, "dataset", version=2).schema, check_metadata=True)
    assert batches == table.to_batches()
    assert plain.rows(key, held=2) == []


def test_the_format_key_alone_selects_native_handling(plain, app):
    plain.put(f"{app}/s/o", native(opaque(b"a", b"b")))
    assert plain.table(f"{app}/s/o:0")["data"].to_pylist() == [b"a", b"b"]


@pytest.mark.parametrize(
    "batches",
    [
        [pa.RecordBatch.from_pylist([], schema=TABLE.schema)],
        [pa.record_batch({"nothing": pa.nulls(3)})],
        [pa.record_batch({"colour": pa.array(words).dictionary_encode()}) for words in (["r", "g"], ["b"])],
        [pa.record_batch({"view": pa.array(["longer than twelve bytes", None], pa.string_view())})],
        [pa.record_batch({"nested": [{"list": [1.5], "text": "a"}, None]})],
    ],
    ids=["no rows", "no buffers", "dictionaries", "views", "nested"],
)
def test_unusual_tables_come_back(plain, app, batches):
    schema = native(batches[0]).schema
    plain.upload(flight.FlightDescriptor.for_path(f"{app}/s/o"), schema, batches)
    got_schema, got = plain.get(f"{app}/s/o:0")
    assert got_schema == schema
    assert [batch.to_pylist() for batch in got] == [batch.to_pylist() for batch in batches]


@pytest.mark.parametrize("batches", [[], [opaque(b"")]], ids=["no batch", "an empty cell"])
def test_an_empty_file_is_stored(plain, app, batches):
    plain.upload(flight.FlightDescriptor.for_path(f"{app}/s/o"), OPAQUE, batches)
    assert plain.rows(f"{app}/s/o") == [(1, "base", b"")]


@pytest.mark.parametrize(
    ("logical_type", "marker"), [("pyarrow.table", b"FLM\x02"), ("pyarrow.record_batch", b"FLM\x04")]
)
def test_a_patched_table_is_served_as_opaque_rows(plain, app, logical_type, marker):
    key = f"{app}/s/o"
    plain.put(key, native(TABLE, logical_type))
    plain.patch(key, b"p")
    (version, kind, base), patch = plain.rows(key)
    assert (version, kind, base[:4], patch) == (1, "base", marker, (2, "patch", b"p"))
    assert pa.ipc.open_stream(base[4:]).read_all().equals(TABLE, check_metadata=True)
    assert plain.rows(key, held=1) == [patch]


def test_other_tables_cannot_be_patched(plain, app):
    plain.put(f"{app}/s/o", native(TABLE, "pandas.dataframe"))
    with pytest.raises(pa.ArrowInvalid, match="cannot be patched"):
        plain.patch(f"{app}/s/o", b"p")
    assert plain.table(f"{app}/s/o:0") == TABLE


def test_delete_matches_whole_parts(node, plain, app):
    keys = [f"{app}/s/a", f"{app}/s/ab", f"{app}/s2/a", f"{app}2/s/a"]
    for key in keys:
        plain.put(key, b"base")
        plain.patch(key, b"patch")
    for gone, body in enumerate([f"{app}/s/a", f"{app}/s", f"{app}/*"], start=1):
        assert plain.act("DELETE", body) == b"OK"
        assert sorted(plain.listing(app)) == keys[gone:]
        with pytest.raises(pa.ArrowKeyError):
            plain.rows(keys[gone - 1])
    assert not (node.root / app).exists()
    assert plain.act("DELETE", f"{app}/*") == b"OK"


def test_a_deleted_key_carries_on_from_its_last_version(plain, app):
    key = f"{app}/s/o"
    plain.put(key, b"old")
    plain.patch(key, b"p")
    plain.act("DELETE", f"{app}/s")
    assert plain.put(key, b"new")["version"] == 3
    assert plain.rows(key, held=1) == plain.rows(key, held=2) == [(3, "base", b"new")]


def test_deletes_and_writes_do_not_trip_each_other(plain, app):
    def write_or_delete(number):
        if number % 3 == 0:
            plain.act("DELETE", f"{app}/*")
            return None
        return plain.put(f"{app}/s/o", b"value")["version"]

    with ThreadPoolExecutor(4) as pool:
        versions = [version for version in pool.map(write_or_delete, range(90)) if version]
    assert sorted(versions) == list(range(1, 61))


@pytest.mark.parametrize("name", ["opaque", "unknown"])
def test_flight_info_names_the_node_even_for_an_unknown_key(plain, app, name):
    plain.put(f"{app}/s/opaque", b"value")
    info = plain.info(app, "s", name)
    (endpoint,) = info.endpoints
    assert info.descriptor == flight.FlightDescriptor.for_path(app, "s", name)
    assert endpoint.ticket.ticket.decode() == f"{app}/s/{name}"
    assert [location.uri.decode() for location in endpoint.locations] == [plain.endpoint]
    assert (info.total_records, info.total_bytes) == (-1, -1)
    assert not info.schema


def test_flight_info_has_a_tables_schema(plain, app):
    plain.put(f"{app}/s/o", native(TABLE))
    assert plain.info(f"{app}/s/o").schema.equals(native(TABLE, version=1).schema, check_metadata=True)


def test_the_listing_ignores_criteria_and_counts_patches(plain, app):
    plain.put(f"{app}/s/o", b"12345")
    plain.patch(f"{app}/s/o", b"678")
    info = plain.listing(app)[f"{app}/s/o"]
    assert (info.total_bytes, info.total_records) == (8, -1)
    assert info.endpoints[0].locations[0].uri.decode() == plain.endpoint
    assert len(list(plain.client.list_flights(b"nothing"))) == len(plain.listing())


def test_the_calls_that_describe_the_service(plain):
    assert [action.type for action in plain.client.list_actions()] == ["DELETE", "PUT", "UPDATE"]
    assert plain.client.get_schema(flight.FlightDescriptor.for_path("a/s/o")).schema == REPLY


def test_handshakes_and_exchanges_are_unimplemented(node, plain):
    class Handshake(flight.ClientAuthHandler):
        def authenticate(self, outgoing, incoming):
            pass

        def get_token(self):
            return b""

    with flight.connect(node.cache_endpoint) as client, pytest.raises(pa.ArrowNotImplementedError):
        client.authenticate(Handshake())
    with pytest.raises(flight.FlightUnauthenticatedError, match="Bearer"):
        plain.client.authenticate_basic_token("user", "password")
    with pytest.raises(pa.ArrowNotImplementedError):
        writer, reader = plain.client.do_exchange(flight.FlightDescriptor.for_path("a/s/o"))
        writer.done_writing()
        reader.read_all()


def test_a_file_that_a_client_wrote_is_version_1_in_every_call(node, plain, app):
    for name in ("get", "update", "patch", "info"):
        write_file(node.root / f"{app}/s/{name}.arrow", opaque(b"local"))
    assert len(plain.listing(app)) == 4
    assert plain.rows(f"{app}/s/get") == [(1, "base", b"local")]
    assert plain.put(f"{app}/s/update", b"new")["version"] == 2
    assert plain.patch(f"{app}/s/patch", b"p")["version"] == 2
    plain.info(f"{app}/s/info")
    assert plain.rows(f"{app}/s/info", held=1) == []
    assert plain.listing(app)[f"{app}/s/info"].total_bytes == len(b"local")


def test_a_missing_key_is_not_found(plain, app):
    for call in (lambda key: plain.rows(key), lambda key: plain.patch(key, b"p")):
        with pytest.raises(pa.ArrowKeyError, match=f"object <{app}/s/o> not found"):
            call(f"{app}/s/o")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plain: plain.put("a//o", b"x"), "Invalid key"),
        (lambda plain: plain.put("a/s/o/more", b"x"), "Invalid key"),
        (lambda plain: plain.put("a/*", b"x"), "Wildcard"),
        (lambda plain: plain.put("a/*/o", b"x"), "Wildcard"),
        (lambda plain: plain.patch("a/s", b"x"), "Invalid PATCH key"),
        (lambda plain: plain.get("a/s:0"), "Invalid ticket"),
        (lambda plain: plain.get(b"\xff"), "Invalid ticket"),
        (lambda plain: plain.get("a/s/o:" + "9" * 30), "Invalid version"),
        (lambda plain: plain.upload(flight.FlightDescriptor.for_path(), OPAQUE, []), "Empty descriptor path"),
        (lambda plain: plain.upload(flight.FlightDescriptor.for_command("x"), OPAQUE, []), "descriptor"),
        (lambda plain: plain.info(), "Empty descriptor path"),
        (lambda plain: plain.act("EXPLODE", ""), "Unknown action type"),
        (lambda plain: plain.put("a/s/o", pa.table({"data": [b"x"]})), "Invalid schema"),
        (lambda plain: plain.put("a/s/o", pa.table({"version": [0], "data": [1]})), "Invalid schema"),
        (lambda plain: plain.patch("a/s/o", native(TABLE)), "Invalid patch"),
    ],
)
def test_a_bad_request_is_an_invalid_argument(plain, call, message):
    with pytest.raises(pa.ArrowInvalid, match=message):
        call(plain)


def test_an_upload_with_no_data_is_an_invalid_argument(plain):
    with grpc.insecure_channel(plain.endpoint.removeprefix("grpc://")) as channel:
        do_put = channel.stream_stream("/arrow.flight.protocol.FlightService/DoPut")
        for messages, text in [([], "No data received"), ([b""], "No key in the descriptor")]:
            with pytest.raises(grpc.RpcError, match=text) as refused:
                list(do_put(iter(messages)))
            assert refused.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        with pytest.raises(grpc.RpcError) as refused:
            channel.unary_unary("/arrow.flight.protocol.FlightService/PollFlightInfo")(b"")
        assert refused.value.code() == grpc.StatusCode.UNIMPLEMENTED
