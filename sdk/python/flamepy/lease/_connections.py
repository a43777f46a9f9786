"""Kept-alive HTTP connections, for any number of threads."""

import contextlib
import os
import time
import weakref
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

import httpx

from flamepy.lease import _http
from flamepy.lease._endpoint import READY_ROUTE, Endpoint, LeaderSearch
from flamepy.lease._errors import LeaseError, UnreachableError, data_of


class Connections:
    """Lends each request an httpx transport of its own, which keeps a connection to each manager.

    One `httpx.Client` for all threads would not do. Its pool may close a connection that it has
    just given to another thread, and a call that fails in that way cannot be sent again. Closing
    it would also cut the calls in progress.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._tls = _http.tls_context(endpoint.tls)
        self._idle: list[httpx.HTTPTransport] = []
        self._pid = os.getpid()
        weakref.finalize(self, _close_all, self._idle)

    def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        leader = self._leader()
        try:
            return self._request_from(leader, method, route, body)
        except LeaseError as error:
            if not self._endpoint.may_try_again(route, error):
                raise
        return self._request_from(self._leader(), method, route, body)

    def lines(self, route: str) -> Iterator[bytes]:
        url = self._leader()
        with self._exchange(url, "GET", route, self._endpoint.headers) as reply:
            if reply.status_code != 200:
                _http.check_stream_refusal(url, reply.status_code, reply.read())
            splitter = _http.LineSplitter()
            for chunk in reply.iter_bytes():
                yield from splitter.feed(chunk)

    def close(self) -> None:
        _close_all(self._idle)

    def _request_from(self, url: str, method: str, route: str, body: bytes | None) -> Any:
        with self._exchange(url, method, route, self._endpoint.headers, body) as reply:
            return data_of(reply.status_code, reply.read())

    def _leader(self) -> str:
        if len(self._endpoint.urls) == 1:
            return self._endpoint.url
        search = LeaderSearch(self._endpoint)
        timeout = httpx.Timeout(search.seconds_to_answer)
        for pause, url in search.candidates():
            if pause:
                time.sleep(pause)
            try:
                with self._exchange(url, "GET", READY_ROUTE, {}, timeout=timeout) as reply:
                    reply.read()
            except UnreachableError as error:
                search.note_silence(url, error)
                continue
            search.note_answer(url, reply.status_code)
        return search.leader()

    @contextlib.contextmanager
    def _exchange(
        self,
        url: str,
        method: str,
        route: str,
        headers: Mapping[str, str],
        body: bytes | None = None,
        timeout: httpx.Timeout = _http.CALL_TIMEOUT,
    ) -> Iterator[httpx.Response]:
        # Without a `target`, httpx would take an id of ".." for a step up the path.
        target = urlsplit(url).path + route
        with _http.reaching(url), self._borrow_transport() as transport:
            request = httpx.Request(
                method,
                url + route,
                headers={"Accept-Encoding": "identity", **headers},
                content=body,
                extensions={"target": target.encode(), "timeout": timeout.as_dict()},
            )
            with contextlib.closing(transport.handle_request(request)) as reply:
                yield reply

    @contextlib.contextmanager
    def _borrow_transport(self) -> Iterator[httpx.HTTPTransport]:
        transport = self._take_transport()
        try:
            yield transport
        except BaseException:
            transport.close()
            raise
        if len(self._idle) < _http.MAX_IDLE_CONNECTIONS:
            self._idle.append(transport)
        else:
            transport.close()

    def _take_transport(self) -> httpx.HTTPTransport:
        # A forked child must not talk on its parent's connections.
        if self._pid != os.getpid():
            self._pid = os.getpid()
            self.close()
        try:
            return self._idle.pop()
        except IndexError:
            limits = httpx.Limits(keepalive_expiry=None)
            return httpx.HTTPTransport(self._tls, limits=limits, socket_options=_http.SOCKET_OPTIONS)


def _close_all(transports: list[httpx.HTTPTransport]) -> None:
    # Another thread may take the last one between a test for it and the `pop`.
    with contextlib.suppress(IndexError):
        while True:
            transports.pop().close()
