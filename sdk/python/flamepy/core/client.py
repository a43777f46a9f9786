"""Applications, sessions and tasks, with bytes as inputs and outputs."""

from __future__ import annotations

import functools
import os
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from datetime import datetime
from typing import Any, ClassVar

from flamepy import _native
from flamepy._client.futures import TaskFuture
from flamepy._client.identity import Identity, checked_api_key, current_identity, reread_configuration
from flamepy._client.informed import InformedFuture
from flamepy._client.lanes import Lane
from flamepy._client.link import Link
from flamepy._errors import invalid_argument, reading_configuration
from flamepy._failures import attempting, call_error
from flamepy.core import _conversions
from flamepy.core._conversions import Affinity, affinity_keys
from flamepy.core.types import (
    Application,
    ApplicationAttributes,
    Event,
    FlameClientTls,
    FlameError,
    FlameErrorCode,
    Isolation,
    ResourceRequirement,
    SessionAttributes,
    SessionID,
    SessionState,
    Task,
    TaskID,
    TaskInformer,
    short_name,
)

_OPEN_CODES = {
    "NOT_FOUND": FlameErrorCode.NOT_FOUND,
    "ALREADY_EXISTS": FlameErrorCode.ALREADY_EXISTS,
    "INVALID_ARGUMENT": FlameErrorCode.INVALID_ARGUMENT,
    "SESSION_CLOSED": FlameErrorCode.INVALID_ARGUMENT,
    "INVALID_STATE": FlameErrorCode.INVALID_STATE,
}


class Connection:
    """A connection to one cluster with one credential, for any number of threads.

    It survives restarts and forks.
    """

    def __init__(
        self,
        addr: str | None = None,
        tls_config: FlameClientTls | None = None,
        *,
        api_key: str | None = None,
        _of: Identity | None = None,
    ) -> None:
        """Without an address: the configured cluster, else the local one. Without a key: FLAME_API_KEY."""
        with reading_configuration():
            self._identity = _of or Identity(checked_api_key(api_key))
        self._link = Link(self._identity.settings, addr, tls_config.ca_file if tls_config else None)
        endpoint = self._client.endpoint()
        self.addr = addr or endpoint

    @classmethod
    def connect(
        cls, addr: str, tls_config: FlameClientTls | None = None, *, api_key: str | None = None
    ) -> Connection:
        if not addr:
            raise FlameError(FlameErrorCode.INVALID_CONFIG, "address cannot be empty")
        return cls(addr, tls_config, api_key=api_key)

    @property
    def _client(self) -> _native.Client:
        return self._link.client()

    def close(self) -> None:
        """Waits for outstanding futures, then disconnects. Sessions stay open."""
        self._link.close()

    def register_application(self, name: str, app_attrs: ApplicationAttributes | Mapping[str, Any]) -> None:
        with attempting("register application"):
            self._client.register_application(name, _conversions.application_spec(app_attrs), False)

    def unregister_application(self, name: str) -> None:
        with attempting("unregister application"):
            self._client.unregister_application(name)

    def get_application(self, name: str) -> Application | None:
        try:
            return _conversions.application(self._client.application(name))
        except _native.NativeError as error:
            if error.args[0] == "NOT_FOUND":
                return None
            raise call_error("get application", *error.args) from None

    def list_applications(self) -> list[Application]:
        with attempting("list applications"):
            return [_conversions.application(info) for info in self._client.applications()]

    def list_executors(self) -> list[Any]:
        """The instances, as `flamepy.proto.types_pb2.Executor` messages."""
        from flamepy.proto._listings import executor

        with attempting("list executors"):
            return [executor(info) for info in self._client.instances()]

    def list_nodes(self) -> list[Any]:
        """`flamepy.proto.types_pb2.Node` messages."""
        from flamepy.proto._listings import node

        with attempting("list nodes"):
            return [node(info) for info in self._client.nodes()]

    def create_session(self, attrs: SessionAttributes) -> Session:
        session_id = attrs.id or short_name(attrs.application)
        spec = _conversions.session_spec(attrs)
        with attempting("create session"):
            return self._session(self._client.create_session(session_id, spec, attrs.common_data))

    def open_session(self, session_id: SessionID, spec: SessionAttributes | None = None) -> Session:
        """Joins an open session. With a spec, it creates a missing one and checks an existing one."""
        wanted = _conversions.session_spec(spec) if spec else None
        common_data = spec.common_data if spec else None
        with attempting("open session", _OPEN_CODES):
            return self._session(self._link.flushed(session_id).open_session(session_id, wanted, common_data))

    def get_session(self, session_id: SessionID) -> Session:
        with attempting("get session"):
            return self._session(self._link.flushed(session_id).session(session_id))

    def list_sessions(self) -> list[Session]:
        with attempting("list sessions"):
            return [self._session(info) for info in self._link.flushed().sessions()]

    def close_session(self, session_id: SessionID, *, force: bool = False) -> Session:
        """Cancels the tasks that have not started. Without `force`, it refuses while one is running."""
        with attempting("close session"):
            return self._session(self._link.flushed(session_id).close_session(session_id, force))

    def _session(self, info: _conversions.Info) -> Session:
        session = Session(self, **_conversions.session_fields(info))
        lane = self._link.lane(info["key"], session.id)
        session._known_lane = lane
        if session.state == SessionState.CLOSED:
            lane.refuse("SESSION_CLOSED", "Cannot create task in closed session")
        return session


class ConnectionInstance:
    """Gives the connection that the module's functions use. It follows the environment's credential."""

    _lock: ClassVar[threading.Lock] = threading.Lock()

    @classmethod
    def instance(cls) -> Connection:
        with cls._lock, reading_configuration():
            connection: Connection | None = current_identity().connection
            if connection is None or connection._link.is_closed:
                reread_configuration()
                identity = current_identity()
                connection = Connection(_of=identity)
                identity.connection = connection
            return connection


def _identity_for(api_key: str | None) -> Identity:
    """That of the key, else the environment's as it is now."""
    api_key = checked_api_key(api_key)
    if api_key is None:
        return ConnectionInstance.instance()._identity
    with reading_configuration():
        return Identity(api_key)


def _unlock_after_fork() -> None:
    ConnectionInstance._lock = threading.Lock()


os.register_at_fork(after_in_child=_unlock_after_fork)


class Session:
    """A queue of tasks for one application. Its attributes are a snapshot, and never refresh.

    Leaving its `with` block closes it, and cancels whatever is unfinished.
    """

    def __init__(
        self,
        connection: Connection,
        id: SessionID,
        application: str,
        state: SessionState,
        creation_time: datetime,
        pending: int,
        running: int,
        succeed: int,
        failed: int,
        completion_time: datetime | None,
        common_data: bytes | None = None,
        events: list[Event] | None = None,
        *,
        isolation: Isolation = "none",
        network: bool = False,
    ) -> None:
        self.connection = connection
        self.id = id
        self.application = application
        self.state = state
        self.creation_time = creation_time
        self.pending = pending
        self.running = running
        self.succeed = succeed
        self.failed = failed
        self.completion_time = completion_time
        self.events = events or []
        self.isolation = isolation
        self.network = network
        self.mutex = threading.Lock()
        self._common_data = common_data
        self._known_lane: Lane | None = None
        self._entered_by: int | None = None

    def __repr__(self) -> str:
        return f"<Session {self.id} of {self.application}>"

    def __enter__(self) -> Session:
        self._entered_by = os.getpid()
        return self

    def __exit__(self, *_: object) -> None:
        # A forked child that exits unwinds through its parent's `with` blocks.
        if self._entered_by == os.getpid():
            self.close(force=True)

    def common_data(self) -> bytes | None:
        return self._common_data

    def run(
        self, input_data: bytes, informer: TaskInformer | None = None, *, affinity: Affinity | None = None
    ) -> Future[bytes | None]:
        """Submits a task without waiting for the cluster. Cancelling the future stops the task.

        With `affinity`, a key or several, it prefers an instance that has published them.
        """
        if informer is not None:
            task_id = int(self.create_task(input_data, affinity=affinity).id)
            as_task = functools.partial(_conversions.task, self.id)
            return InformedFuture(self.connection._client, self.id, task_id, informer, as_task)
        if not isinstance(input_data, bytes):
            raise _not_bytes()
        future: TaskFuture[bytes | None] = TaskFuture()
        lane = self._known_lane or self._lane
        keys = None if affinity is None else affinity_keys(affinity)
        future._submit(lane, input_data, keys)
        return future

    def invoke(
        self, input_data: bytes, informer: TaskInformer | None = None, *, affinity: Affinity | None = None
    ) -> bytes | None:
        """Runs a task, and returns its output."""
        return self.run(input_data, informer, affinity=affinity).result()

    def create_task(self, input_data: bytes, *, affinity: Affinity | None = None) -> Task:
        """Submits a task, and waits until it is durable."""
        if not isinstance(input_data, bytes):
            raise _not_bytes()
        keys = [] if affinity is None else affinity_keys(affinity)
        with attempting("create task"):
            return _conversions.task(self.id, self._flushed().create_task(self.id, input_data, keys))

    def get_task(self, task_id: TaskID) -> Task:
        with attempting("get task"):
            return _conversions.task(self.id, self._flushed().task(self.id, _task_number(task_id)))

    def list_tasks(self) -> TaskIterator:
        return TaskIterator(self)

    def watch_task(self, task_id: TaskID, timeout: float | None = None) -> TaskWatcher:
        return TaskWatcher(self, task_id, timeout)

    def suspend(self) -> None:
        """Starts no more tasks. Running ones finish, instances leave, and the rest wait for `resume`."""
        with attempting("suspend session"):
            self._flushed().suspend_session(self.id)

    def resume(self) -> None:
        with attempting("resume session"):
            self.connection._client.resume_session(self.id)

    def keep_alive(self) -> None:
        """Starts a lease's idle time again."""
        with attempting("keep session alive"):
            self.connection._client.keep_alive(self.id)

    def why_waiting(self) -> str | None:
        """Why its queued tasks are not running, or None if nothing waits."""
        with attempting("explain session"):
            return self._flushed().why_waiting(self.id)

    def close(self, *, force: bool = False) -> None:
        """Cancels the tasks that have not started. Without `force`, it refuses while one is running."""
        self.connection.close_session(self.id, force=force)

    @property
    def _lane(self) -> Lane:
        """Only a session that was constructed by hand has to look it up."""
        self._known_lane = self._known_lane or self.connection.get_session(self.id)._lane
        return self._known_lane

    def _flushed(self) -> _native.Client:
        return self.connection._link.flushed(self.id)


class TaskIterator:
    """A session's tasks, in order, fetched as they are needed."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._stream: _native.TaskStream | None = None

    def __iter__(self) -> TaskIterator:
        return self

    def __next__(self) -> Task:
        with attempting("list tasks"):
            self._stream = self._stream or self._session._flushed().tasks(self._session.id)
            info = self._stream.next()
        if info is None:
            raise StopIteration
        return _conversions.task(self._session.id, info)


class TaskWatcher:
    """A task each time its state changes, up to its end."""

    def __init__(self, session: Session, task_id: TaskID, timeout: float | None = None) -> None:
        self._session = session
        self._timeout = timeout
        self._deadline = None if timeout is None else time.monotonic() + timeout
        self._has_ended = False
        with attempting("watch task"):
            self._stream = session.connection._client.watch_task(session.id, _task_number(task_id))

    def __iter__(self) -> TaskWatcher:
        return self

    def __next__(self) -> Task:
        if self._has_ended:
            raise StopIteration
        try:
            with attempting("watch task"):
                self._session.connection._client.flush(timeout=self._time_left())
                info = self._stream.next(self._time_left())
        except TimeoutError:
            raise TimeoutError(f"watch_task timed out after {self._timeout} seconds") from None
        if info is None:
            raise StopIteration
        task = _conversions.task(self._session.id, info)
        self._has_ended = task.is_completed()
        return task

    def _time_left(self) -> float | None:
        left = None if self._deadline is None else self._deadline - time.monotonic()
        if left is not None and left <= 0:
            raise TimeoutError
        return left


def _task_number(task_id: TaskID) -> int:
    if not str(task_id).isdecimal() or int(task_id) >= 1 << 63:
        raise _native.NativeError("INVALID_ARGUMENT", f"invalid task id <{task_id}>")
    return int(task_id)


def _not_bytes() -> FlameError:
    return invalid_argument("input_data must be bytes in core API")


def connect(
    addr: str | None = None, tls_config: FlameClientTls | None = None, *, api_key: str | None = None
) -> Connection:
    """A connection of the caller's own, apart from the one that the functions below share.

    With `api_key`, the address may be left out, for the configured cluster or else the local one.
    """
    if addr is None and api_key is not None:
        return Connection(None, tls_config, api_key=api_key)
    return Connection.connect(addr or "", tls_config, api_key=api_key)


def create_session(
    application: str,
    common_data: bytes | None = None,
    session_id: SessionID | None = None,
    min_instances: int = 0,
    max_instances: int | None = None,
    batch_size: int = 1,
    resreq: ResourceRequirement | None = None,
    *,
    retries: int = 0,
    timeout: float | None = None,
    priority: int = 0,
    concurrency: int = 1,
    idle_timeout: float | None = None,
    isolation: Isolation = "none",
    network: bool = False,
    tokens: dict[str, str] | None = None,
) -> Session:
    """Opens a new session.

    Args:
        batch_size: instances start in gangs of this many, or not at all.
        retries: further attempts for a task that fails, crashes or times out.
        timeout: seconds that one attempt may run before it is stopped.
        priority: sessions with a higher number get instances first.
        concurrency: tasks at once in one instance of an `async def` service.
        idle_timeout: makes it a lease, which has one instance and ends after this many idle seconds.
        isolation: "sandbox" or "microvm", to have more than the application asks for.
        network: lets isolated instances make outbound connections.
        tokens: credentials for the instances, which no reply shows.
    """
    attrs = SessionAttributes(
        application,
        session_id,
        common_data,
        min_instances,
        max_instances,
        batch_size,
        resreq,
        retries=retries,
        timeout=timeout,
        priority=priority,
        concurrency=concurrency,
        idle_timeout=idle_timeout,
        isolation=isolation,
        network=network,
        tokens=tokens,
    )
    return ConnectionInstance.instance().create_session(attrs)


def open_session(session_id: SessionID, spec: SessionAttributes | None = None) -> Session:
    return ConnectionInstance.instance().open_session(session_id, spec)


def get_session(session_id: SessionID) -> Session:
    return ConnectionInstance.instance().get_session(session_id)


def list_sessions() -> list[Session]:
    return ConnectionInstance.instance().list_sessions()


def close_session(session_id: SessionID, *, force: bool = False) -> Session:
    return ConnectionInstance.instance().close_session(session_id, force=force)


def register_application(name: str, app_attrs: ApplicationAttributes | Mapping[str, Any]) -> None:
    ConnectionInstance.instance().register_application(name, app_attrs)


def unregister_application(name: str) -> None:
    ConnectionInstance.instance().unregister_application(name)


def get_application(name: str) -> Application | None:
    return ConnectionInstance.instance().get_application(name)


def list_applications() -> list[Application]:
    return ConnectionInstance.instance().list_applications()


def list_executors() -> list[Any]:
    return ConnectionInstance.instance().list_executors()


def list_nodes() -> list[Any]:
    return ConnectionInstance.instance().list_nodes()
