"""Whose work something is. A connection, and all that is made through it, keeps one identity for life."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from flamepy import _native
from flamepy._errors import invalid_argument

# A change in any of these makes the process somebody else, or the client of another cluster.
_VARIABLES = (
    "FLAME_API_KEY",
    "FLAME_CERT_FILE",
    "FLAME_KEY_FILE",
    "FLAME_CA_FILE",
    "FLAME_ENDPOINT",
    "FLAME_CACHE_ENDPOINT",
    "FLAME_HOME",
)


class Identity:
    """A credential and the configuration beside it, as they were when this was made."""

    def __init__(self, api_key: str | None = None) -> None:
        """Raises `NativeError` if the configuration cannot be read."""
        self.variables = _variables()
        self.settings = _native.Settings(api_key)
        # The `Connection` that the module-level functions use for this identity.
        self.connection: Any = None
        self._cache: tuple[int, _native.Cache] | None = None

    def cache(self) -> _native.Cache:
        """This process's own client."""
        pid = os.getpid()
        if self._cache is None or self._cache[0] != pid:
            self._cache = pid, _native.Cache(self.settings)
        return self._cache[1]

    @contextlib.contextmanager
    def acting(self) -> Iterator[None]:
        """Within the block, this thread's calls are this identity's, whatever the environment says."""
        token = _acting.set(self)
        try:
            yield
        finally:
            _acting.reset(token)


_acting: ContextVar[Identity | None] = ContextVar("flame_identity", default=None)
_of_environment: Identity | None = None


def current_identity() -> Identity:
    global _of_environment
    if acting := _acting.get():
        return acting
    identity = _of_environment
    if identity is None or identity.variables != _variables():
        identity = Identity()
        _of_environment = identity
    return identity


def reread_configuration() -> None:
    """Makes `current_identity` read flame.yaml again, which may have been mended."""
    global _of_environment
    if not _acting.get():
        _of_environment = None


def checked_api_key(api_key: str | None) -> str | None:
    """An empty key must not pass for none, which would run the work as this process's own."""
    if api_key is None:
        return None
    if not isinstance(api_key, str) or not api_key.strip():
        raise invalid_argument("api_key must be a string that is not empty")
    return api_key.strip()


def _variables() -> list[str | None]:
    return [os.environ.get(name) for name in _VARIABLES]
