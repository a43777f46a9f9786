"""The guard on downloads. Connections go only to mocks on loopback; other addresses are only classified."""

import gzip
import socket
import tempfile
import time
from pathlib import Path

import pytest
from flamepy.lease import File
from flamepy.lease._files import download, incoming
from lease.support import mock_server, self_signed, use_proxy
from pydantic import BaseModel, ValidationError


class Input(BaseModel):
    files: list[File]


def receive(*names):
    return incoming.Intake(allow_private=False).validate(Input, {"files": names}).files


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.fixture
def one_public_address(monkeypatch):
    """127.0.0.1 plays the internet, and the rest of loopback the private network."""
    monkeypatch.setattr(download, "is_public", lambda address: address == "127.0.0.1")


@pytest.mark.parametrize(
    "address",
    [
        *("0.0.0.0", "10.0.0.1", "100.64.0.1", "127.0.0.1", "169.254.1.1", "172.16.0.1", "192.168.0.1"),
        *("192.0.0.192", "168.63.129.16", "198.18.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255"),
        *("::", "::1", "fe80::1%eth0", "fd00::1", "fec0::1", "ff0e::1", "::ffff:10.0.0.1", "::10.0.0.1"),
        *("64:ff9b::10.0.0.1", "64:ff9b:1::1", "2002:a00:1::", "2001::1"),
    ],
)
def test_addresses_that_are_not_public(address):
    assert not download.is_public(address)


@pytest.mark.parametrize("address", ["11.0.0.1", "172.32.0.1", "2600::1", "64:ff9b::11.0.0.1"])
def test_addresses_that_are_public(address):
    assert download.is_public(address)


@pytest.mark.parametrize("host", ["localhost", "127.1", "2130706433", "0x7f.0.0.1", "user@127.0.0.1"])
def test_other_spellings_of_loopback_are_refused(host):
    with mock_server(lambda handler: handler.reply(200)) as server:
        with pytest.raises(ValidationError, match="not a public address"):
            receive(f"http://{host}:{server.server_port}/")
        assert server.paths == []


def test_a_public_url_is_followed_through_redirects(one_public_address):
    def answer(handler):
        if handler.path == "/moved":
            handler.reply(200, b"a,b", Content_Type="text/csv; charset=utf-8")
        else:
            handler.reply(302, Location="/moved")

    with mock_server(answer) as server:
        [file] = receive(f"{server.url}/..%2F..%2Fa b.csv?x=1")
    assert (file.filename, file.content_type, Path(file).read_text()) == ("a b.csv", "text/csv", "a,b")
    assert server.paths == ["/..%2F..%2Fa%20b.csv?x=1", "/moved"]


def test_each_redirect_is_checked(one_public_address, tmp_path):
    with mock_server(lambda handler: handler.reply(200), "127.0.0.2") as private:
        for target, why in [
            (private.url, "not a public address"),
            (tmp_path.as_uri(), "only http and https"),
            ("/again", "redirects more than 5 times"),
        ]:
            with (
                mock_server(lambda handler, target=target: handler.reply(307, Location=target)) as public,
                pytest.raises(ValidationError, match=why),
            ):
                receive(public.url)
    assert private.paths == []


def answer_lookups(monkeypatch, *answers):
    """Stands in for DNS, with a list of addresses for each lookup of a name in turn."""
    remaining = iter(answers)

    def look_up(host, port, *_, **__):
        # An address stands for itself, and DNS is not asked.
        addresses = [host] if host.startswith("127.") else next(remaining)
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (address, port)) for address in addresses]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


def test_the_address_that_was_checked_is_the_one_used(one_public_address, monkeypatch):
    with mock_server(lambda handler: handler.reply(200, handler.headers["Host"].encode())) as server:
        answer_lookups(monkeypatch, ["127.0.0.1"], ["127.0.0.2"])
        [file] = receive(f"http://files.test:{server.server_port}/")
    assert Path(file).read_text() == f"files.test:{server.server_port}"


def test_one_private_address_among_a_names_addresses_refuses_it(one_public_address, monkeypatch):
    with mock_server(lambda handler: handler.reply(200)) as server:
        answer_lookups(monkeypatch, ["127.0.0.1", "127.0.0.2"])
        with pytest.raises(ValidationError, match="not a public address"):
            receive(f"http://files.test:{server.server_port}/")


def test_a_names_next_address_is_tried_when_one_refuses(monkeypatch):
    monkeypatch.setattr(download, "is_public", lambda address: True)
    with mock_server(lambda handler: handler.reply(200, b"second")) as server, socket.socket() as refusing:
        refusing.bind(("127.0.0.2", server.server_port))
        answer_lookups(monkeypatch, ["127.0.0.2", "127.0.0.1"])
        [file] = receive(f"http://files.test:{server.server_port}/")
    assert Path(file).read_text() == "second"


def test_a_download_uses_no_proxy_and_is_not_rewritten(one_public_address, monkeypatch):
    compressed = gzip.compress(b"x" * 1000)
    with (
        mock_server(lambda handler: handler.reply(200)) as proxy,
        mock_server(lambda handler: handler.reply(200, compressed, Content_Encoding="gzip")) as server,
    ):
        use_proxy(monkeypatch, proxy.url)
        [file] = receive(f"{server.url}/a/../b")
    assert Path(file).read_bytes() == compressed
    assert server.paths == ["/a/../b"]
    assert proxy.paths == []


def test_https_checks_the_certificate_against_the_name(one_public_address, monkeypatch, tmp_path):
    tls, certificate = self_signed(tmp_path, "DNS:files.test")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    with mock_server(lambda handler: handler.reply(200, b"sealed", Content_Length="6"), tls=tls) as server:
        answer_lookups(monkeypatch, ["127.0.0.1"], ["127.0.0.1"])
        assert Path(receive(f"https://files.test:{server.server_port}/")[0]).read_text() == "sealed"
        with pytest.raises(ValidationError, match="certificate"):
            receive(f"https://other.test:{server.server_port}/")


def test_the_size_limit_covers_all_of_a_calls_files(one_public_address, monkeypatch):
    monkeypatch.setattr(incoming, "MAX_BYTES", 1000)
    with mock_server(lambda handler: handler.reply(200, b"x" * 600)) as server:
        assert receive(f"{server.url}/a")[0].size == 600
        with pytest.raises(ValidationError, match="at most 1000 bytes"):
            receive(f"{server.url}/a", f"{server.url}/b")


def test_the_number_of_files_is_limited(monkeypatch):
    monkeypatch.setattr(incoming, "MAX_FILES", 2)
    with pytest.raises(ValidationError, match="at most 2 files"):
        receive("data:,a", "data:,b", "data:,c")


@pytest.mark.parametrize("start", [b"HTTP/1.0 200 OK\r\nEndless: ", b"HTTP/1.0 200 OK\r\n\r\n"])
def test_a_dripping_server_is_given_up_on(one_public_address, monkeypatch, start):
    def drip(handler):
        handler.wfile.write(start)
        while True:
            handler.wfile.write(b"x")
            time.sleep(0.02)

    monkeypatch.setattr(incoming, "MAX_SECONDS", 0.3)
    with mock_server(drip) as server, pytest.raises(ValidationError, match="takes too long"):
        receive(server.url)


@pytest.mark.parametrize(("status", "why"), [(404, "answered 404"), (200, "cut short")])
def test_a_failed_download_is_no_file(one_public_address, status, why):
    with (
        mock_server(lambda handler: handler.reply(status, b"half", Content_Length="8")) as server,
        pytest.raises(ValidationError, match=why),
    ):
        receive(server.url)


@pytest.mark.parametrize(
    "name", ["", {}, 5, ["x"], {"uri": 5}, "data:no-comma", "data:;base64,!!!", "http://"]
)
def test_nonsense_is_a_validation_error(name):
    with pytest.raises(ValidationError, match=r"files\.0"):
        receive(name)


def test_the_apps_own_code_may_name_a_path(tmp_path):
    assert Input(files=[tmp_path / "out.png"]).files[0].content_type == "image/png"
