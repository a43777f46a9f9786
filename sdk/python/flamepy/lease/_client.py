"""The blocking client."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Generator, Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

from flamepy.lease import _requests
from flamepy.lease._endpoint import find_endpoint
from flamepy.lease._errors import LeaseError, UnreachableError, checked
from flamepy.lease._replies import SessionInfo, Task, UploadedFile
from flamepy.lease._requests import FileSource, route
from flamepy.lease._updates import RECONNECT_PAUSE, TaskFollower

if TYPE_CHECKING:
    from flamepy.lease._connections import Connections

Updates = Generator[Task, None, None]


class Client:
    """Calls apps over HTTP, from any number of threads.

    The address is `base_url`, else FLAME_HTTP_ENDPOINT, else that of the configured or local cluster.
    It may be a comma-separated list of managers.
    The key is `api_key`, else FLAME_API_KEY. Without one it presents the configured certificate, else
    the local cluster's key if the address is on this machine.
    """

    def __init__(self, *, base_url: str | None = None, api_key: str | None = None) -> None:
        # httpx is slow to import, and every app's process imports this module.
        from flamepy.lease._connections import Connections

        endpoint = find_endpoint(base_url, api_key)
        self.base_url = ",".join(endpoint.urls)
        self._connections = Connections(endpoint)
        self.sessions = Sessions(self._connections)
        self.tasks = Tasks(self._connections)
        self.files = Files(self._connections)

    @overload
    def run(self, params: Mapping[str, Any], *, stream: Literal[True], **fields: Any) -> Updates: ...
    @overload
    def run(self, params: Mapping[str, Any], *, wait: bool = True, **fields: Any) -> Task: ...
    def run(
        self, params: Mapping[str, Any], *, wait: bool = True, stream: bool = False, **fields: Any
    ) -> Task | Updates:
        """Returns the completed task; or the queued one if `wait` is false; or with `stream`, its updates.

        `params` is the body of `POST /apps/run`, and other keywords, such as `session`, are added to it.
        A `pathlib.Path` in it is uploaded.
        """
        task = self._submit(_requests.running(params, fields, wait, stream))
        return self.tasks.stream(task.id) if stream else checked(task)

    def session(self, app: str, function: str | None = None, input: object = None, **fields: Any) -> Session:
        """Opens a session, and returns once the app is set up. `fields` are `session_timeout` and `setup`.

        The first call is `function`. By default it is `run`, and is left out if that needs an input.
        """
        first = self._submit(_requests.opening(app, function, input, fields))
        with contextlib.ExitStack() as on_failure:
            session = on_failure.enter_context(Session(self, app, first))
            _requests.check_opening(first, app, function, input)
            on_failure.pop_all()
        return session

    def close(self) -> None:
        """Closes idle connections. Sessions stay open."""
        self._connections.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _submit(self, request: Mapping[str, Any]) -> Task:
        body = _requests.encode(request, lambda path: self.files.upload(path).uri)
        return Task(self._connections.request("POST", "/apps/run", body))


class Session:
    """An open session. Leaving its `with` block ends it."""

    def __init__(self, client: Client, app: str, first: Task) -> None:
        self.session_id = str(first.session_id)
        self._client = client
        self._app = app
        self._first = first

    @overload
    def call(self, function: object = None, input: object = None, *, stream: Literal[True]) -> Updates: ...
    @overload
    def call(self, function: object = None, input: object = None, *, wait: bool = True) -> Task: ...
    def call(self, function: object = None, input: object = None, **options: Any) -> Task | Updates:
        """`call("name", input)`, or `call(input)` for the default function. It returns what `run` does."""
        request = _requests.continuing(self._app, self._first, function, input)
        result: Task | Updates = self._client.run(request, **options)
        return result

    def info(self) -> SessionInfo:
        return self._client.sessions.get(self.session_id)

    def keepalive(self) -> SessionInfo:
        return self._client.sessions.keepalive(self.session_id)

    def end(self) -> None:
        self._client.sessions.end(self.session_id)

    def __enter__(self) -> Session:
        return self

    def __exit__(self, _: object, error: object, __: object) -> None:
        try:
            self.end()
        except LeaseError:
            # It would hide the error that matters, and the session expires anyway.
            if error is None:
                raise


class Sessions:
    def __init__(self, connections: Connections) -> None:
        self._request = connections.request

    def get(self, session_id: str) -> SessionInfo:
        """In any status. Reading a session does not extend it."""
        return SessionInfo(self._request("GET", route("sessions", session_id)))

    def list(self) -> list[SessionInfo]:
        """The active ones, newest first."""
        return [SessionInfo(session) for session in self._request("GET", "/sessions")]

    def keepalive(self, session_id: str) -> SessionInfo:
        return SessionInfo(self._request("POST", route("sessions", session_id, "keepalive")))

    def end(self, session_id: str) -> None:
        """Cancels its unfinished calls. A closed session stays as it is."""
        self._request("DELETE", route("sessions", session_id))


class Tasks:
    def __init__(self, connections: Connections) -> None:
        self._connections = connections

    def get(self, task_id: str) -> Task:
        """As it is now. A failed task is returned, not raised."""
        return Task(self._connections.request("GET", route("tasks", task_id)))

    def cancel(self, task_id: str) -> Task:
        return Task(self._connections.request("POST", route("tasks", task_id, "cancel")))

    def wait(self, task_id: str) -> Task:
        for task in self.stream(task_id):
            last = task
        return last

    def stream(self, task_id: str) -> Updates:
        """The task now and at each change or yield, up to its completion. It reconnects by itself."""
        follower = TaskFollower(task_id)
        while True:
            try:
                for line in self._connections.lines(follower.route):
                    task = follower.read(line)
                    if task is not None:
                        yield task
                follower.check_finished()
                return
            except UnreachableError:
                if not follower.may_reconnect():
                    raise
                time.sleep(RECONNECT_PAUSE)


class Files:
    def __init__(self, connections: Connections) -> None:
        self._request = connections.request

    def upload(
        self, source: FileSource, filename: str | None = None, content_type: str | None = None
    ) -> UploadedFile:
        """Takes a path or bytes."""
        request, data = _requests.new_file(source, filename, content_type)
        [created] = self._request("POST", "/files", request)
        self._request("PUT", _requests.upload_route(created), data)
        return UploadedFile(created)
