"""The public dataclasses as the engine's dicts, and back."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta, timezone
from typing import Any, get_args

from flamepy._errors import invalid_argument
from flamepy.core.types import (
    Application,
    ApplicationAttributes,
    ApplicationSchema,
    ApplicationState,
    Event,
    Isolation,
    SessionAttributes,
    SessionState,
    Shim,
    Task,
    TaskState,
)

Info = dict[str, Any]
# One key, or several.
Affinity = bytes | str | Iterable[bytes | str]

# From the weakest to the strongest.
ISOLATIONS: tuple[Isolation, ...] = get_args(Isolation)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def moment(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=milliseconds)


def events(entries: list[Info]) -> list[Event]:
    return [Event(event["code"], event["message"], moment(event["at"])) for event in entries]


def task(session_id: str, info: Info) -> Task:
    return Task(
        id=str(info["id"]),
        session_id=session_id,
        state=TaskState(info["state"]),
        creation_time=moment(info["created"]),
        input=info["input"],
        output=info["outcome"] if isinstance(info["outcome"], bytes) else None,
        completion_time=None if info["completed"] is None else moment(info["completed"]),
        events=events(info["events"]),
        affinity=info["affinity"],
    )


def session_fields(info: Info) -> Info:
    """The arguments of `Session`, apart from its connection."""
    counts = info["counts"]
    ended = info["ended"]
    suspension = info["suspension"]
    return {
        "id": info["id"],
        "application": info["spec"]["application"],
        "state": SessionState.CLOSED if ended else SessionState[(suspension or "open").upper()],
        "creation_time": moment(info["created"]),
        "pending": counts["pending"],
        "running": counts["running"],
        "succeed": counts["succeeded"],
        "failed": counts["failed"],
        "completion_time": moment(ended[0]) if ended else None,
        "common_data": info["common_data"],
        "events": events(info["events"]),
        "isolation": info["spec"]["isolation"],
        "network": info["spec"]["network"],
    }


def session_spec(attrs: SessionAttributes) -> Info:
    if attrs.common_data is not None and not isinstance(attrs.common_data, bytes):
        raise invalid_argument("common_data must be bytes in core API")
    resreq = attrs.resreq
    if resreq and not hasattr(resreq, "cpu"):
        raise invalid_argument(f"resreq must be a ResourceRequirement, not {resreq!r}")
    return {
        "application": attrs.application,
        "min_instances": _count("min_instances", attrs.min_instances),
        "max_instances": _limit("max_instances", attrs.max_instances),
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


def application(info: Info) -> Application:
    name = info["name"]
    spec = info["spec"]
    fields = {field.name: spec[field.name] for field in dataclasses.fields(ApplicationAttributes)}
    fields["shim"] = Shim[spec["shim"].upper()]
    fields["schema"] = spec["schema"] and ApplicationSchema(**spec["schema"])
    return Application(name, name, ApplicationState.ENABLED, moment(info["created"]), **fields)


def application_spec(attrs: ApplicationAttributes | Mapping[str, Any]) -> Info:
    if isinstance(attrs, Mapping):
        attrs = ApplicationAttributes(**attrs)
    spec = {field.name: getattr(attrs, field.name) for field in dataclasses.fields(ApplicationAttributes)}
    spec["shim"] = _shim(attrs.shim or Shim.HOST).name.capitalize()
    spec["shim_options"] = _texts("shim_options", attrs.shim_options)
    spec["secrets"] = _texts("secrets", attrs.secrets)
    spec.update(confinement(attrs.isolation, attrs.network))
    schema = spec["schema"] or {}
    texts = schema if isinstance(schema, Mapping) else vars(schema)
    filled_in = {part: text for part, text in texts.items() if text and text.strip()}
    spec["schema"] = filled_in or None
    return {name: value for name, value in spec.items() if value is not None}


def confinement(isolation: object, network: object) -> Info:
    """The two fields that the specs of applications and sessions share."""
    if isolation is not None and isolation not in ISOLATIONS:
        raise invalid_argument(f"isolation must be 'none', 'sandbox' or 'microvm', not {isolation!r}")
    if not isinstance(network, bool | None):
        raise invalid_argument(f"network must be True or False, not {network!r}")
    return {"isolation": isolation or "none", "network": bool(network)}


def affinity_keys(affinity: Affinity) -> list[bytes]:
    is_one_key = isinstance(affinity, bytes | str) or not isinstance(affinity, Iterable)
    given: Any = [affinity] if is_one_key else affinity
    keys = [key.encode() if isinstance(key, str) else key for key in given]
    if not all(isinstance(key, bytes) for key in keys):
        raise invalid_argument("affinity keys must be bytes or strings")
    return keys


def _shim(shim: Shim | str) -> Shim:
    try:
        return Shim[shim.upper()] if isinstance(shim, str) else Shim(shim)
    except (KeyError, ValueError):
        raise invalid_argument(f"shim must be Host, Stdio, Http or Wasm, not {shim!r}") from None


def _texts(name: str, mapping: object) -> dict[str, str]:
    """The message shows no value, since it may be a secret."""
    if mapping is None:
        return {}
    if isinstance(mapping, Mapping) and all(isinstance(it, str) for it in (*mapping, *mapping.values())):
        return dict(mapping)
    raise invalid_argument(f"{name} must map strings to strings")


def _count(name: str, value: Any) -> int:
    if value is None:
        return 0
    if not hasattr(value, "__index__") or not 0 <= value < 1 << 32:
        raise invalid_argument(f"{name} must be a non-negative integer, not {value!r}")
    return int(value)


def _limit(name: str, value: Any) -> int | None:
    return None if value is None else _count(name, value)


def _milliseconds(name: str, seconds: Any) -> int | None:
    if seconds is None:
        return None
    if not hasattr(seconds, "__float__") or not 0 < seconds < 1 << 40:
        raise invalid_argument(f"{name} must be a positive number of seconds, not {seconds!r}")
    return math.ceil(float(seconds) * 1000)
