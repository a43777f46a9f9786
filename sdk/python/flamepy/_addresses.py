"""What decides whether a key may be sent to an address, for the clients that are written in Python."""

import ipaddress
from urllib.parse import urlsplit


def has_tls(url: str) -> bool:
    return url.strip().lower().startswith(("https://", "grpcs://", "grpc+tls://"))


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
