"""Which cluster a client talks to, and with which credential."""

import functools
import os
import ssl
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from flamepy import _native
from flamepy._addresses import has_tls, is_loopback
from flamepy.core.client import ConnectionInstance
from flamepy.lease._errors import APIError, LeaseError, UnreachableError

# Only the manager that leads answers this with 200.
READY_ROUTE = "/readyz"
READY_SECONDS = 2.0
# For how long a list of managers may have no leader, as during a takeover.
TAKEOVER_SECONDS = 30.0

_TAKEOVER_PAUSE = 0.2
_CLIENT_PORT = 8080


class Endpoint:
    """The managers of one cluster. `url` is the one that led when they were last asked."""

    def __init__(self, urls: list[str], api_key: str, tls: ssl.SSLContext | None) -> None:
        self.urls = urls
        self.url = urls[0]
        self.tls = tls
        self.headers = {
            "Content-Type": "application/json",
            "Accept": "application/json, application/x-ndjson",
        }
        if api_key:
            self.headers["Authorization"] = f"Bearer {api_key}"

    def may_try_again(self, route: str, error: LeaseError) -> bool:
        """Whether another manager may get the request. A second run would be a second call."""
        has_gone = isinstance(error, UnreachableError) or (
            isinstance(error, APIError) and error.status_code == 503
        )
        return has_gone and len(self.urls) > 1 and route != "/apps/run"


class LeaderSearch:
    """One search for the manager that leads. The caller asks each candidate, and notes what came of it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.seconds_to_answer = READY_SECONDS
        self._endpoint = endpoint
        self._leader: str | None = None
        self._why_not: dict[str, str] = {}

    def candidates(self) -> Iterator[tuple[float, str]]:
        """The managers to ask, each after a pause, until one leads or a takeover would be over."""
        give_up_at = time.monotonic() + TAKEOVER_SECONDS
        pause = 0.0
        while True:
            last_leader_first = dict.fromkeys([self._endpoint.url, *self._endpoint.urls])
            for url in last_leader_first:
                yield pause, url
                if self._leader is not None:
                    return
                pause = 0.0
            if time.monotonic() >= give_up_at:
                return
            pause = _TAKEOVER_PAUSE

    def note_answer(self, url: str, status: int) -> None:
        if status == 200:
            self._leader = url
            self._endpoint.url = url
        else:
            self._why_not[url] = f"HTTP {status}"

    def note_silence(self, url: str, error: UnreachableError) -> None:
        self._why_not[url] = _describe(error.__cause__)

    def leader(self) -> str:
        if self._leader is None:
            listed = "; ".join(f"{url}: {why}" for url, why in self._why_not.items())
            raise UnreachableError(f"no manager is ready ({listed})")
        return self._leader


def unreachable(url: str, cause: object) -> UnreachableError:
    return UnreachableError(f"no answer from {url}: {_describe(cause)}")


def _describe(cause: object) -> str:
    return str(cause) or type(cause).__name__


def find_endpoint(base_url: str | None, api_key: str | None) -> Endpoint:
    named = base_url or os.environ.get("FLAME_HTTP_ENDPOINT")
    relay = os.environ.get("FLAME_RELAY")
    if relay and not api_key:
        return Endpoint([f"http://{relay}"], "", None)
    urls = [_checked(url) for url in named.split(",")] if named else _cluster_urls()
    config = _config() if any(map(has_tls, urls)) else {}
    api_key = (api_key or os.environ.get("FLAME_API_KEY", "")).strip()
    if not api_key and not config.get("cert_file"):
        api_key = _local_api_key(urls)
    tls = _tls(config) if config else None
    return Endpoint(urls, api_key, tls)


def _local_api_key(urls: list[str]) -> str:
    """This user's own key is never sent to another machine."""
    is_local = all(is_loopback(url) for url in urls)
    api_key = _native.local_api_key() if is_local else None
    if not api_key:
        raise LeaseError(f"there is no API key for {','.join(urls)}: pass api_key, or set FLAME_API_KEY")
    return api_key


def _cluster_urls() -> list[str]:
    """As Flame's other clients read them: the scheme and the port may be left out."""
    addresses = _config()["endpoint"] or ConnectionInstance.instance()._client.endpoint()
    urls = []
    for address in addresses.split(","):
        scheme = "https" if has_tls(address) else "http"
        without_scheme = address.strip().rpartition("://")[2]
        parts = urlsplit(f"{scheme}://{without_scheme}")
        default_port = "" if parts.port else f":{_CLIENT_PORT}"
        urls.append(f"{scheme}://{parts.netloc}{default_port}")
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
    ca_file = config["ca_file"]
    cert_file = config["cert_file"]
    key_file = config["key_file"]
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
