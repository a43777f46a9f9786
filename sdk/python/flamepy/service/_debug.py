"""Debug mode: a service's entrypoint over HTTP, with no cluster."""

import ipaddress
import os
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from flamepy._failures import traceback_of
from flamepy._instance.handler import as_output
from flamepy._native import MAX_PAYLOAD
from flamepy.core.service import FlameService, TaskContext

# Unpickling a request runs its sender's code, so other hosts are let in only by choice.
DEFAULT_ADDRESS = "127.0.0.1:5050"


def serve(service: FlameService, route: str | None) -> None:
    """Answers `POST /<route>` until interrupted."""
    if route is None:
        raise ValueError("the service has no entrypoint: decorate a function with @instance.entrypoint")
    address = os.environ.get("FLAME_DEBUG_ADDRESS") or DEFAULT_ADDRESS
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal():
        raise ValueError(f"FLAME_DEBUG_ADDRESS must be like {DEFAULT_ADDRESS}, not {address!r}")
    one_at_a_time = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            status, body = self._answer()
            self.send_response(status)
            kind = "application/octet-stream" if status == HTTPStatus.OK else "text/plain; charset=utf-8"
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def _answer(self) -> tuple[HTTPStatus, bytes]:
            url = urlsplit(self.path)
            length = self.headers.get("Content-Length", "0")
            if not length.isdecimal() or "Transfer-Encoding" in self.headers:
                return HTTPStatus.LENGTH_REQUIRED, b"send the body with a Content-Length\n"
            if int(length) > MAX_PAYLOAD:
                return HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the limit is {MAX_PAYLOAD} bytes\n".encode()
            data = self.rfile.read(int(length)) or None
            # Any web page can make a browser post to loopback, and the browser then names the page.
            if "Origin" in self.headers:
                return HTTPStatus.FORBIDDEN, b"requests from web pages are refused\n"
            if unquote(url.path) != f"/{route}":
                return HTTPStatus.NOT_FOUND, f"the only route is POST /{route}\n".encode()
            query = dict(parse_qsl(url.query))
            task = TaskContext(query.get("task_id", "0"), query.get("session_id", "0"), data)
            try:
                with one_at_a_time:
                    return HTTPStatus.OK, as_output(service.on_task_invoke(task)) or b""
            except Exception as error:
                return HTTPStatus.INTERNAL_SERVER_ERROR, traceback_of(error).encode()

    with ThreadingHTTPServer((host, int(port)), Handler) as server:
        print(f"flame: debug mode, at POST http://{host}:{server.server_port}/{route}", file=sys.stderr)
        if not ipaddress.ip_address(server.socket.getsockname()[0]).is_loopback:
            print("flame: anyone who can reach this address can run code as you", file=sys.stderr)
        server.serve_forever()
