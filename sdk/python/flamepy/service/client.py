"""The client of a `FlameInstance`."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from typing import Any

from flamepy._pickling.reader import loads
from flamepy._pickling.writer import dumps
from flamepy.core import client
from flamepy.core.types import ResourceRequirement, short_name
from flamepy.service import _context


class Session:
    """Creates a session of the application `name`, or joins the open session `session_id`.

    `ctx` is shared with the new session's instances, which may replace it. Leaving the `with` block
    closes the session, and cancels whatever is unfinished.
    """

    def __init__(
        self,
        name: str | None = None,
        ctx: object = None,
        session_id: str | None = None,
        resreq: ResourceRequirement | Mapping[str, int | str] | None = None,
    ) -> None:
        if name is not None and session_id is not None:
            raise ValueError("Cannot provide both 'name' and 'session_id'")
        self._session: client.Session | None
        if session_id is not None:
            self._session = client.open_session(session_id)
        elif name is not None:
            self._session = _create(name, ctx, _requirement(resreq))
        else:
            raise ValueError("Either 'name' or 'session_id' must be provided")
        self._entered_by: int | None = None

    def __enter__(self) -> Session:
        self._entered_by = os.getpid()
        return self

    def __exit__(self, *_: object) -> None:
        # A forked child that exits unwinds through its parent's `with` blocks.
        if self._entered_by == os.getpid():
            self.close(force=True)

    def invoke(self, req: object) -> Any:
        """Calls the entrypoint with `req`, and returns its result."""
        if self._session is None:
            raise RuntimeError("Service session is not initialized")
        output = self._session.invoke(dumps(req))
        return loads(output) if output else None

    def context(self) -> Any:
        """The context as it is now."""
        return _context.load(self._session.common_data()) if self._session else None

    def id(self) -> str | None:
        return self._session.id if self._session else None

    def close(self, *, force: bool = False) -> None:
        """Without `force`, it refuses while a task is running."""
        if self._session:
            self._session.close(force=force)
            self._session = None


def _create(name: str, context: object, resreq: ResourceRequirement | None) -> client.Session:
    session_id = short_name(name)
    prefix = f"{name}/{session_id}"
    common_data = None if context is None else _context.store(prefix, context)
    try:
        return client.create_session(name, common_data, session_id, resreq=resreq)
    except Exception:
        if common_data:
            from flamepy.core.cache import delete_objects

            with contextlib.suppress(Exception):
                delete_objects(prefix)
        raise


def _requirement(resreq: ResourceRequirement | Mapping[str, int | str] | None) -> ResourceRequirement | None:
    if not isinstance(resreq, Mapping):
        return resreq
    text = ",".join(f"{key}={amount}" for key, amount in resreq.items() if amount is not None)
    return ResourceRequirement.from_string(text) if text else None
