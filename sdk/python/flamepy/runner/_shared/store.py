"""A Runner's objects in the cache."""

from __future__ import annotations

import contextlib
from typing import Any

from flamepy._client.identity import Identity
from flamepy._pickling.reader import loads
from flamepy._pickling.writer import Pieces
from flamepy.core._cache import transport
from flamepy.core._cache.errors import CacheError
from flamepy.core._cache.values import PICKLE_MARKER
from flamepy.core.cache import ObjectRef, _put_exact, get_object


class Store:
    """Writes under one prefix, and acts as one identity. With none, it follows the environment."""

    def __init__(self, prefix: str = "", identity: Identity | None = None) -> None:
        self.prefix = prefix
        self._identity = identity
        # A generator's result holds references to its large items.
        self._substitutes = {(get_object.__module__, get_object.__name__): self.fetch}

    def acting(self) -> contextlib.AbstractContextManager[None]:
        return self._identity.acting() if self._identity else contextlib.nullcontext()

    def put(self, value: Any) -> ObjectRef:
        with self.acting():
            return _put_exact(self.prefix, value)

    def put_pickle(self, pieces: Pieces) -> ObjectRef:
        """Like `put`, for a value that is already pickled."""
        return self.put_bytes(self.prefix, [PICKLE_MARKER, *pieces])

    def put_bytes(self, key: str, pieces: Pieces) -> ObjectRef:
        with self.acting():
            return transport.put(transport.default_endpoint(), key, pieces)

    def read(self, ref: ObjectRef) -> transport.Part:
        with self.acting():
            return transport.get(ref.endpoint, ref.key, 0)[0]

    def fetch(self, ref: ObjectRef) -> Any:
        """A value of the caller's own, of which this process keeps no copy."""
        return self.read(ref).decode_private(self._substitutes)

    def loads(self, pickled: bytes) -> Any:
        return loads(pickled, self._substitutes)

    def discard(self, ref: ObjectRef) -> None:
        """Deletes an object, or all under a prefix, early. If that fails, it goes when its Runner closes."""
        with contextlib.suppress(CacheError), self.acting():
            transport.delete(ref.endpoint, ref.key)
