"""What the blocking and the asyncio connections share in their use of httpx."""

import contextlib
import socket
import ssl
from collections.abc import Iterator

import httpx

from flamepy.lease._endpoint import unreachable
from flamepy.lease._errors import data_of

MAX_IDLE_CONNECTIONS = 32
# A call may take any time, so only connecting is limited.
CALL_TIMEOUT = httpx.Timeout(None, connect=10.0)
# It is therefore the kernel's probes that notice a peer which has vanished.
SOCKET_OPTIONS = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3))
    if hasattr(socket, name)
]


def tls_context(configured: ssl.SSLContext | None) -> ssl.SSLContext:
    """Given no context, httpx would read the public roots even for plain HTTP."""
    return configured or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


@contextlib.contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turns a failure to talk to the manager at `url` into an UnreachableError."""
    try:
        yield
    # httpx lets through the alert of a server that refuses the client's certificate.
    except (httpx.TransportError, httpx.InvalidURL, ssl.SSLError) as error:
        raise unreachable(url, error) from error


def check_stream_refusal(url: str, status: int, body: bytes) -> None:
    """Raises the error for a stream that was refused. That of a standby makes the caller reconnect."""
    if status == 503:
        raise unreachable(url, "it is unavailable")
    data_of(status, body)


class LineSplitter:
    """Finds the whole lines in a stream. What a broken connection leaves of a line is of no use.

    httpx's own lines also end at U+2028, which JSON may hold.
    """

    def __init__(self) -> None:
        self._unfinished = bytearray()

    def feed(self, chunk: bytes) -> list[bytes]:
        """The lines that this chunk completes."""
        self._unfinished += chunk
        if b"\n" not in chunk:
            return []
        lines = self._unfinished.split(b"\n")
        self._unfinished = lines.pop()
        return [bytes(line) for line in lines]
