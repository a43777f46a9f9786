"""How the server that keeps packages is reached. It is a mock on loopback, as is its proxy."""

import base64

import pytest
from flamepy import FlameError
from flamepy.runner.storage import HttpStorage
from lease.support import mock_server, self_signed, use_proxy


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Downloads a package, and gives its text."""
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("no_proxy", "*")

    def fetch(base):
        HttpStorage(base).download("package", str(tmp_path / "copy"))
        return (tmp_path / "copy").read_text()

    return fetch


def says(text):
    return lambda handler: handler.reply(200, text.encode(), Content_Length=str(len(text)))


def says_credentials(handler):
    encoded = handler.headers.get("Authorization", "").removeprefix("Basic ")
    handler.reply(200, base64.b64decode(encoded))


@pytest.mark.parametrize(
    ("no_proxy", "answerer"),
    [
        ("", "proxy"),
        ("other.test,10.0.0.0/8,fd00::/8", "proxy"),
        ("127.0.0.1", "server"),
        ("other.test, 127.0.0.0/8", "server"),
        ("*", "server"),
    ],
)
def test_the_environments_proxy_is_used(fetch, monkeypatch, no_proxy, answerer):
    with mock_server(says("proxy")) as proxy, mock_server(says("server")) as server:
        use_proxy(monkeypatch, proxy.url, no_proxy)
        assert fetch(server.url) == answerer


def test_a_password_comes_from_netrc_or_the_url(fetch, tmp_path):
    with mock_server(says_credentials) as server:
        assert fetch(server.url) == ""
        assert fetch(server.url.replace("://", "://ann:a%40b@")) == "ann:a@b"
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login bob password secret")
        assert fetch(server.url) == "bob:secret"


def test_a_password_does_not_follow_a_redirect_to_another_host(fetch, tmp_path):
    with (
        mock_server(says_credentials, "127.0.0.2") as other,
        mock_server(lambda handler: handler.reply(302, Location=other.url)) as server,
    ):
        assert fetch(server.url.replace("://", "://ann:secret@")) == ""
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login bob password secret")
        assert fetch(server.url) == ""


def test_an_upload_is_sent_again_after_a_redirect(fetch, tmp_path):
    received = {}

    def answer(handler):
        received[handler.path] = handler.rfile.read(int(handler.headers["Content-Length"]))
        handler.reply(201 if handler.path == "/moved" else 307, Location="/moved")

    (tmp_path / "source").write_bytes(b"code")
    with mock_server(answer) as server:
        HttpStorage(server.url).upload(str(tmp_path / "source"), "package")
    assert received == {"/package": b"code", "/moved": b"code"}


@pytest.mark.parametrize("variable", ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
def test_the_environment_names_the_authority(fetch, monkeypatch, tmp_path, variable):
    tls, certificate = self_signed(tmp_path, "IP:127.0.0.1")
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    with mock_server(says("sealed"), tls=tls) as server:
        base = server.url.replace("http:", "https:")
        with pytest.raises(FlameError, match="certificate"):
            fetch(base)
        monkeypatch.setenv(variable, str(certificate))
        assert fetch(base) == "sealed"
