"""Kept-alive HTTP connections, for any number of threads."""

import contextlib
import http.client
import os
import select
import ssl
import time
import weakref
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from flamepy.lease._endpoint import (
    CONNECT_SECONDS,
    READY_ROUTE,
    READY_SECONDS,
    SOCKET_OPTIONS,
    Endpoint,
    no_leader,
    unreachable,
)
from flamepy.lease._errors import LeaseError, UnreachableError, data_of

MAX_IDLE = 32


class Connections:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._pools = {url: _Pool(url, endpoint.tls) for url in endpoint.urls}

    def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        def send(pool: _Pool) -> Any:
            with pool.exchange(method, route, self._endpoint.headers, body) as reply:
                return data_of(reply.status, reply.read())

        leader = self._leader()
        try:
            return send(leader)
        except LeaseError as error:
            if not self._endpoint.may_try_again(route, error):
                raise
        return send(self._leader())

    def lines(self, route: str) -> Iterator[bytes]:
        with self._leader().exchange("GET", route, self._endpoint.headers) as reply:
            if reply.status == 503:
                raise unreachable(self._endpoint.url, "it is unavailable")
            if reply.status != 200:
                data_of(reply.status, reply.read())
            # What a broken connection leaves of a line is of no use.
            yield from (line for line in reply if line.endswith(b"\n"))

    def close(self) -> None:
        for pool in self._pools.values():
            pool.close()

    def _leader(self) -> "_Pool":
        if len(self._pools) == 1:
            return self._pools[self._endpoint.url]
        answers: dict[str, object] = {}
        for pause, url in self._endpoint.candidates():
            if pause:
                time.sleep(pause)
            try:
                with self._pools[url].exchange("GET", READY_ROUTE, {}, timeout=READY_SECONDS) as reply:
                    reply.read()
            except UnreachableError as error:
                answers[url] = error.__cause__
                continue
            if reply.status == 200:
                self._endpoint.url = url
                return self._pools[url]
            answers[url] = f"HTTP {reply.status}"
        raise no_leader(answers)


class _Pool:
    """The connections to one manager."""

    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        self._url = url
        self._address = urlsplit(url)
        self._tls = tls
        self._idle: list[http.client.HTTPConnection] = []
        self._pid = os.getpid()
        weakref.finalize(self, _close_all, self._idle)

    def close(self) -> None:
        _close_all(self._idle)

    @contextlib.contextmanager
    def exchange(
        self,
        method: str,
        route: str,
        headers: dict[str, str],
        body: bytes | None = None,
        timeout: float | None = None,
    ) -> Iterator[http.client.HTTPResponse]:
        try:
            with contextlib.ExitStack() as on_failure:
                connection = self._reuse() or self._connect(timeout or CONNECT_SECONDS)
                on_failure.callback(connection.close)
                if connection.sock.gettimeout() != timeout:
                    connection.sock.settimeout(timeout)
                # A body that is too large is refused while it is being sent, and the reply says so.
                with contextlib.suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
                    connection.request(method, self._address.path + route, body, headers)
                with connection.getresponse() as reply:
                    yield reply
                if connection.sock and len(self._idle) < MAX_IDLE:
                    on_failure.pop_all()
                    self._idle.append(connection)
        except (OSError, http.client.HTTPException) as error:
            raise unreachable(self._url, error) from error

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

    def _connect(self, timeout: float) -> http.client.HTTPConnection:
        connection = (
            http.client.HTTPSConnection(self._address.netloc, timeout=timeout, context=self._tls)
            if self._address.scheme == "https"
            else http.client.HTTPConnection(self._address.netloc, timeout=timeout)
        )
        connection.connect()
        for option in SOCKET_OPTIONS:
            connection.sock.setsockopt(*option)
        return connection


def _close_all(connections: list[http.client.HTTPConnection]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            connections.pop().close()
