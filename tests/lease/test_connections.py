"""The blocking client's connections, to mocks on loopback."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from flamepy.lease import Client
from lease.support import mock_server, use_proxy


def describe_request(handler):
    """Answers with the request's path and the port that it came from, and keeps the connection open."""
    body = json.dumps({"data": {"path": handler.path, "port": handler.client_address[1]}}).encode()
    handler.protocol_version = "HTTP/1.1"
    handler.reply(200, body, Content_Length=str(len(body)), Connection="keep-alive")


def test_a_connection_is_kept_until_the_client_is_closed():
    with mock_server(describe_request) as server, Client(base_url=server.url, api_key="any") as client:
        port = client.tasks.get("a").port
        assert client.tasks.get("a").port == port
        client.close()
        assert client.tasks.get("a").port != port


def test_closing_leaves_a_request_in_progress_alone():
    arrived = threading.Event()
    may_answer = threading.Event()

    def answer_later(handler):
        arrived.set()
        may_answer.wait(30)
        describe_request(handler)

    with (
        mock_server(answer_later) as server,
        Client(base_url=server.url, api_key="any") as client,
        ThreadPoolExecutor(1) as pool,
    ):
        task = pool.submit(client.tasks.get, "a")
        assert arrived.wait(30)
        client.close()
        may_answer.set()
        assert task.result().path == "/tasks/a"


def test_a_forked_child_has_connections_of_its_own():
    program = """if True:
        import os, sys
        from flamepy.lease import Client

        client = Client(base_url=sys.argv[1], api_key="any")
        port = client.tasks.get("a").port
        if os.fork() == 0:
            os._exit(client.tasks.get("a").port == port)
        assert os.wait()[1] == 0
        assert client.tasks.get("a").port == port
    """
    with mock_server(describe_request) as server:
        subprocess.run([sys.executable, "-c", program, server.url], check=True)


def test_a_request_uses_no_proxy_and_keeps_its_path(monkeypatch):
    with mock_server(describe_request) as proxy, mock_server(describe_request) as server:
        use_proxy(monkeypatch, proxy.url)
        with Client(base_url=f"{server.url}/prefix", api_key="any") as client:
            assert client.tasks.get("..").path == "/prefix/tasks/.."
    assert proxy.paths == []


def test_httpx_is_not_imported_until_it_is_needed():
    program = (
        "import sys, flamepy.lease.host, flamepy.runner.storage; from flamepy.lease import File;"
        "assert 'httpx' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
