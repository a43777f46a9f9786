"""The client for asyncio. Its methods mean what those of the blocking client do."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Mapping
from pathlib import Path
from typing import Any, Literal, overload

from flamepy.lease import _requests
from flamepy.lease._async_connections import AsyncConnections
from flamepy.lease._endpoint import find_endpoint
from flamepy.lease._errors import LeaseError, UnreachableError, checked
from flamepy.lease._replies import SessionInfo, Task, UploadedFile
from flamepy.lease._requests import FileSource, route
from flamepy.lease._updates import RECONNECT_PAUSE, TaskFollower

AsyncUpdates = AsyncGenerator[Task, None]


class AsyncClient:
    """`Client`, with methods to await."""

    def __init__(self, *, base_url: str | None = None, api_key: str | None = None) -> None:
        endpoint = find_endpoint(base_url, api_key)
        self.base_url = ",".join(endpoint.urls)
        self._connections = AsyncConnections(endpoint)
        self.sessions = AsyncSessions(self._connections)
        self.tasks = AsyncTasks(self._connections)
        self.files = AsyncFiles(self._connections)

    @overload
    async def run(
        self, params: Mapping[str, Any], *, stream: Literal[True], **fields: Any
    ) -> AsyncUpdates: ...
    @overload
    async def run(self, params: Mapping[str, Any], *, wait: bool = True, **fields: Any) -> Task: ...
    async def run(
        self, params: Mapping[str, Any], *, wait: bool = True, stream: bool = False, **fields: Any
    ) -> Task | AsyncUpdates:
        task = await self._submit(_requests.running(params, fields, wait, stream))
        return self.tasks.stream(task.id) if stream else checked(task)

    def session(self, app: str, function: str | None = None, input: object = None, **fields: Any) -> _Opening:
        """To await, or to use in `async with`, or both."""

        async def open_session() -> AsyncSession:
            first = await self._submit(_requests.opening(app, function, input, fields))
            async with contextlib.AsyncExitStack() as on_failure:
                session = await on_failure.enter_async_context(AsyncSession(self, app, first))
                _requests.check_opening(first, app, function, input)
                on_failure.pop_all()
            return session

        return _Opening(open_session)

    async def close(self) -> None:
        await self._connections.close()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _submit(self, request: Mapping[str, Any]) -> Task:
        # The encoder cannot await, so a first pass only finds the files.
        uris: dict[Path, str] = {}
        body = _requests.encode(request, lambda path: uris.setdefault(path, ""))
        if uris:
            uris = {path: (await self.files.upload(path)).uri for path in uris}
            body = _requests.encode(request, uris.__getitem__)
        return Task(await self._connections.request("POST", "/apps/run", body))


class _Opening:
    def __init__(self, open_session: Callable[[], Awaitable[AsyncSession]]) -> None:
        self._open = open_session

    def __await__(self) -> Generator[Any, None, AsyncSession]:
        return self._open().__await__()

    async def __aenter__(self) -> AsyncSession:
        self._session = await self._open()
        return self._session

    async def __aexit__(self, *details: object) -> None:
        await self._session.__aexit__(*details)


class AsyncSession:
    """An open session. Leaving its `async with` block ends it."""

    def __init__(self, client: AsyncClient, app: str, first: Task) -> None:
        self.session_id = str(first.session_id)
        self._client = client
        self._app = app
        self._first = first

    @overload
    async def call(
        self, function: object = None, input: object = None, *, stream: Literal[True]
    ) -> AsyncUpdates: ...
    @overload
    async def call(self, function: object = None, input: object = None, *, wait: bool = True) -> Task: ...
    async def call(
        self, function: object = None, input: object = None, **options: Any
    ) -> Task | AsyncUpdates:
        request = _requests.continuing(self._app, self._first, function, input)
        result: Task | AsyncUpdates = await self._client.run(request, **options)
        return result

    async def info(self) -> SessionInfo:
        return await self._client.sessions.get(self.session_id)

    async def keepalive(self) -> SessionInfo:
        return await self._client.sessions.keepalive(self.session_id)

    async def end(self) -> None:
        await self._client.sessions.end(self.session_id)

    async def __aenter__(self) -> AsyncSession:
        return self

    async def __aexit__(self, _: object, error: object, __: object) -> None:
        try:
            await self.end()
        except LeaseError:
            # It would hide the error that matters, and the session expires anyway.
            if error is None:
                raise


class AsyncSessions:
    def __init__(self, connections: AsyncConnections) -> None:
        self._request = connections.request

    async def get(self, session_id: str) -> SessionInfo:
        return SessionInfo(await self._request("GET", route("sessions", session_id)))

    async def list(self) -> list[SessionInfo]:
        return [SessionInfo(session) for session in await self._request("GET", "/sessions")]

    async def keepalive(self, session_id: str) -> SessionInfo:
        return SessionInfo(await self._request("POST", route("sessions", session_id, "keepalive")))

    async def end(self, session_id: str) -> None:
        await self._request("DELETE", route("sessions", session_id))


class AsyncTasks:
    def __init__(self, connections: AsyncConnections) -> None:
        self._connections = connections

    async def get(self, task_id: str) -> Task:
        return Task(await self._connections.request("GET", route("tasks", task_id)))

    async def cancel(self, task_id: str) -> Task:
        return Task(await self._connections.request("POST", route("tasks", task_id, "cancel")))

    async def wait(self, task_id: str) -> Task:
        async for task in self.stream(task_id):
            last = task
        return last

    async def stream(self, task_id: str) -> AsyncUpdates:
        follower = TaskFollower(task_id)
        while True:
            try:
                async with contextlib.aclosing(self._connections.lines(follower.route)) as lines:
                    async for line in lines:
                        task = follower.read(line)
                        if task is not None:
                            yield task
                follower.check_finished()
                return
            except UnreachableError:
                if not follower.may_reconnect():
                    raise
                await asyncio.sleep(RECONNECT_PAUSE)


class AsyncFiles:
    def __init__(self, connections: AsyncConnections) -> None:
        self._request = connections.request

    async def upload(
        self, source: FileSource, filename: str | None = None, content_type: str | None = None
    ) -> UploadedFile:
        request, data = await asyncio.to_thread(_requests.new_file, source, filename, content_type)
        [created] = await self._request("POST", "/files", request)
        await self._request("PUT", _requests.upload_route(created), data)
        return UploadedFile(created)
