"""Which cluster a client talks to, and with which key."""

import ipaddress
import os
import socket
from typing import NamedTuple
from urllib.parse import urlsplit

from flamepy import _native
from flamepy.core.client import ConnectionInstance
from flamepy.lease._errors import LeaseError, UnreachableError

CONNECT_SECONDS = 10.0
# A call may take any time, so it is the kernel's probes that notice a peer which has vanished.
SOCKET_OPTIONS = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3))
    if hasattr(socket, name)
]


class Endpoint(NamedTuple):
    url: str
    key: str

    def headers(self) -> dict[str, str]:
        return {
            "Authorization": f"Bearer {self.key}",
            "Content-Type": "application/json",
            "Accept": "application/json, application/x-ndjson",
        }

    def unreachable(self, cause: object) -> UnreachableError:
        return UnreachableError(f"no answer from {self.url}: {str(cause) or type(cause).__name__}")


def find_endpoint(base_url: str | None, api_key: str | None) -> Endpoint:
    url = (
        base_url or os.environ.get("FLAME_HTTP_ENDPOINT") or ConnectionInstance.instance()._client.endpoint()
    )
    url = url.strip().rstrip("/")
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise LeaseError(f"<{url}> is not a cluster's address: write it like http://127.0.0.1:8080")
    key = (api_key or os.environ.get("FLAME_API_KEY", "")).strip()
    # This user's own key is never sent to another machine.
    if not key and _is_loopback(parts.hostname):
        key = _native.local_api_key() or ""
    if not key:
        raise LeaseError(f"there is no API key for {url}: pass api_key, or set FLAME_API_KEY")
    return Endpoint(url, key)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
