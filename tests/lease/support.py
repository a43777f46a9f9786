"""What the lease tests share."""

import http.server
import ssl
import subprocess
import textwrap
import threading
from contextlib import contextmanager
from pathlib import Path

import requests
from flamepy.lease import Client
from harness import API_KEY, ROOT

APPS = Path(__file__).parent / "apps"
ACCEPTANCE = ROOT / "tests/acceptance"
PUBLISHED_PYTHON = ROOT / ".venvs/inferencesh/bin/python"
SECRET = "open sesame"


def deploy(cluster, directory, **options):
    return cluster.run("flame", "app", "deploy", directory, env={"FORMS_SECRET": SECRET}, **options)


def write_app(directory, name, source, **other_files):
    directory.mkdir(exist_ok=True)
    files = {"inf.yml": f"name: {name}\n", "inference.py": textwrap.dedent(source), **other_files}
    for file, text in files.items():
        (directory / file).write_text(text)
    return directory


def client_of(cluster):
    return Client(base_url=cluster.endpoint, api_key=API_KEY)


def request(cluster, method, route, headers=None, **options):
    headers = {"Authorization": f"Bearer {API_KEY}", **(headers or {})}
    return requests.request(method, cluster.endpoint + route, headers=headers, timeout=60, **options)


def refusal(reply):
    """The status and the code, once the reply is seen to be a whole problem document."""
    problem = reply.json()
    code = problem["error"]["code"]
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert (problem["type"], problem["status"]) == (f"/errors/{code}", reply.status_code)
    assert problem["title"] and problem["detail"] == f"{code}: {problem['error']['message']}"
    return reply.status_code, code


def begin(session, function, input=None):
    """Returns the id of a call, once it has yielded."""
    return next(task.id for task in session.call(function, input, stream=True) if task.output)


def use_proxy(monkeypatch, url, no_proxy=""):
    """Sets the variables in lower case, which win over any in upper case."""
    monkeypatch.setenv("http_proxy", url)
    monkeypatch.setenv("no_proxy", no_proxy)


def self_signed(directory, alt_name):
    """A server's TLS context for a name such as "DNS:files.test", and the certificate's file."""
    key_file = directory / "key.pem"
    certificate = directory / "certificate.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mock"
    names = ["-addext", f"subjectAltName={alt_name}", "-keyout", key_file, "-out", certificate]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key_file)
    return tls, certificate


@contextmanager
def mock_server(answer, host="127.0.0.1", tls=None):
    """Serves GETs, POSTs and PUTs with `answer(handler)` on loopback, and records their paths."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            try:
                answer(self)
            except ConnectionError:
                return

        do_POST = do_GET
        do_PUT = do_GET

        def reply(self, status, body=b"", **headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer((host, 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.paths, server.url = [], f"http://{host}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
