"""What a Runner and its instances exchange. Pickles name these classes and fields, so they are fixed."""

from dataclasses import dataclass, field
from typing import Any

_MAX_SESSION_ID = 128


@dataclass
class SessionContext:
    """Fixes a service's session id, when set as `_session_context` on its function, class or instance."""

    session_id: str | None = None
    application_name: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, str | None):
                raise ValueError(f"{name} must be a string, not {type(value).__name__}")
        if self.session_id == "":
            raise ValueError("session_id cannot be empty")
        if self.session_id and len(self.session_id) > _MAX_SESSION_ID:
            raise ValueError(f"session_id is too long: the limit is {_MAX_SESSION_ID} characters")


@dataclass
class RunnerContext:
    """What a session runs, and on how many instances."""

    execution_object: Any
    stateful: bool | None = None
    autoscale: bool | None = None
    warmup: int = 0
    min_instances: int = field(init=False)
    max_instances: int | None = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.warmup, int) or self.warmup < 0:
            raise ValueError(f"warmup must be a non-negative integer, not {self.warmup!r}")
        is_instance = not callable(self.execution_object)
        if is_instance:
            self._check_instance_options()
        elif self.stateful:
            raise ValueError("functions and classes are always stateless; pass an instance to keep state")
        self.stateful = is_instance
        if self.autoscale is None:
            self.autoscale = not is_instance
        self.min_instances = self.warmup if self.autoscale else self.warmup or 1
        self.max_instances = None if self.autoscale else self.min_instances

    def _check_instance_options(self) -> None:
        if self.stateful is not None and not self.stateful:
            raise ValueError("instances are always stateful; pass the class for a stateless service")
        if self.autoscale:
            raise ValueError("instances are always fixed at one process; pass the class to autoscale")
        if self.warmup > 1:
            raise ValueError("instances only support warmup=0 or warmup=1, since one process holds the state")


@dataclass
class RunnerRequest:
    """One call. With no `method`, the execution object itself is called."""

    method: str | None = None
    args: tuple[Any, ...] | list[Any] | None = None
    kwargs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str | None):
            raise ValueError(f"method must be a string or None, not {type(self.method).__name__}")
        if not isinstance(self.args, tuple | list | None):
            raise ValueError(f"args must be a tuple or list, not {type(self.args).__name__}")
        if not isinstance(self.kwargs, dict | None):
            raise ValueError(f"kwargs must be a dict, not {type(self.kwargs).__name__}")
