"""The forms that only clients from before 0.6 use."""

import base64
import json

import pyarrow as pa
import pytest
from cache.flight_calls import native

# Its base64 has slashes, which must not be taken for a key's.
VALUE = b"\xff\xff\xff value"
ENCODED = base64.b64encode(VALUE).decode()


def test_a_bare_ticket_gets_version_and_data_with_a_batch_for_each_patch(plain, app):
    key = f"{app}/s/o"
    plain.put(key, b"base")
    plain.patch(key, b"patch")
    schema, batches = plain.get(key)
    assert schema.names == ["version", "data"]
    assert [batch.to_pylist() for batch in batches] == [
        [{"version": 1, "data": b"base"}],
        [{"version": 2, "data": b"patch"}],
    ]


def test_a_bare_ticket_gets_a_table_as_itself(plain, app):
    table = pa.table({"n": [1, 2]})
    plain.put(f"{app}/s/o", native(table))
    assert plain.table(f"{app}/s/o") == table


def test_a_key_with_colons_can_be_read(plain, app):
    plain.put(f"{app}/s/a:b", b"word")
    plain.put(f"{app}/s/a:1", b"digit")
    assert plain.table(f"{app}/s/a:b")["data"].to_pylist() == [b"word"]
    assert plain.rows(f"{app}/s/a:1") == [(1, "base", b"digit")]


def test_a_short_path_takes_its_application_from_the_metadata(plain, app):
    named = f"other:line\napplication_id:{app}".encode()
    assert plain.put("s/o", b"x", metadata=named)["key"] == f"{app}/s/o"
    assert plain.put("s", b"x", metadata=named)["key"].startswith(f"{app}/s/")
    assert plain.put(f"{app}2/s/o", b"x", metadata=named)["key"] == f"{app}2/s/o"
    with pytest.raises(pa.ArrowInvalid):
        plain.put("s", b"x")


@pytest.mark.parametrize("separator", [":", "/"])
def test_the_put_update_and_delete_actions(plain, app, separator):
    stored = json.loads(plain.act("PUT", f"{app}{separator}s:{ENCODED}"))
    key = stored["key"]
    assert key.startswith(f"{app}/s/")
    assert stored == {"endpoint": plain.endpoint, "key": key, "version": 1, "size": len(VALUE)}
    assert plain.rows(key) == [(1, "base", VALUE)]

    assert json.loads(plain.act("UPDATE", f"{key}:bmV3")) == {**stored, "version": 2, "size": 3}
    assert plain.rows(key) == [(2, "base", b"new")]

    assert plain.act("DELETE", f"{app}{separator}s") == b"OK"
    assert plain.listing(app) == {}


@pytest.mark.parametrize(
    ("action", "body"),
    [
        ("DELETE", "session"),
        ("DELETE", b"\xff"),
        ("PUT", "no colon"),
        ("PUT", f"session:{ENCODED}"),
        ("PUT", "a/s:not base64"),
        ("PUT", f"a/*:{ENCODED}"),
        ("UPDATE", f"a/s:{ENCODED}"),
    ],
)
def test_a_malformed_action_is_an_invalid_argument(plain, action, body):
    with pytest.raises(pa.ArrowInvalid):
        plain.act(action, body)
