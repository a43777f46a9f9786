"""A service made of one function."""

import inspect
import logging
import os
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from flamepy._pickling.reader import loads
from flamepy._pickling.writer import dumps
from flamepy.core.service import FLAME_INSTANCE_ENDPOINT, FlameService, SessionContext, TaskContext, run
from flamepy.service import _context

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger(__name__)


class FlameInstance(FlameService):
    """Unpickles each task's input for its entrypoint, and pickles the result."""

    # On the class, because a subclass need not call `__init__`.
    _entrypoint: Callable[..., Any] | None = None
    _takes_input = False
    _common_data: bytes | None = None

    def entrypoint(self, func: F) -> F:
        """A decorator for the function that runs each task. It takes one argument or none."""
        parameters = list(inspect.signature(func).parameters.values())
        if len(parameters) > 1:
            raise AssertionError("Entrypoint must have exactly zero or one parameter")
        if parameters and parameters[0].kind != inspect.Parameter.POSITIONAL_OR_KEYWORD:
            raise AssertionError("Parameter must be positional or keyword")
        self._entrypoint = func
        self._takes_input = bool(parameters)
        return func

    def context(self) -> Any:
        """A fresh copy of the session's latest context, or None if it has none."""
        return _context.load(self._common_data)

    def update_context(self, data: object) -> None:
        """Replaces the context for the client and every instance. A session without one stays so."""
        _context.replace(self._common_data, data)

    def on_session_enter(self, context: SessionContext) -> None:
        self._common_data = context.common_data()

    def on_task_invoke(self, context: TaskContext) -> bytes | Awaitable[bytes | None] | None:
        if self._entrypoint is None:
            return None
        if self._takes_input:
            result = self._entrypoint(loads(context.input) if context.input else None)
        else:
            result = self._entrypoint()
        return _run_or_defer(result) if isinstance(result, Coroutine) else _pickled(result)

    def on_session_leave(self) -> None:
        self._common_data = None

    def run(self) -> None:
        """Serves its session if a worker started this process, and otherwise HTTP, for debugging.

        If it cannot, it logs why and exits with status 1.
        """
        try:
            if os.environ.get(FLAME_INSTANCE_ENDPOINT):
                run(self)
            else:
                from flamepy.service._debug import serve

                serve(self, getattr(self._entrypoint, "__name__", None))
        except KeyboardInterrupt:
            log.info("the service was interrupted")
        except Exception:
            log.exception("the service failed")
            raise SystemExit(1) from None


def _pickled(result: object) -> bytes | None:
    return None if result is None else dumps(result)


def _run_or_defer(coroutine: Coroutine[Any, Any, object]) -> bytes | Awaitable[bytes | None] | None:
    """A task has an event loop to itself, unless the session's concurrency has one running for all."""
    import asyncio

    async def output() -> bytes | None:
        return _pickled(await coroutine)

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return output()
    return asyncio.run(output())
