"""Downloads that a caller cannot aim at the worker's own network.

This uses httpx's transport and not its client. The transport sends one request to one address: it
follows no redirect, uses no proxy or stored credential, and does not log the URL.
"""

import contextlib
import ipaddress
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import SplitResult, quote, urljoin, urlsplit

import httpx

MAX_REDIRECTS = 5
SILENCE_SECONDS = 30.0

_REDIRECTS = (301, 302, 303, 307, 308)
_PORTS = {"http": 80, "https": 443}
_GLOBAL_UNICAST = ipaddress.ip_network("2000::/3")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
# Global to some versions of Python: protocol assignments, Azure's host agent, 6to4 and Teredo.
_ALSO_PRIVATE = [
    ipaddress.ip_network(network)
    for network in ("192.0.0.0/24", "168.63.129.16/32", "2002::/16", "2001::/32")
]


def is_public(text: str) -> bool:
    address = ipaddress.ip_address(text)
    if address in _NAT64:
        address = ipaddress.IPv4Address(address.packed[-4:])
    if address.version == 6 and address not in _GLOBAL_UNICAST:
        return False
    if any(address in network for network in _ALSO_PRIVATE):
        return False
    return address.is_global and not address.is_multicast


def download(url: str, write: Callable[[bytes], object], deadline: float, allow_private: bool) -> str | None:
    """Returns the content type. Failures are ValueErrors, which pydantic reports with the field's name."""
    try:
        for _ in range(MAX_REDIRECTS + 1):
            with _get(url, deadline, allow_private) as reply:
                location = reply.headers.get("Location")
                if reply.status_code in _REDIRECTS and location:
                    url = urljoin(url, location)
                    continue
                if reply.status_code != 200:
                    raise ValueError(f"cannot download the file: the server answered {reply.status_code}")
                _copy_body(reply, write, deadline)
                content_type = reply.headers.get("Content-Type", "")
                return content_type.partition(";")[0].strip() or None
    except (OSError, httpx.TransportError, httpx.InvalidURL) as error:
        _check_deadline(deadline)
        raise ValueError(f"cannot download the file: {error}") from None
    raise ValueError(f"cannot download the file: it redirects more than {MAX_REDIRECTS} times")


def _copy_body(reply: httpx.Response, write: Callable[[bytes], object], deadline: float) -> None:
    try:
        # Never decompressed, so a small reply cannot become a large one in memory.
        for chunk in reply.iter_raw():
            write(chunk)
    except httpx.RemoteProtocolError:
        _check_deadline(deadline)
        raise ValueError("cannot download the file: it was cut short") from None
    # A connection that was cut at the deadline may look like the end of the body.
    _check_deadline(deadline)


@contextlib.contextmanager
def _get(url: str, deadline: float, allow_private: bool) -> Iterator[httpx.Response]:
    parts = urlsplit(url)
    if parts.scheme not in _PORTS or not parts.hostname:
        raise ValueError("cannot download the file: only http and https URLs are followed")
    host = parts.hostname
    port = parts.port or _PORTS[parts.scheme]
    addresses = _look_up(host, port, allow_private)
    # Reading the system's certificates is slow, and plain HTTP needs none.
    is_https = parts.scheme == "https"
    tls = ssl.create_default_context() if is_https else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    failure: Exception = OSError(f"{host} has no address")
    with httpx.HTTPTransport(tls) as transport, contextlib.closing(_Watchdog(deadline)) as watchdog:
        for address in addresses:
            _check_deadline(deadline)
            timeout = httpx.Timeout(min(SILENCE_SECONDS, _seconds_left(deadline)))
            request = _request_to(address, host, port, parts)
            request.extensions["timeout"] = timeout.as_dict()
            request.extensions["trace"] = watchdog.trace
            try:
                reply = transport.handle_request(request)
            except httpx.TransportError as error:
                if watchdog.has_connected:
                    raise
                failure = error
                continue
            reply.headers.encoding = "iso-8859-1"
            yield reply
            return
    raise failure


def _look_up(host: str, port: int, allow_private: bool) -> list[str]:
    """The name is looked up once, so that the address that was checked is the one that is used."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    addresses = [str(socket_address[0]) for *_, socket_address in found]
    if not allow_private and not all(is_public(address) for address in addresses):
        raise ValueError(
            f"{host} is not a public address; upload the file, or set cluster.allow_private_files"
        )
    return addresses


def _request_to(address: str, host: str, port: int, parts: SplitResult) -> httpx.Request:
    """httpx connects to the address. The name goes only in the Host header and the certificate's check."""
    ascii_host = host.encode("idna").decode()
    by_name = httpx.URL(scheme=parts.scheme, host=ascii_host, port=port)
    target = parts.path or "/"
    if parts.query:
        target += f"?{parts.query}"
    raw_target = quote(target, safe="%/?&=:@!$'()*+,;[]").encode()
    return httpx.Request(
        "GET",
        by_name.copy_with(host=address, raw_path=raw_target),
        headers={"Host": by_name.netloc.decode(), "Accept-Encoding": "identity", "User-Agent": "flame"},
        # Without a `target`, httpx would tidy the path, and a signed URL would no longer match.
        extensions={"sni_hostname": ascii_host, "target": raw_target},
    )


class _Watchdog:
    """Cuts a connection at the deadline. A timeout on each read would let a server drip bytes for ever."""

    def __init__(self, deadline: float) -> None:
        self.has_connected = False
        self._deadline = deadline
        self._cleanup = contextlib.ExitStack()

    def trace(self, event: str, details: dict[str, Any]) -> None:
        """httpx calls this at each step of a request."""
        if event != "connection.connect_tcp.complete":
            return
        self.has_connected = True
        # A copy, because TLS takes the original over.
        connection = details["return_value"].get_extra_info("socket").dup()
        self._cleanup.enter_context(connection)
        timer = threading.Timer(_seconds_left(self._deadline), _cut, [connection])
        timer.start()
        self._cleanup.callback(timer.cancel)

    def close(self) -> None:
        self._cleanup.close()


def _cut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _seconds_left(deadline: float) -> float:
    return max(0.0, deadline - time.monotonic())


def _check_deadline(deadline: float) -> None:
    if time.monotonic() >= deadline:
        raise ValueError("cannot download the file: it takes too long")
