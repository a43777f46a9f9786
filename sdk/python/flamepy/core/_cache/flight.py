"""Uploads over Arrow Flight, for programs that ask for them.

The client itself never uses Flight: once a process has, it hangs in that process's forked children.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any

from flamepy.core._cache.errors import cache_error
from flamepy.core._cache.reference import ObjectRef
from flamepy.core.types import FlameContext


def connect(endpoint: str, ca_file: str | None) -> Any:
    """With the credentials that the native client would use."""
    from flamepy._addresses import has_tls, is_loopback

    if relay := os.environ.get("FLAME_RELAY"):
        return _connect(f"grpc://{relay}", "", (), os.getpid())
    config = FlameContext()._config
    address = endpoint.rpartition("://")[2]
    api_key = os.environ.get("FLAME_API_KEY", "").strip()
    if has_tls(endpoint):
        own = {name: config[f"cache_{name}"] or config[name] for name in ("ca_file", "cert_file", "key_file")}
        files = ca_file or own["ca_file"], own["cert_file"], own["key_file"]
        return _connect(f"grpc+tls://{address}", api_key, files, os.getpid())
    # A reference may name any node, and must not make a cluster with TLS send its key in the clear.
    location = f"grpc://{address}"
    is_safe = is_loopback(location) or not any(map(has_tls, (config["endpoint"] or "").split(",")))
    return _connect(location, api_key if is_safe else "", (), os.getpid())


@functools.cache
def _connect(location: str, api_key: str, files: tuple[str | None, ...], pid: int) -> Any:
    """A forked child must neither use nor drop its parent's clients: closing one waits for lost threads."""
    from pathlib import Path

    import pyarrow.flight

    class Bearer(pyarrow.flight.ClientMiddleware):  # type: ignore[misc]
        def sending_headers(self) -> dict[str, str]:
            return {"authorization": f"Bearer {api_key}"}

    class Bearers(pyarrow.flight.ClientMiddlewareFactory):  # type: ignore[misc]
        def start_call(self, info: object) -> Bearer:
            return Bearer()

    names = ("tls_root_certs", "cert_chain", "private_key")
    tls = {name: Path(path).read_bytes() for name, path in zip(names, files, strict=False) if path}
    return pyarrow.flight.FlightClient(location, middleware=[Bearers()] if api_key else [], **tls)


def opaque_batch(pieces: Sequence[bytes | memoryview]) -> Any:
    import pyarrow

    schema = pyarrow.schema([("version", pyarrow.uint64()), ("data", pyarrow.binary())])
    return pyarrow.record_batch([[0], [b"".join(pieces)]], schema=schema)


def upload(client: Any, descriptor: Any, batch: Any) -> ObjectRef:
    import pyarrow.flight

    try:
        writer, replies = client.do_put(descriptor, batch.schema)
        with writer:
            writer.write_batch(batch)
            writer.done_writing()
            reply = replies.read()
    except pyarrow.ArrowKeyError as error:
        raise cache_error("NOT_FOUND", str(error)) from None
    except pyarrow.ArrowInvalid as error:
        raise cache_error("INVALID_ARGUMENT", str(error)) from None
    except pyarrow.flight.FlightUnauthenticatedError as error:
        raise cache_error("UNAUTHENTICATED", str(error)) from None
    except pyarrow.flight.FlightUnauthorizedError as error:
        raise cache_error("PERMISSION_DENIED", str(error)) from None
    except pyarrow.flight.FlightUnavailableError as error:
        raise cache_error("UNAVAILABLE", f"cannot reach the object cache: {error}") from None
    if reply is None:
        raise ValueError("No result metadata received from cache server")
    return ObjectRef.decode(reply.to_pybytes())
