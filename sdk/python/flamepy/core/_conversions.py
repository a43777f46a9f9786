"""The public records as the engine's dicts, and back."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta, timezone
from typing import Any, get_args

from flamepy.core.types import (
    Application,
    ApplicationAttributes,
    ApplicationSchema,
    ApplicationState,
    Event,
    FlameError,
    FlameErrorCode,
    Isolation,
    SessionAttributes,
    SessionState,
    Shim,
    Task,
    TaskState,
)

Record = dict[str, Any]
# One key, or several.
Affinity = bytes | str | Iterable[bytes | str]

# From the weakest to the strongest.
ISOLATIONS: tuple[Isolation, ...] = get_args(Isolation)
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
        affinity=record["affinity"],
    )


def session_fields(record: Record) -> Record:
    """The arguments of `Session`, apart from its connection."""
    counts, ended = record["counts"], record["ended"]
    suspension = record["suspension"]
    return {
        "id": record["id"],
        "application": record["spec"]["application"],
        "state": SessionState.CLOSED if ended else SessionState[(suspension or "open").upper()],
        "creation_time": moment(record["created"]),
        "pending": counts["pending"],
        "running": counts["running"],
        "succeed": counts["succeeded"],
        "failed": counts["failed"],
        "completion_time": moment(ended[0]) if ended else None,
        "common_data": record["common_data"],
        "events": events(record["events"]),
        "isolation": record["spec"]["isolation"],
        "network": record["spec"]["network"],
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
        "batch_size": _count("batch_size", attrs.batch_size),
        "tokens": _texts("tokens", attrs.tokens),
        **confinement(attrs.isolation, attrs.network),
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
    spec["shim"] = _shim(attrs.shim or Shim.HOST).name.capitalize()
    spec["shim_options"] = _texts("shim_options", attrs.shim_options)
    spec["secrets"] = _texts("secrets", attrs.secrets)
    spec.update(confinement(attrs.isolation, attrs.network))
    schema = spec["schema"] or {}
    texts = schema if isinstance(schema, Mapping) else vars(schema)
    spec["schema"] = {part: text for part, text in texts.items() if text and text.strip()} or None
    return {name: value for name, value in spec.items() if value is not None}


def confinement(isolation: object, network: object) -> Record:
    """The two fields that the specs of applications and sessions share."""
    if isolation is not None and isolation not in ISOLATIONS:
        raise _invalid(f"isolation must be 'none', 'sandbox' or 'microvm', not {isolation!r}")
    if not isinstance(network, bool | None):
        raise _invalid(f"network must be True or False, not {network!r}")
    return {"isolation": isolation or "none", "network": bool(network)}


def affinity_keys(affinity: Affinity) -> list[bytes]:
    given = (
        [affinity] if isinstance(affinity, bytes | str) or not isinstance(affinity, Iterable) else affinity
    )
    keys = [key.encode() if isinstance(key, str) else key for key in given]
    if not all(isinstance(key, bytes) for key in keys):
        raise _invalid("affinity keys must be bytes or strings")
    return keys


def _shim(shim: Shim | str) -> Shim:
    try:
        return Shim[shim.upper()] if isinstance(shim, str) else Shim(shim)
    except (KeyError, ValueError):
        raise _invalid(f"shim must be Host, Stdio, Http or Wasm, not {shim!r}") from None


def _texts(name: str, mapping: object) -> dict[str, str]:
    """The message shows no value, since it may be a secret."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping) or not all(
        isinstance(it, str) for it in (*mapping, *mapping.values())
    ):
        raise _invalid(f"{name} must map strings to strings")
    return dict(mapping)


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
