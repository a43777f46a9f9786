"""Kept-alive HTTP connections, for any number of threads."""

import contextlib
import http.client
import os
import select
import weakref
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from flamepy.lease._endpoint import CONNECT_SECONDS, SOCKET_OPTIONS, Endpoint
from flamepy.lease._errors import data_of

MAX_IDLE = 32


class Connections:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._address = urlsplit(endpoint.url)
        self._headers = endpoint.headers()
        self._idle: list[http.client.HTTPConnection] = []
        self._pid = os.getpid()
        weakref.finalize(self, _close_all, self._idle)

    def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        with self._exchange(method, route, body) as reply:
            return data_of(reply.status, reply.read())

    def lines(self, route: str) -> Iterator[bytes]:
        with self._exchange("GET", route, None) as reply:
            if reply.status != 200:
                data_of(reply.status, reply.read())
            # What a broken connection leaves of a line is of no use.
            yield from (line for line in reply if line.endswith(b"\n"))

    def close(self) -> None:
        _close_all(self._idle)

    @contextlib.contextmanager
    def _exchange(self, method: str, route: str, body: bytes | None) -> Iterator[http.client.HTTPResponse]:
        try:
            with contextlib.ExitStack() as on_failure:
                connection = self._reuse() or self._connect()
                on_failure.callback(connection.close)
                # A body that is too large is refused while it is being sent, and the reply says so.
                with contextlib.suppress(BrokenPipeError, ConnectionResetError):
                    connection.request(method, self._address.path + route, body, self._headers)
                with connection.getresponse() as reply:
                    yield reply
                if connection.sock and len(self._idle) < MAX_IDLE:
                    on_failure.pop_all()
                    self._idle.append(connection)
        except (OSError, http.client.HTTPException) as error:
            raise self._endpoint.unreachable(error) from error

    def _reuse(self) -> http.client.HTTPConnection | None:
        if self._pid != os.getpid():
            self._pid = os.getpid()
            self.close()
        with contextlib.suppress(IndexError):
            while connection := self._idle.pop():
                # An idle connection is readable only if the other end has closed it.
                poll = select.poll()
                poll.register(connection.sock, select.POLLIN)
                if not poll.poll(0):
                    return connection
                connection.close()
        return None

    def _connect(self) -> http.client.HTTPConnection:
        kind = http.client.HTTPSConnection if self._address.scheme == "https" else http.client.HTTPConnection
        connection = kind(self._address.netloc, timeout=CONNECT_SECONDS)
        connection.connect()
        connection.sock.settimeout(None)
        for option in SOCKET_OPTIONS:
            connection.sock.setsockopt(*option)
        return connection


def _close_all(connections: list[http.client.HTTPConnection]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            connections.pop().close()
