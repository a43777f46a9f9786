"""Kept-alive HTTP connections, for asyncio."""

import asyncio
import ssl
from collections.abc import AsyncGenerator
from typing import Any

import httpx

from flamepy.lease._endpoint import (
    CONNECT_SECONDS,
    READY_ROUTE,
    READY_SECONDS,
    SOCKET_OPTIONS,
    Endpoint,
    no_leader,
    unreachable,
)
from flamepy.lease._errors import LeaseError, data_of

# httpx lets through the alert of a server that refuses the client's certificate.
_BROKEN = (httpx.TransportError, ssl.SSLError)


class AsyncConnections:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # A connection belongs to the loop that opened it, and a client may outlive an `asyncio.run`.
        self._pools: dict[asyncio.AbstractEventLoop, httpx.AsyncClient] = {}

    async def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        async def send(url: str) -> Any:
            try:
                reply = await self._pool().request(
                    method, url + route, content=body, headers=self._endpoint.headers
                )
            except _BROKEN as error:
                raise unreachable(url, error) from error
            return data_of(reply.status_code, reply.content)

        leader = await self._leader()
        try:
            return await send(leader)
        except LeaseError as error:
            if not self._endpoint.may_try_again(route, error):
                raise
        return await send(await self._leader())

    async def lines(self, route: str) -> AsyncGenerator[bytes, None]:
        url = await self._leader()
        try:
            async with self._pool().stream("GET", url + route, headers=self._endpoint.headers) as reply:
                if reply.status_code == 503:
                    raise unreachable(url, "it is unavailable")
                if reply.status_code != 200:
                    data_of(reply.status_code, await reply.aread())
                # httpx's own lines also end at U+2028, which JSON may hold.
                pending = bytearray()
                async for chunk in reply.aiter_bytes():
                    pending += chunk
                    if b"\n" in chunk:
                        *lines, pending = pending.split(b"\n")
                        for line in lines:
                            yield bytes(line)
        except _BROKEN as error:
            raise unreachable(url, error) from error

    async def close(self) -> None:
        if pool := self._pools.pop(asyncio.get_running_loop(), None):
            await pool.aclose()

    async def _leader(self) -> str:
        if len(self._endpoint.urls) == 1:
            return self._endpoint.url
        answers: dict[str, object] = {}
        for pause, url in self._endpoint.candidates():
            await asyncio.sleep(pause)
            try:
                reply = await self._pool().get(url + READY_ROUTE, timeout=READY_SECONDS)
            except _BROKEN as error:
                answers[url] = error
                continue
            if reply.status_code == 200:
                self._endpoint.url = url
                return url
            answers[url] = f"HTTP {reply.status_code}"
        raise no_leader(answers)

    def _pool(self) -> httpx.AsyncClient:
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            self._pools = {other: pool for other, pool in self._pools.items() if not other.is_closed()}
            # Each waiting call holds a connection, so a limit could hold up the request that cancels one.
            limits = httpx.Limits(max_connections=None, max_keepalive_connections=32)
            # Given no context, httpx would read the public roots even for plain HTTP.
            tls = self._endpoint.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._pools[loop] = httpx.AsyncClient(
                timeout=httpx.Timeout(None, connect=CONNECT_SECONDS),
                transport=httpx.AsyncHTTPTransport(tls, limits=limits, socket_options=SOCKET_OPTIONS),
                trust_env=False,
            )
        return self._pools[loop]
