"""Opening a service's session, whose common data names the pickled service and the caller's workspace."""

from __future__ import annotations

import dataclasses
from typing import Any

from flamepy._client.identity import Identity
from flamepy._log import log
from flamepy._pickling.writer import Pickler, pickled
from flamepy.core.client import Session, open_session
from flamepy.core.types import (
    FlameError,
    ResourceRequirement,
    SessionAttributes,
    short_name,
)
from flamepy.runner._caller.application import Application
from flamepy.runner._caller.copied_state import warn_of_generators
from flamepy.runner._shared import interpreter
from flamepy.runner._shared.encoding import attach
from flamepy.runner._shared.store import Store
from flamepy.runner._shared.workspace import OWN_PYTHON
from flamepy.runner.types import RunnerContext, SessionContext


def open_service_session(
    application: Application,
    identity: Identity,
    context: RunnerContext,
    resreq: ResourceRequirement | None,
    options: dict[str, Any],
) -> tuple[Session, bool]:
    """Also says whether the session is new."""
    session_id = _fixed_session_id(context.execution_object) or short_name(application.name)
    data = _pickle_context(context)
    bytecode = OWN_PYTHON if b"CodeType" in data else None
    workspace = dataclasses.replace(application.workspace(), bytecode=bytecode).encode()
    spec = SessionAttributes(application.name, resreq=resreq, **options)
    spec.min_instances = context.min_instances
    spec.max_instances = context.max_instances
    store = Store(f"{application.name}/{session_id}", identity)
    stored = store.put(attach(data, workspace.encode()))
    spec.common_data = stored.encode()
    try:
        session = open_session(session_id, spec)
    except FlameError:
        store.discard(stored)
        raise
    is_new = session.common_data() == spec.common_data
    if not is_new:
        store.discard(stored)
    return session, is_new


def _pickle_context(context: RunnerContext) -> bytes:
    target = context.execution_object
    roots = {label_of(target): target}
    generators: list[object] = []
    if categories := interpreter.script_categories():
        vars(context)["_warning_categories"] = categories
    data = b"".join(pickled(context, Pickler, lambda: roots, generators))
    if context.max_instances != 1:
        warn_of_generators(generators, roots)
    return data


def _fixed_session_id(target: Any) -> str | None:
    fixed = getattr(target, "_session_context", None)
    if isinstance(fixed, SessionContext):
        return fixed.session_id
    if fixed is not None:
        log.warning("flame: _session_context is ignored, since it is not a flamepy.runner.SessionContext")
    return None


def label_of(target: Any) -> str:
    name = getattr(getattr(target, "func", target), "__name__", None)
    return name if isinstance(name, str) else type(target).__name__
