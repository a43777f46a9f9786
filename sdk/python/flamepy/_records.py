"""The public records as the engine's dicts, and back."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone
from typing import Any

from flamepy.core.types import (
    Application,
    ApplicationAttributes,
    ApplicationSchema,
    ApplicationState,
    Event,
    FlameError,
    FlameErrorCode,
    SessionAttributes,
    SessionState,
    Shim,
    Task,
    TaskState,
)

Record = dict[str, Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def moment(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=milliseconds)


def events(records: list[Record]) -> list[Event]:
    return [Event(event["code"], event["message"], moment(event["at"])) for event in records]


def task(session_id: str, record: Record) -> Task:
    return Task(
        id=str(record["id"]),
        session_id=session_id,
        state=TaskState(record["state"]),
        creation_time=moment(record["created"]),
        input=record["input"],
        output=record["outcome"] if isinstance(record["outcome"], bytes) else None,
        completion_time=None if record["completed"] is None else moment(record["completed"]),
        events=events(record["events"]),
    )


def session_fields(record: Record) -> Record:
    """The arguments of `Session`, apart from its connection."""
    counts, ended = record["counts"], record["ended"]
    return {
        "id": record["id"],
        "application": record["spec"]["application"],
        "state": SessionState.CLOSED if ended else SessionState.OPEN,
        "creation_time": moment(record["created"]),
        "pending": counts["pending"],
        "running": counts["running"],
        "succeed": counts["succeeded"],
        "failed": counts["failed"],
        "completion_time": moment(ended[0]) if ended else None,
        "common_data": record["common_data"],
        "events": events(record["events"]),
    }


def session_spec(attrs: SessionAttributes) -> Record:
    if attrs.common_data is not None and not isinstance(attrs.common_data, bytes):
        raise _invalid("common_data must be bytes in core API")
    resreq = attrs.resreq
    if resreq and not hasattr(resreq, "cpu"):
        raise _invalid(f"resreq must be a ResourceRequirement, not {resreq!r}")
    return {
        "application": attrs.application,
        "min_instances": _count("min_instances", attrs.min_instances),
        "max_instances": None
        if attrs.max_instances is None
        else _count("max_instances", attrs.max_instances),
        "resources": resreq and {"cpu": resreq.cpu, "memory": resreq.memory, "gpu": resreq.gpu},
        "retries": _count("retries", attrs.retries),
        "priority": _count("priority", attrs.priority),
        "concurrency": _count("concurrency", attrs.concurrency),
        "timeout_ms": _milliseconds("timeout", attrs.timeout),
        "idle_timeout_ms": _milliseconds("idle_timeout", attrs.idle_timeout),
    }


def application(record: Record) -> Application:
    name, spec = record["name"], record["spec"]
    fields = {field.name: spec[field.name] for field in dataclasses.fields(ApplicationAttributes)}
    fields["shim"] = Shim[spec["shim"].upper()]
    fields["schema"] = spec["schema"] and ApplicationSchema(**spec["schema"])
    return Application(name, name, ApplicationState.ENABLED, moment(record["created"]), **fields)


def application_spec(attrs: ApplicationAttributes | Mapping[str, Any]) -> Record:
    if isinstance(attrs, Mapping):
        attrs = ApplicationAttributes(**attrs)
    spec = {field.name: getattr(attrs, field.name) for field in dataclasses.fields(ApplicationAttributes)}
    spec["shim"] = Shim(attrs.shim or Shim.HOST).name.capitalize()
    schema = spec["schema"] or {}
    texts = schema if isinstance(schema, Mapping) else vars(schema)
    spec["schema"] = {part: text for part, text in texts.items() if text and text.strip()} or None
    return {name: value for name, value in spec.items() if value is not None}


def _count(name: str, value: Any) -> int:
    if value is None:
        return 0
    if not hasattr(value, "__index__") or not 0 <= value < 1 << 32:
        raise _invalid(f"{name} must be a non-negative integer, not {value!r}")
    return int(value)


def _milliseconds(name: str, seconds: Any) -> int | None:
    if seconds is None:
        return None
    if not hasattr(seconds, "__float__") or not 0 < seconds < 1 << 40:
        raise _invalid(f"{name} must be a positive number of seconds, not {seconds!r}")
    return math.ceil(float(seconds) * 1000)


def _invalid(message: str) -> FlameError:
    return FlameError(FlameErrorCode.INVALID_ARGUMENT, message)
