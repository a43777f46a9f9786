"""The values, errors and configuration of the core API."""

from __future__ import annotations

import os
import re
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from enum import IntEnum
from typing import Literal

from flamepy import _native
from flamepy._errors import FlameError as FlameError
from flamepy._errors import FlameErrorCode as FlameErrorCode
from flamepy._errors import RemoteTraceback as RemoteTraceback
from flamepy._errors import _restore_error as _restore_error
from flamepy._errors import reading_configuration

TaskID = str
SessionID = str
ApplicationID = str
Message = bytes
TaskInput = bytes
TaskOutput = bytes
CommonData = bytes
Isolation = Literal["none", "sandbox", "microvm"]

DEFAULT_FLAME_CONF = "flame.yaml"
DEFAULT_FLAME_ENDPOINT = "http://127.0.0.1:8080"
DEFAULT_FLAME_CACHE_ENDPOINT = "grpc://127.0.0.1:9090"
DEFAULT_FLAME_RUNNER_TEMPLATE = "flmrun"

_DEFAULT_EXCLUDES = (".venv", "__pycache__", ".gitignore", "*.pyc")
_BYTES_PER_UNIT = {None: 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40, "p": 1 << 50}
_NAME_CHARACTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"


class SessionState(IntEnum):
    OPEN = 0
    CLOSED = 1
    SUSPENDING = 2
    SUSPENDED = 3


class TaskState(IntEnum):
    PENDING = 0
    RUNNING = 1
    SUCCEED = 2
    FAILED = 3
    CANCELLED = 4


class ApplicationState(IntEnum):
    ENABLED = 0
    DISABLED = 1


class Shim(IntEnum):
    HOST = 0
    WASM = 1
    # Clear of the numbers that `flame.v1.Shim` has or may get.
    STDIO = 100
    HTTP = 101


@dataclass
class Event:
    code: int
    message: str | None = None
    creation_time: datetime | None = None


@dataclass
class ResourceRequirement:
    """Whole cores, bytes and whole devices, for each instance."""

    cpu: int = 0
    memory: int = 0
    gpu: int = 0

    @classmethod
    def from_string(cls, s: str) -> ResourceRequirement:
        """Reads text such as `cpu=4,mem=16g,gpu=1`."""
        if not s.strip():
            raise ValueError("a resource requirement cannot be empty; write it like cpu=4,mem=16g,gpu=1")
        amounts: dict[str, int] = {}
        for entry in s.lower().split(","):
            if not entry.strip():
                raise ValueError(f"invalid empty resource requirement entry in {s!r}")
            if entry.count("=") != 1:
                raise ValueError(f"expected key=value, got {entry.strip()!r}")
            key, value = map(str.strip, entry.split("="))
            if not value:
                raise ValueError(f"missing value for {key!r}")
            if key in ("mem", "memory"):
                amounts["memory"] = _parse_memory(value)
            elif key not in ("cpu", "gpu"):
                raise ValueError(f"unknown resource requirement key {key!r}; use cpu, mem or gpu")
            elif value.isdecimal():
                amounts[key] = int(value)
            else:
                raise ValueError(f"{key} must be a whole number, not {value!r}")
        return cls(**amounts)


def _parse_memory(text: str) -> int:
    match = re.fullmatch(r"(\d+)\s*(?:([kmgtp])i?b?)?", text)
    if not match:
        raise ValueError(f"memory must be a whole number with an optional unit, such as 16g, not {text!r}")
    amount, unit = match.groups()
    return int(amount) * _BYTES_PER_UNIT[unit]


@dataclass
class SessionAttributes:
    """See `create_session`."""

    application: str
    id: SessionID | None = None
    common_data: bytes | None = None
    min_instances: int = 0
    max_instances: int | None = None
    batch_size: int = 1
    resreq: ResourceRequirement | None = None
    _: KW_ONLY
    retries: int = 0
    timeout: float | None = None
    priority: int = 0
    concurrency: int = 1
    idle_timeout: float | None = None
    isolation: Isolation = "none"
    network: bool = False
    tokens: dict[str, str] | None = field(default=None, repr=False)


@dataclass
class ApplicationSchema:
    input: str | None = None
    output: str | None = None
    common_data: str | None = None


@dataclass
class ApplicationAttributes:
    shim: Shim | None = None
    image: str | None = None
    description: str | None = None
    labels: list[str] | None = None
    command: str | None = None
    arguments: list[str] | None = None
    environments: dict[str, str] | None = None
    working_directory: str | None = None
    max_instances: int | None = None
    delay_release: int | None = None
    schema: ApplicationSchema | None = None
    url: str | None = None
    installer: str | None = None
    _: KW_ONLY
    isolation: Isolation | None = None
    network: bool | None = None
    shim_options: dict[str, str] | None = None
    # Variables of the instances. They read back with empty values.
    secrets: dict[str, str] | None = field(default=None, repr=False)


@dataclass
class _Registration:
    id: ApplicationID
    name: str
    state: ApplicationState
    creation_time: datetime


@dataclass
class Application(ApplicationAttributes, _Registration):
    """Its fields are `id`, `name`, `state` and `creation_time`, then those of `ApplicationAttributes`."""


@dataclass
class Task:
    id: TaskID
    session_id: SessionID
    state: TaskState
    creation_time: datetime
    input: bytes | None = None
    output: bytes | None = None
    completion_time: datetime | None = None
    events: list[Event] | None = None
    affinity: list[bytes] = field(default_factory=list, kw_only=True)

    def is_completed(self) -> bool:
        return self.state in (TaskState.SUCCEED, TaskState.FAILED, TaskState.CANCELLED)

    def is_failed(self) -> bool:
        return self.state == TaskState.FAILED


class TaskInformer:
    """Follows one task, when given to `Session.run` or `Session.invoke`."""

    def on_update(self, task: Task) -> None:
        """The task's state changed."""

    def on_error(self, error: FlameError) -> None:
        """The task did not succeed, or can no longer be followed."""


@dataclass
class FlamePackage:
    storage: str
    excludes: list[str] = field(default_factory=lambda: list(_DEFAULT_EXCLUDES))


@dataclass
class FlameContextRunner:
    template: str | None = None


@dataclass
class FlameClientTls:
    ca_file: str | None = None


@dataclass
class FlameClientCache:
    endpoint: str | None = None
    tls: FlameClientTls | None = None
    storage: str | None = None


@dataclass
class FlameClusterConfig:
    endpoint: str = ""
    tls: FlameClientTls | None = None


class FlameContext:
    """The current context of `flame.yaml` with the environment applied, as of this construction."""

    def __init__(self) -> None:
        with reading_configuration():
            self._config = _native.client_config()

    @property
    def endpoint(self) -> str:
        return self._config["endpoint"] or DEFAULT_FLAME_ENDPOINT

    @property
    def cache_endpoint(self) -> str:
        return self._config["cache_endpoint"] or DEFAULT_FLAME_CACHE_ENDPOINT

    @property
    def tls(self) -> FlameClientTls | None:
        ca_file = self._config["ca_file"]
        return FlameClientTls(ca_file) if ca_file else None

    @property
    def cache_tls(self) -> FlameClientTls | None:
        ca_file = self._config["cache_ca_file"]
        return FlameClientTls(ca_file) if ca_file else None

    @property
    def cache(self) -> FlameClientCache:
        cache = FlameClientCache(
            self._config["cache_endpoint"], self.cache_tls, self._config["cache_storage"]
        )
        return FlameClientCache(DEFAULT_FLAME_CACHE_ENDPOINT) if cache == FlameClientCache() else cache

    @property
    def package(self) -> FlamePackage | None:
        storage = self._config["package_storage"]
        return FlamePackage(storage, self._excludes) if storage else None

    @property
    def runner(self) -> FlameContextRunner:
        return FlameContextRunner(self._config["runner_template"] or DEFAULT_FLAME_RUNNER_TEMPLATE)

    @property
    def _excludes(self) -> list[str]:
        """They apply even where no `package.storage` is set."""
        return [*_DEFAULT_EXCLUDES, *self._config["package_excludes"]]


def short_name(prefix: str, length: int = 6) -> str:
    """The prefix, a dash, and random letters and digits."""
    # Not `random`: a program that seeds it would get the same names on every run.
    suffix = "".join(_NAME_CHARACTERS[byte % len(_NAME_CHARACTERS)] for byte in os.urandom(length))
    return f"{prefix}-{suffix}"
