"""An App that has been set up, and its calls."""

import contextlib
import inspect
import json
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from typing import Any

from pydantic import BaseModel, ValidationError

from flamepy._instance.loop import Instance
from flamepy.lease._files.incoming import Intake
from flamepy.lease.host import outputs
from flamepy.lease.host.functions import Function, Method, find_function
from flamepy.lease.host.libraries import metadata_class
from flamepy.lease.host.loading import build_app

_NULL = b"null"


class RunningApp:
    """`settings` is the session's common data, and a task's data is `Call`, as the gateway writes them."""

    def __init__(
        self, app_class: type, session_id: str, settings: dict[str, Any], instance: Instance
    ) -> None:
        self._session_id = session_id
        self._settings = settings
        self._instance = instance
        self._allow_private = bool(settings.get("allow_private_files"))
        self._functions: dict[str, Function] = {}
        self._app = build_app(app_class)
        if setup := Method.find(app_class, "setup"):
            values = settings.get("setup") or {}
            if model := setup.input_model():
                values = Intake(self._allow_private).validate(model, values)
            self._complete(setup.call(self._app, values, lambda: self._metadata(None)))

    def call(self, task: int, data: bytes) -> bytes:
        call = json.loads(data)
        intake = Intake(self._allow_private, call["origin"])
        try:
            try:
                function = self._function(call["function"])
                value = intake.validate(function.input_model, call["input"])
            except (LookupError, ValidationError):
                if call["optional"]:
                    return _NULL
                raise
            return self._run(task, function, value, call["origin"])
        finally:
            # A lease may use a file in a later call. A warm instance would only fill its disk.
            if not self._session_id.startswith("sess_"):
                intake.discard()

    def call_hook(self, name: str) -> object:
        """Calls `on_cancel` or `unload`, if the app has it. The result may be awaitable."""
        method = Method.find(type(self._app), name)
        if method is None:
            return None
        return method.call(self._app, None, lambda: self._metadata(None))

    def _complete(self, result: object) -> Any:
        """The result itself or, if it is awaitable, what it comes to."""
        if inspect.isawaitable(result) and not isinstance(result, Coroutine):
            result = _awaited(result)
        return self._instance.complete(result)

    def _function(self, name: str) -> Function:
        """Found on first use, which keeps the start of a session short."""
        if name not in self._functions:
            function = find_function(type(self._app), name)
            if function is None:
                raise LookupError(f"the app has no function <{name}>")
            self._functions[name] = function
        return self._functions[name]

    def _run(self, task: int, function: Function, value: BaseModel, origin: str) -> bytes:
        def encode(output: object) -> bytes:
            is_model = isinstance(output, BaseModel)
            model: Any = output if is_model else function.output_model.model_validate(output)
            return outputs.encode(model, origin)

        def publish(output: object) -> bytes:
            encoded = encode(output)
            self._instance.partial(task, encoded)
            return encoded

        task_id = f"task_{self._session_id}_{task}"
        result = self._complete(function.method.call(self._app, value, lambda: self._metadata(task_id)))
        last = _NULL
        if inspect.isasyncgen(result):
            last = self._complete(_publish_all(result, publish))
        elif inspect.isgenerator(result):
            with contextlib.closing(result):
                for output in result:
                    last = publish(output)
        else:
            last = encode(result)
        return last

    def _metadata(self, task_id: str | None) -> BaseModel:
        return metadata_class(type(self._app))(
            app_id=self._settings.get("app_id", ""),
            app_version_id=self._settings.get("app_version_id", ""),
            app_variant="default",
            worker_id=self._session_id.replace("sess_", "work_", 1),
            task_id=task_id,
        )


async def _awaited(awaitable: Awaitable[object]) -> object:
    return await awaitable


async def _publish_all(outputs: AsyncGenerator[object, Any], publish: Callable[[object], bytes]) -> bytes:
    last = _NULL
    async with contextlib.aclosing(outputs):
        async for output in outputs:
            last = publish(output)
    return last
