"""Kept-alive HTTP connections, for asyncio."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

import httpx

from flamepy.lease import _http
from flamepy.lease._endpoint import READY_ROUTE, Endpoint, LeaderSearch
from flamepy.lease._errors import LeaseError, UnreachableError, data_of


class AsyncConnections:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # A connection belongs to the loop that opened it, and a client may outlive an `asyncio.run`.
        self._pools: dict[asyncio.AbstractEventLoop, httpx.AsyncClient] = {}

    async def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        leader = await self._leader()
        try:
            return await self._request_from(leader, method, route, body)
        except LeaseError as error:
            if not self._endpoint.may_try_again(route, error):
                raise
        return await self._request_from(await self._leader(), method, route, body)

    async def lines(self, route: str) -> AsyncGenerator[bytes, None]:
        url = await self._leader()
        with _http.reaching(url):
            async with self._pool().stream("GET", url + route, headers=self._endpoint.headers) as reply:
                if reply.status_code != 200:
                    _http.check_stream_refusal(url, reply.status_code, await reply.aread())
                splitter = _http.LineSplitter()
                async for chunk in reply.aiter_bytes():
                    for line in splitter.feed(chunk):
                        yield line

    async def close(self) -> None:
        pool = self._pools.pop(asyncio.get_running_loop(), None)
        if pool is not None:
            await pool.aclose()

    async def _request_from(self, url: str, method: str, route: str, body: bytes | None) -> Any:
        headers = self._endpoint.headers
        with _http.reaching(url):
            reply = await self._pool().request(method, url + route, content=body, headers=headers)
        return data_of(reply.status_code, reply.content)

    async def _leader(self) -> str:
        if len(self._endpoint.urls) == 1:
            return self._endpoint.url
        search = LeaderSearch(self._endpoint)
        for pause, url in search.candidates():
            await asyncio.sleep(pause)
            try:
                with _http.reaching(url):
                    reply = await self._pool().get(url + READY_ROUTE, timeout=search.seconds_to_answer)
            except UnreachableError as error:
                search.note_silence(url, error)
                continue
            search.note_answer(url, reply.status_code)
        return search.leader()

    def _pool(self) -> httpx.AsyncClient:
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            self._pools = {other: pool for other, pool in self._pools.items() if not other.is_closed()}
            self._pools[loop] = self._new_pool()
        return self._pools[loop]

    def _new_pool(self) -> httpx.AsyncClient:
        # Each waiting call holds a connection, so a limit could hold up the request that cancels one.
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=_http.MAX_IDLE_CONNECTIONS)
        tls = _http.tls_context(self._endpoint.tls)
        transport = httpx.AsyncHTTPTransport(tls, limits=limits, socket_options=_http.SOCKET_OPTIONS)
        return httpx.AsyncClient(timeout=_http.CALL_TIMEOUT, transport=transport, trust_env=False)
