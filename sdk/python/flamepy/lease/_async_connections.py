"""Kept-alive HTTP connections, for asyncio."""

import asyncio
import functools
from collections.abc import AsyncGenerator
from typing import Any

import httpx

from flamepy.lease._endpoint import CONNECT_SECONDS, SOCKET_OPTIONS, Endpoint
from flamepy.lease._errors import data_of

# Reading the system's certificates is slow, and one context serves every connection.
_tls = functools.cache(httpx.create_ssl_context)


class AsyncConnections:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # A connection belongs to the loop that opened it, and a client may outlive an `asyncio.run`.
        self._pools: dict[asyncio.AbstractEventLoop, httpx.AsyncClient] = {}

    async def request(self, method: str, route: str, body: bytes | None = None) -> Any:
        try:
            reply = await self._pool().request(method, self._endpoint.url + route, content=body)
        except httpx.TransportError as error:
            raise self._endpoint.unreachable(error) from error
        return data_of(reply.status_code, reply.content)

    async def lines(self, route: str) -> AsyncGenerator[bytes, None]:
        try:
            async with self._pool().stream("GET", self._endpoint.url + route) as reply:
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
        except httpx.TransportError as error:
            raise self._endpoint.unreachable(error) from error

    async def close(self) -> None:
        if pool := self._pools.pop(asyncio.get_running_loop(), None):
            await pool.aclose()

    def _pool(self) -> httpx.AsyncClient:
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            self._pools = {other: pool for other, pool in self._pools.items() if not other.is_closed()}
            # Each waiting call holds a connection, so a limit could hold up the request that cancels one.
            limits = httpx.Limits(max_connections=None, max_keepalive_connections=32)
            self._pools[loop] = httpx.AsyncClient(
                headers=self._endpoint.headers(),
                timeout=httpx.Timeout(None, connect=CONNECT_SECONDS),
                transport=httpx.AsyncHTTPTransport(_tls(), limits=limits, socket_options=SOCKET_OPTIONS),
                trust_env=False,
            )
        return self._pools[loop]
