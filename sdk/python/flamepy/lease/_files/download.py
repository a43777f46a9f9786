"""Downloads that a caller cannot aim at the worker's own network."""

import contextlib
import http.client
import ipaddress
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from urllib.parse import quote, urljoin, urlsplit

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
    return address.is_global and not address.is_multicast and not any(address in it for it in _ALSO_PRIVATE)


def download(url: str, write: Callable[[bytes], object], deadline: float, allow_private: bool) -> str | None:
    """Returns the content type. Failures are ValueErrors, which pydantic reports with the field's name."""
    try:
        for _ in range(MAX_REDIRECTS + 1):
            with _get(url, deadline, allow_private) as reply:
                if reply.status in _REDIRECTS and (location := reply.getheader("Location")):
                    url = urljoin(url, location)
                    continue
                if reply.status != 200:
                    raise ValueError(f"cannot download the file: the server answered {reply.status}")
                while chunk := reply.read(1 << 16):
                    write(chunk)
                # A connection that was cut at the deadline looks like the end of the body.
                _seconds_left(deadline)
                if reply.length:
                    raise ValueError("cannot download the file: it was cut short")
                return reply.getheader("Content-Type", "").partition(";")[0].strip() or None
    except (OSError, http.client.HTTPException) as error:
        _seconds_left(deadline)
        raise ValueError(f"cannot download the file: {error}") from None
    raise ValueError(f"cannot download the file: it redirects more than {MAX_REDIRECTS} times")


@contextlib.contextmanager
def _get(url: str, deadline: float, allow_private: bool) -> Iterator[http.client.HTTPResponse]:
    parts = urlsplit(url)
    if parts.scheme not in _PORTS or not parts.hostname:
        raise ValueError("cannot download the file: only http and https URLs are followed")
    host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
    with contextlib.ExitStack() as stack:
        connection = http.client.HTTPConnection(host, port)
        connection.default_port = _PORTS[parts.scheme]
        stack.callback(connection.close)
        connection.sock = _connect(host, port, deadline, allow_private)
        # A timeout on each read would let a server drip bytes for ever.
        alarm = threading.Timer(_seconds_left(deadline), _cut, [stack.enter_context(connection.sock.dup())])
        alarm.start()
        stack.callback(alarm.cancel)
        if parts.scheme == "https":
            connection.sock = ssl.create_default_context().wrap_socket(connection.sock, server_hostname=host)
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection.request("GET", quote(target, safe="%/?&=:@!$'()*+,;[]"), headers={"User-Agent": "flame"})
        yield stack.enter_context(connection.getresponse())


def _connect(host: str, port: int, deadline: float, allow_private: bool) -> socket.socket:
    """The name is looked up once, so that the address that was checked is the one that is used."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    if not allow_private and not all(is_public(str(address[0])) for *_, address in found):
        raise ValueError(
            f"{host} is not a public address; upload the file, or set cluster.allow_private_files"
        )
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _, address in found:
        timeout = min(SILENCE_SECONDS, _seconds_left(deadline))
        try:
            with socket.socket(family, kind, protocol) as attempt:
                attempt.settimeout(timeout)
                attempt.connect(address)
                return attempt.dup()
        except OSError as error:
            failure = error
    raise failure


def _cut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _seconds_left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise ValueError("cannot download the file: it takes too long")
    return left
