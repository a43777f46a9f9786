"""Which cluster a client talks to, and with which credential."""

import functools
import os
import socket
import ssl
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from flamepy import _native
from flamepy._addresses import has_tls, is_loopback
from flamepy.core.client import ConnectionInstance
from flamepy.lease._errors import APIError, LeaseError, UnreachableError

CONNECT_SECONDS = 10.0
# A call may take any time, so it is the kernel's probes that notice a peer which has vanished.
SOCKET_OPTIONS = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3))
    if hasattr(socket, name)
]
# Only the manager that leads answers this with 200.
READY_ROUTE = "/readyz"
READY_SECONDS = 2.0
# For how long a list of managers may have no leader, as during a takeover.
TAKEOVER_SECONDS = 30.0

_TAKEOVER_PAUSE = 0.2
_CLIENT_PORT = 8080


class Endpoint:
    """The managers of one cluster. `url` is the one that led when they were last asked."""

    def __init__(self, urls: list[str], key: str, tls: ssl.SSLContext | None) -> None:
        self.urls = urls
        self.url = urls[0]
        self.tls = tls
        self.headers = {
            "Content-Type": "application/json",
            "Accept": "application/json, application/x-ndjson",
        }
        if key:
            self.headers["Authorization"] = f"Bearer {key}"

    def candidates(self) -> Iterator[tuple[float, str]]:
        """The managers to ask whether they lead, each after a pause, until a takeover would be over."""
        give_up, pause = time.monotonic() + TAKEOVER_SECONDS, 0.0
        while not pause or time.monotonic() < give_up:
            first, *others = dict.fromkeys([self.url, *self.urls])
            yield pause, first
            yield from ((0.0, url) for url in others)
            pause = _TAKEOVER_PAUSE

    def may_try_again(self, route: str, error: LeaseError) -> bool:
        """Whether another manager may get the request. A second run would be a second call."""
        has_gone = isinstance(error, UnreachableError) or (
            isinstance(error, APIError) and error.status_code == 503
        )
        return has_gone and len(self.urls) > 1 and route != "/apps/run"


def unreachable(url: str, cause: object) -> UnreachableError:
    return UnreachableError(f"no answer from {url}: {str(cause) or type(cause).__name__}")


def no_leader(answers: dict[str, object]) -> UnreachableError:
    listed = "; ".join(f"{url}: {str(why) or type(why).__name__}" for url, why in answers.items())
    return UnreachableError(f"no manager is ready ({listed})")


def find_endpoint(base_url: str | None, api_key: str | None) -> Endpoint:
    named = base_url or os.environ.get("FLAME_HTTP_ENDPOINT")
    if (relay := os.environ.get("FLAME_RELAY")) and not api_key:
        return Endpoint([f"http://{relay}"], "", None)
    urls = [_checked(url) for url in named.split(",")] if named else _cluster_urls()
    config = _config() if any(map(has_tls, urls)) else {}
    key = (api_key or os.environ.get("FLAME_API_KEY", "")).strip()
    if not key and not config.get("cert_file"):
        # This user's own key is never sent to another machine.
        key = (all(map(is_loopback, urls)) and _native.local_api_key()) or ""
        if not key:
            raise LeaseError(f"there is no API key for {','.join(urls)}: pass api_key, or set FLAME_API_KEY")
    return Endpoint(urls, key, _tls(config) if config else None)


def _cluster_urls() -> list[str]:
    """As Flame's other clients read them: the scheme and the port may be left out."""
    urls = []
    for address in (_config()["endpoint"] or ConnectionInstance.instance()._client.endpoint()).split(","):
        scheme = "https" if has_tls(address) else "http"
        parts = urlsplit(f"{scheme}://{address.strip().rpartition('://')[2]}")
        urls.append(f"{scheme}://{parts.netloc}" + ("" if parts.port else f":{_CLIENT_PORT}"))
    return urls


def _checked(url: str) -> str:
    url = url.strip().rstrip("/")
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise LeaseError(f"<{url}> is not a cluster's address: write it like http://127.0.0.1:8080")
    return url


def _config() -> dict[str, Any]:
    try:
        return _native.client_config()
    except _native.NativeError as error:
        raise LeaseError(error.args[1]) from None


def _tls(config: dict[str, Any]) -> ssl.SSLContext:
    ca_file, cert_file, key_file = (config[name] for name in ("ca_file", "cert_file", "key_file"))
    if not ca_file and not cert_file:
        return _public_roots()
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            context.load_cert_chain(cert_file, key_file)
    except OSError as error:
        files = ", ".join(filter(None, (ca_file, cert_file, key_file)))
        raise LeaseError(f"cannot set up TLS from {files}: {error}") from None
    return context


# Reading the system's certificates is slow, and one context serves every client.
_public_roots = functools.cache(ssl.create_default_context)
