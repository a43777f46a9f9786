"""Services that take and return bytes."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Coroutine
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from flamepy import _native
from flamepy._failures import attempting, message_of
from flamepy._instance import protocol
from flamepy._instance.handler import Handler, as_output
from flamepy._instance.loop import Instance
from flamepy.core._conversions import affinity_keys
from flamepy.core.types import FlameError, FlameErrorCode

FLAME_INSTANCE_ENDPOINT = protocol.GRPC_SOCKET

_STOP_GRACE_SECONDS = 5

# The connection of the service that this process runs, if that is on the native protocol.
_worker: _native.Instance | None = None


@dataclass
class ApplicationContext:
    name: str
    image: str | None = None
    command: str | None = None
    working_directory: str | None = None
    url: str | None = None


class _Advertiser:
    def publish(self, *keys: bytes | str) -> None:
        """Makes tasks that have these keys as their affinity prefer this instance."""
        _advertise(affinity_keys(keys), [])

    def retract(self, *keys: bytes | str) -> None:
        """Undoes `publish`."""
        _advertise([], affinity_keys(keys))


def _advertise(publish: list[bytes], retract: list[bytes]) -> None:
    if _worker:
        with attempting("change the instance's affinity"):
            _worker.advertise(publish, retract)


@dataclass
class SessionContext(_Advertiser):
    _common_data: bytes | None
    session_id: str
    application: ApplicationContext
    _: KW_ONLY
    tokens: dict[str, str] = field(default_factory=dict, repr=False)
    batch_size: int = 1

    def common_data(self) -> bytes | None:
        return self._common_data


@dataclass
class TaskContext(_Advertiser):
    task_id: str
    session_id: str
    input: bytes | None


class FlameService:
    """One process serves one session. Any of these methods may be left out, or be `async def`."""

    def on_session_enter(self, context: SessionContext) -> object:
        """Called once, before the first task."""
        return None

    def on_task_invoke(self, context: TaskContext) -> bytes | Awaitable[bytes | None] | None:
        """Returns the task's output. An exception fails the task, and the process keeps serving."""
        return None

    def on_session_leave(self) -> object:
        """Called once, before the process ends."""
        return None


def run(service: FlameService) -> None:
    """Serves the session that this process was started for, and blocks until it is over."""
    global _worker
    if os.environ.get(protocol.NATIVE_SOCKET):
        instance = Instance()
        _worker = instance.native
        instance.serve(_NativeHandler(service))
    else:
        FlameInstanceServer(service).start()


class _NativeHandler(Handler):
    def __init__(self, service: FlameService) -> None:
        self._service = service
        self._session_id = ""

    def enter(self, session: dict[str, Any]) -> object:
        self._session_id = session["session_id"]
        application = ApplicationContext(
            session["application"],
            session["image"],
            session["command"],
            session["working_directory"],
            session["url"],
        )
        context = SessionContext(
            session["common_data"],
            self._session_id,
            application,
            tokens=session["tokens"],
            batch_size=session["batch_size"],
        )
        return self._service.on_session_enter(context)

    def invoke(self, task: int, data: bytes | None) -> Any:
        return self._service.on_task_invoke(TaskContext(str(task), self._session_id, data))

    def leave(self) -> object:
        return self._service.on_session_leave()


class FlameInstanceServicer:
    """A service as the gRPC service `flame.v1.Instance`, for workers without the native protocol."""

    def __init__(self, service: FlameService) -> None:
        self._service = service

    def OnSessionEnter(self, request: Any, context: object) -> Any:
        from flamepy.proto import types_pb2

        try:
            application = ApplicationContext(
                request.application.name,
                _optional(request.application, "image"),
                _optional(request.application, "command"),
                _optional(request.application, "working_directory"),
                _optional(request.application, "url"),
            )
            session = SessionContext(
                _optional(request, "common_data"),
                request.session_id,
                application,
                tokens=dict(request.tokens),
                batch_size=request.batch_size or 1,
            )
            _completed(self._service.on_session_enter(session))
        except Exception as error:
            return types_pb2.Result(return_code=-1, message=message_of(error))
        return types_pb2.Result(return_code=0)

    def OnTaskInvoke(self, request: Any, context: object) -> Any:
        from flamepy.proto import shim_pb2

        try:
            task = TaskContext(request.task_id, request.session_id, _optional(request, "input"))
            output = as_output(_completed(self._service.on_task_invoke(task)))
        except Exception as error:
            return shim_pb2.TaskResult(return_code=-1, message=message_of(error))
        return shim_pb2.TaskResult(return_code=0, output=output)

    def OnSessionLeave(self, request: Any, context: object) -> Any:
        from flamepy.proto import types_pb2

        try:
            _completed(self._service.on_session_leave())
        except Exception as error:
            return types_pb2.Result(return_code=-1, message=message_of(error))
        return types_pb2.Result(return_code=0)


class FlameInstanceServer:
    """Serves over gRPC, on the Unix socket that `FLAME_INSTANCE_ENDPOINT` names."""

    def __init__(self, service: FlameService) -> None:
        self._service = service
        self._server: Any = None

    def start(self) -> None:
        """Blocks until `stop`."""
        protocol.check_not_taken()
        try:
            self._listen()
        except (LookupError, RuntimeError) as error:
            raise FlameError(
                FlameErrorCode.INTERNAL, f"Failed to start gRPC instance server: {error}"
            ) from None
        protocol.mark_taken()
        self._server.wait_for_termination()

    def stop(self) -> None:
        if self._server:
            self._server.stop(_STOP_GRACE_SECONDS).wait()

    def _listen(self) -> None:
        path = os.environ.get(FLAME_INSTANCE_ENDPOINT)
        if not path:
            raise LookupError(f"{FLAME_INSTANCE_ENDPOINT} not found")

        from concurrent.futures import ThreadPoolExecutor

        import grpc

        from flamepy.proto import shim_pb2_grpc

        self._server = grpc.server(ThreadPoolExecutor(), options=[("grpc.max_receive_message_length", -1)])
        shim_pb2_grpc.add_InstanceServicer_to_server(FlameInstanceServicer(self._service), self._server)
        self._server.add_insecure_port(f"unix:{path}")
        self._server.start()


def _optional(message: Any, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def _completed(result: object) -> object:
    if not isinstance(result, Coroutine):
        return result

    import asyncio

    return asyncio.run(result)
