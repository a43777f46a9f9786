"""Keys and references, which need no server."""

import dataclasses
import pickle

import bson
import flamepy.cache
import pytest
from flamepy.core import cache
from flamepy.core.cache import ObjectKey, ObjectRef

REF = ObjectRef("grpc://host:9090", "app/séance/id", 7)


def test_a_key_has_three_forms():
    key, prefix, every = (
        ObjectKey.from_key("a/s/o"),
        ObjectKey.from_prefix("a/s"),
        ObjectKey.for_all_sessions("a"),
    )
    assert [ObjectKey.from_path(str(path)) for path in (key, prefix, every)] == [key, prefix, every]
    assert (key.to_key(), key.to_prefix(), prefix.to_key()) == ("a/s/o", "a/s", None)
    assert (str(every), every.is_all_sessions(), prefix.is_all_sessions()) == ("a/*", True, False)
    assert ObjectKey.for_shared("a") == ObjectKey("a", "shared")
    assert prefix.with_generated_id() != prefix.with_generated_id()
    with pytest.raises(dataclasses.FrozenInstanceError):
        key.app_name = "b"


def test_a_key_matches_whole_parts():
    keys = ["a/s/o", "a/s/o2", "a/s2/o", "a2/s/o", "a/s"]
    for path, count in [("a/s/o", 1), ("a/s", 2), ("a/*", 3)]:
        assert list(filter(ObjectKey.from_path(path).matches_key, keys)) == keys[:count]


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (ObjectKey.from_path, "a", "Invalid object key path"),
        (ObjectKey.from_prefix, "a/s/o", "Invalid key prefix"),
        (ObjectKey.from_key, "a/s", "Invalid object key"),
        (ObjectKey.from_path, "/s", "cannot be empty"),
        (ObjectKey.from_path, "a/s/", "cannot be empty"),
        *[(ObjectKey.from_path, f"a/{part}", "invalid characters") for part in ("x..y", ".", "x\\y", "x\n")],
        (ObjectKey.for_shared, "a/b", "contains invalid characters"),
        (ObjectKey.from_path, "a/s/" + "é" * 125, "longer than 248 bytes"),
        (ObjectKey.from_path, "*/s", r"Wildcard '\*' not allowed for app_name"),
        (ObjectKey.from_path, "a/s/*", r"Wildcard '\*' not allowed for object_id"),
        (ObjectKey.from_path, "a/*/o", r"Wildcard session '\*' cannot have object_id"),
    ],
)
def test_a_bad_key_says_why(parse, text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_a_reference_is_bson():
    fields = dataclasses.asdict(REF)
    assert bson.decode(REF.encode()) == fields
    for version in (7, bson.Int64(7)):
        assert (
            ObjectRef.decode(bson.encode({"version": version, "key": REF.key, "endpoint": REF.endpoint}))
            == REF
        )


def test_nothing_else_decodes_as_a_reference():
    fields, whole = dataclasses.asdict(REF), REF.encode()
    documents = [{**fields, "extra": 1}, {**fields, "version": "7"}, {**fields, "key": 1}, {"key": "a/s/o"}]
    cut_short = [length.to_bytes(4, "little") + whole[4:length] for length in range(4, len(whole))]
    for data in [b"", whole + b"\0", pickle.dumps(REF), *map(bson.encode, documents), *cut_short]:
        with pytest.raises(ValueError, match="not an object reference"):
            ObjectRef.decode(data)


def test_public_names_pickle_under_the_public_module():
    for name in set(cache.__all__) - {"WILDCARD_SESSION"}:
        assert pickle.dumps(getattr(cache, name), 0).startswith(f"cflamepy.core.cache\n{name}\n".encode())
    assert vars(pickle.loads(pickle.dumps(REF))) == dataclasses.asdict(REF)
    assert all(getattr(flamepy.cache, name) is getattr(cache, name) for name in flamepy.cache.__all__)
