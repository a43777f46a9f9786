"""`flame key`: making, listing, revoking and storing keys."""

import hashlib
import json
import queue
import time

import pytest
from harness import API_KEY, eventually
from security.callers import UNPLACEABLE
from security.rpc import outcome


def create(cluster, *flags):
    return json.loads(cluster.run("flame", "key", "create", *flags, "-o", "json").stdout)


def test_a_key_is_shown_once(plain):
    [secret] = plain.run("flame", "key", "create", "--tenant", "acme", "--name", "laptop").stdout.splitlines()
    assert plain.caller(secret).rpc("Engine/Identify").tenant == "acme"

    table, listing = (plain.run("flame", "key", "list", *flags).stdout for flags in ([], ["-o", "json"]))
    [listed] = [key for key in json.loads(listing) if key["name"] == "laptop"]
    assert (listed["tenant"], listed["expires"]) == ("acme", None)
    assert listed["id"] in table and secret not in table + listing + plain.log()


def test_an_administrators_key_makes_more(plain):
    second = plain.caller(create(plain, "--admin")["secret"])
    assert second.rpc("Engine/Describe").is_administrator
    assert second.run("flame", "key", "create", "--tenant", "acme").stdout


def test_a_tenant_is_told_that_keys_are_the_administrators(plain):
    refused = plain.tenant("acme").run("flame", "key", "create", "--admin", check=False)
    assert (refused.returncode, refused.stdout) == (1, "") and "administrator" in refused.stderr


@pytest.mark.parametrize("name", ["", "Acme", "a/b", "a@b", "*", "..", "x" * 33])
def test_a_bad_tenant_name_makes_no_key(plain, name):
    refused = plain.run("flame", "key", "create", "--tenant", name, check=False)
    assert refused.returncode != 0 and refused.stdout == "" and "tenant" in refused.stderr


def test_a_key_expires(plain):
    lasting, brief = (create(plain, "--tenant", "acme", "--expires", seconds) for seconds in (3600, 1))
    caller = plain.caller(brief["secret"])
    for call in (caller.sessions, caller.objects):
        eventually(lambda call=call: outcome(call) == "UNAUTHENTICATED", what="the key to expire")
    assert plain.caller(lasting["secret"]).sessions() is not None


def test_revoking_a_key_cuts_its_open_streams(plain):
    key = create(plain, "--tenant", "acme")
    caller, outbox = plain.caller(key["secret"]), queue.Queue()
    session = caller.open("flmping", resreq=UNPLACEABLE)
    outbox.put({"hello": {"client": time.time_ns()}})
    outbox.put({"submit": {"session": caller.session(session).status.key, "batch": 1, "packed": b"\0"}})
    stream = caller.rpc.stream("Engine/Attach", iter(outbox.get, None))
    assert next(stream).accepted.first == 1

    plain.run("flame", "key", "revoke", key["id"])
    assert [reply for reply in stream if not reply.warning] == []
    outbox.put(None)
    assert key["id"] not in plain.run("flame", "key", "list").stdout
    assert plain.tenant("acme").session(session).status.pending == 1


def test_keys_and_revocations_outlive_the_manager_which_stores_only_hashes(new_guarded):
    cluster = new_guarded()
    server = cluster.up()
    kept, revoked = cluster.new_key("acme"), cluster.new_key("acme")
    cluster.admin.rpc("Engine/RevokeKey", id=revoked.key.id)
    server.kill()
    server.wait()

    files = [path for path in cluster.home.rglob("*") if path.is_file() and not path.is_symlink()]
    stored = b"".join(path.read_bytes() for path in files if path.name != "api-key")
    digest = hashlib.sha256(kept.secret.encode())
    assert digest.digest() in stored or digest.hexdigest().encode() in stored
    assert not any(secret.encode() in stored for secret in (kept.secret, revoked.secret, API_KEY))

    cluster.up()
    assert cluster.caller(kept.secret).rpc("Engine/Identify").tenant == "acme"
    for not_a_key in (revoked.secret, digest.hexdigest(), kept.key.id):
        assert outcome(cluster.caller(not_a_key).sessions) == "UNAUTHENTICATED"


def test_without_the_manager_the_cache_serves_the_keys_it_knows_and_no_others(new_guarded):
    cluster = new_guarded()
    manager = cluster.start("manager")
    cluster.start("cache")
    known, unseen = cluster.tenant("acme"), cluster.tenant("acme")
    known.put("app/session/object", b"value")
    manager.kill()
    manager.wait()

    # Longer than it trusts an answer while the manager is there.
    time.sleep(1.5)
    assert known.get("app/session/object") == b"value"
    assert outcome(unseen.get, "app/session/object") == "UNAVAILABLE"
