"""Requests to a server that keeps packages.

That server is the user's own, so it is reached as curl and the published flamepy reach it: through the
environment's proxy, with the password in `.netrc`, and trusting the authorities that the environment
names. httpx's own reading of the environment knows neither those variables nor networks in NO_PROXY.
"""

import contextlib
import ipaddress
import netrc
import os
import ssl
import urllib.request
from collections.abc import Iterator
from typing import BinaryIO

import httpx

_MAX_REDIRECTS = 30
_CHUNK_BYTES = 1 << 20


@contextlib.contextmanager
def request(method: str, url: str, timeout: float, body: BinaryIO | None) -> Iterator[httpx.Response]:
    """Follows redirects, and gives the last reply with its body unread."""
    parsed = httpx.URL(url)
    credentials = (parsed.username, parsed.password) if parsed.userinfo else None
    # httpx logs each URL, so the password must not be in it.
    parsed = parsed.copy_with(userinfo=b"")
    content = None
    headers = {}
    if body is not None:
        content = _FileContent(body)
        headers["Content-Length"] = str(os.fstat(body.fileno()).st_size)
    client = httpx.Client(
        transport=_EnvironmentTransport(),
        auth=credentials,
        timeout=timeout,
        follow_redirects=True,
        max_redirects=_MAX_REDIRECTS,
    )
    with client, client.stream(method, parsed, content=content, headers=headers) as reply:
        yield reply


class _FileContent:
    """A file as a request's body, which can be sent again after a redirect."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        while chunk := self._file.read(_CHUNK_BYTES):
            yield chunk


class _EnvironmentTransport(httpx.BaseTransport):
    """Chooses the proxy and the password for each request, since a redirect may lead to another host."""

    def __init__(self) -> None:
        self._transports = contextlib.ExitStack()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        credentials = _netrc_credentials(request.url.host)
        if credentials:
            request = next(httpx.BasicAuth(*credentials).auth_flow(request))
        is_https = request.url.scheme == "https"
        tls = _trusted_authorities() if is_https else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        transport = httpx.HTTPTransport(tls, proxy=_proxy_for(request.url))
        self._transports.enter_context(transport)
        return transport.handle_request(request)

    def close(self) -> None:
        self._transports.close()


def _trusted_authorities() -> ssl.SSLContext:
    bundle = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE")
    if not bundle:
        return httpx.create_ssl_context(trust_env=False)
    if os.path.isdir(bundle):
        return ssl.create_default_context(capath=bundle)
    return ssl.create_default_context(cafile=bundle)


def _netrc_credentials(host: str) -> tuple[str, str] | None:
    path = os.path.expanduser(os.environ.get("NETRC", "~/.netrc"))
    try:
        entry = netrc.netrc(path).authenticators(host)
    except (OSError, netrc.NetrcParseError):
        return None
    if entry is None or not any(entry):
        return None
    login, account, password = entry
    return login or account or "", password or ""


def _proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    proxies = urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or _is_exempt(url, proxies.get("no", "")):
        return None
    return httpx.Proxy(proxy if "://" in proxy else f"http://{proxy}")


def _is_exempt(url: httpx.URL, no_proxy: str) -> bool:
    if urllib.request.proxy_bypass(url.netloc.decode()):
        return True
    for entry in no_proxy.split(","):
        # The host may be a name, and so may the entry.
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(url.host) in ipaddress.ip_network(entry.strip(), strict=False):
                return True
    return False
