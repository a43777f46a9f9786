"""Uploads over Arrow Flight, for programs that ask for them.

The client itself never uses Flight: once a process has, it hangs in that process's forked children.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flamepy.core._cache.errors import cache_error
from flamepy.core._cache.reference import ObjectRef


def connect(endpoint: str, ca_file: str | None) -> Any:
    return _connect(endpoint, ca_file, os.getpid())


@functools.cache
def _connect(endpoint: str, ca_file: str | None, pid: int) -> Any:
    """A forked child must neither use nor drop its parent's clients: closing one waits for lost threads."""
    import pyarrow.flight

    scheme, _, address = endpoint.rpartition("://")
    if scheme not in ("grpcs", "grpc+tls", "https"):
        return pyarrow.flight.FlightClient(f"grpc://{address}")
    roots = Path(ca_file).read_bytes() if ca_file else None
    return pyarrow.flight.FlightClient(f"grpc+tls://{address}", tls_root_certs=roots)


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
    except pyarrow.flight.FlightUnavailableError as error:
        raise cache_error("UNAVAILABLE", f"cannot reach the object cache: {error}") from None
    if reply is None:
        raise ValueError("No result metadata received from cache server")
    return ObjectRef.decode(reply.to_pybytes())
