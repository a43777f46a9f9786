"""With no credential, gRPC and Flight take the cluster's own OS user on loopback, and nobody else."""

import pyarrow.flight
import pytest
import requests
from cache.flight_calls import Flight
from harness import API_KEY
from security.rpc import Refused, outcome


def through(ports):
    return {
        "FLAME_ENDPOINT": f"http://127.0.0.1:{ports[0]}",
        "FLAME_CACHE_ENDPOINT": f"grpc://127.0.0.1:{ports[2]}",
    }


def test_the_owner_is_the_administrator(plain):
    owner = plain.caller()
    assert owner.rpc("Engine/Describe").is_administrator
    owner.put("app/owner/object", b"value")
    assert Flight(plain.cache_endpoint).rows("app/owner/object") == [(1, "base", b"value")]
    owner.run("flmping", "-t", 1)


def test_a_wrong_key_is_refused_even_from_the_owner(plain):
    refused = plain.caller("wrong-key").run("flmping", check=False)
    assert refused.returncode == 1 and "key" in refused.stderr and "wrong-key" not in refused.stderr


def test_another_user_is_refused_and_told_what_to_do(plain, stranger_ports):
    refused = plain.caller().run("flmctl", "list", "-s", env=through(stranger_ports), check=False)
    assert refused.returncode == 1 and "FLAME_API_KEY" in refused.stderr
    with pytest.raises(pyarrow.flight.FlightUnauthenticatedError):
        Flight(f"grpc://127.0.0.1:{stranger_ports[2]}").listing()


def test_another_user_gets_in_with_a_key(plain, stranger_ports):
    key = plain.new_key("guest").secret
    guest = plain.caller(key, ports=stranger_ports)
    assert guest.rpc("Engine/Identify").tenant == "guest"
    guest.put("app/guest/object", b"value")
    assert guest.get("app/guest/object") == b"value"
    guest.run("flmping", "-t", 1, env=through(stranger_ports))


def test_only_the_owner_can_be_a_worker(plain, stranger_ports):
    # An empty hello is refused too, but only once the caller is let in.
    with pytest.raises(Refused, match="protocol 0"):
        plain.caller().rpc("Backend/Attach", hello={})
    for key in (None, API_KEY):
        stranger = plain.caller(key, ports=stranger_ports)
        assert outcome(stranger.rpc, "Backend/Attach", hello={}) == "UNAUTHENTICATED"


def test_a_web_page_cannot_borrow_the_owners_connection(plain):
    # A browser on this machine is the owner too, but it speaks only HTTP/1 in the clear.
    for port, method in [
        (plain.port, "flame.native.v1.Engine/CreateKey"),
        (plain.port + 2, "flame.native.v1.Cache/Usage"),
    ]:
        reply = requests.post(
            f"http://127.0.0.1:{port}/{method}",
            bytes(5),
            headers={"Content-Type": "application/grpc"},
            timeout=60,
        )
        assert reply.status_code >= 400


def test_health_checks_need_no_key(stranger_ports):
    for port in (stranger_ports[0], stranger_ports[2]):
        for path in ("healthz", "readyz"):
            assert requests.get(f"http://127.0.0.1:{port}/{path}", timeout=60).status_code == 200
