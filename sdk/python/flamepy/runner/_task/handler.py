"""An instance's side of a service: it loads the execution object, and calls it for each task."""

from __future__ import annotations

import contextlib
import inspect
import os
import pickle
from collections.abc import AsyncGenerator, Coroutine, Generator
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from flamepy._instance.handler import Handler
from flamepy._instance.loop import Instance
from flamepy._pickling import main_module, scripts
from flamepy._pickling.reader import loads
from flamepy._pickling.writer import PROTOCOL
from flamepy._task_errors import pickle_error
from flamepy.core._cache import transport
from flamepy.core.cache import ObjectRef, put_object
from flamepy.runner._executor_calls import Worker
from flamepy.runner._shared.attributes import has_attributes
from flamepy.runner._shared.encoding import (
    CALL_START,
    SCALARS,
    Call,
    Note,
    as_ref,
    attach,
    decode_call,
    deferred_result,
    detach,
    encode_result,
    join_note,
)
from flamepy.runner._shared.store import Store
from flamepy.runner._shared.workspace import CALLER_VARIABLE, Workspace
from flamepy.runner._task.arguments import ArgumentFetcher
from flamepy.runner._task.entering import entering
from flamepy.runner._task.state import CachedState, CarriedState, State
from flamepy.runner.types import RunnerContext, RunnerRequest

# What asyncio says to a constructor that runs a loop of its own while on one.
_LOOP_IN_A_LOOP = ("from a running event loop", "loop is already running", "another loop is running")

Output = bytes | Coroutine[Any, Any, bytes]


class RunnerHandler(Handler):
    """Without an `instance`, as in a program that serves for itself, it has no event loop and no streams."""

    def __init__(self, instance: Instance | None = None) -> None:
        self._instance = instance
        self._object: Any = None
        self._state: State | None = None
        self._store = Store()
        self._fetcher = ArgumentFetcher(self._store)
        # For the caller's `StateNews`. It goes with every outcome until one has succeeded.
        self._news: Note = {}
        self._is_news_due = False

    def enter(self, session: dict[str, Any]) -> None:
        if session["common_data"] is None:
            raise ValueError("Common data is None in session context")
        # Whatever a task does to the environment, its results are this session's.
        self._store = Store(f"{session['application']}/{session['session_id']}", transport.identity())
        self._fetcher = ArgumentFetcher(self._store)
        if self._instance:
            scripts.keep_copies(main_module.install)
        ref = ObjectRef.decode(session["common_data"])
        context, workspace = _load_context(self._store, ref)
        self._object = context.execution_object
        if isinstance(self._object, type):
            self._object = self._build(self._object, is_concurrent=session["concurrency"] > 1)
            self._announce(has_state=has_attributes(self._object))
        elif isinstance(self._object, Worker):
            self._object.start()
        elif context.stateful and workspace:
            self._state = CarriedState(self._store, ref, context, workspace, session, self._announce_restore)
        elif context.stateful:
            self._state = CachedState(ref, context)

    def invoke(self, task: int, data: bytes | None) -> Output:
        if data and data.startswith(CALL_START):
            call = decode_call(data)
            is_compact = True
        else:
            call, is_compact = _decode_request(self._store, data)
        if self._state is None:
            result = self._call(self._object, call)
            if is_compact and type(result) in SCALARS and not self._is_news_due:
                return pickle.dumps(result, PROTOCOL)
            return self._answer(task, result, is_compact)
        target = self._state.begin(task)
        try:
            return self._answer(task, self._call(target, call), is_compact)
        except BaseException:
            self._undo(task)
            raise

    def on_interrupt(self, task: int) -> None:
        self._undo(task)

    def _undo(self, task: int) -> None:
        """The task does not count as having succeeded, whatever it answered."""
        if self._state:
            self._state.undo(task)
        self._is_news_due = bool(self._news)

    def on_failure(self, task: int, error: BaseException) -> dict[str, object]:
        details: dict[str, object] = {"note": self._news} if self._is_news_due else {}
        pickled = pickle_error(error) if isinstance(error, Exception) else None
        if pickled:
            details["exception"] = pickled.hex()
        return details

    def leave(self) -> None:
        if self._state:
            self._state.close()
        # An instance's object lasts until the process exits, as a program's does.
        if not self._instance:
            self._object = None
            self._state = None

    def _build(self, kind: type, is_concurrent: bool) -> Any:
        """An async class is built on the loop that runs its methods, to which its clients and jobs belong."""

        async def build() -> Any:
            return kind()

        if self._instance and (is_concurrent or _has_async_methods(kind)):
            try:
                return self._instance.complete(build())
            except RuntimeError as error:
                if not any(words in str(error) for words in _LOOP_IN_A_LOOP):
                    raise
        return kind()

    def _announce(self, **news: object) -> None:
        self._news = {"process": self._news.get("process") or os.urandom(8).hex(), **news}
        self._is_news_due = True

    def _announce_restore(self, why: str) -> None:
        self._announce(restored=self._news.get("restored", 0) + 1, why=why)

    def _call(self, target: Any, call: Call) -> Any:
        method, args, kwargs = call
        if method is not None:
            target = _method_of(target, method)
        elif not callable(target):
            raise TypeError(f"Execution object is not callable: it is a {type(target).__name__}")
        # Most calls have no reference among their arguments, and this finds that out with no further call.
        if not kwargs:
            for value in args or ():
                if type(value) not in SCALARS and as_ref(value):
                    break
            else:
                return target(*args) if args else target()
        args = list(args or ())
        kwargs = kwargs or {}
        self._fetcher.replace_references(args, kwargs)
        return target(*args, **kwargs)

    def _answer(self, task: int, result: Any, is_compact: bool) -> Output:
        if isinstance(result, CoroutineType | AsyncGeneratorType):
            return self._answer_later(task, result, is_compact)
        if isinstance(result, GeneratorType):
            result = self._collect(task, result)
        return self._output(task, result, is_compact)

    async def _answer_later(self, task: int, pending: Any, is_compact: bool) -> bytes:
        try:
            if isinstance(pending, AsyncGeneratorType):
                pending = self._collect_async(task, pending)
            return self._output(task, await pending, is_compact)
        except BaseException:
            self._undo(task)
            raise

    def _output(self, task: int, result: Any, is_compact: bool) -> bytes:
        """The result is stored first, so that the state does not advance if that fails."""
        if not is_compact:
            # flamepy 0.6 reads a bare reference, so nothing can be attached.
            with self._store.acting():
                output = put_object(self._store.prefix, result).encode()
            if self._state:
                self._state.commit(task, None)
            return output
        output = encode_result(self._store, result)
        note = self._news if self._is_news_due else {}
        attachment = self._state.commit(task, note) if self._state else join_note(b"", note)
        self._is_news_due = False
        return attach(output, attachment) if attachment else output

    def _collect(self, task: int, items: Generator[Any, None, Any]) -> list[object]:
        with contextlib.closing(items):
            return [self._pass_on(task, item) for item in items]

    async def _collect_async(self, task: int, items: AsyncGenerator[Any, None]) -> list[object]:
        async with contextlib.aclosing(items):
            return [self._pass_on(task, item) async for item in items]

    def _pass_on(self, task: int, item: Any) -> object:
        """Gives what stands for the item, as it is now, in the task's result."""
        encoded = encode_result(self._store, item)
        if self._instance:
            self._instance.partial(task, encoded)
        return deferred_result(encoded)


def _has_async_methods(kind: type) -> bool:
    members = (getattr(it, "__func__", it) for base in kind.__mro__ for it in vars(base).values())
    functions = [member for member in members if inspect.isfunction(member)]
    functions += [inspect.unwrap(function) for function in functions]
    return any(inspect.iscoroutinefunction(it) or inspect.isasyncgenfunction(it) for it in functions)


def _load_context(store: Store, ref: ObjectRef) -> tuple[RunnerContext, bytes | None]:
    """Our Runner attaches a workspace, which must be entered before the context's modules are imported."""
    context = store.fetch(ref)
    pickled = None
    workspace = None
    if isinstance(context, bytes):
        pickled, workspace = detach(context)
    described = workspace or os.environ.get(CALLER_VARIABLE)
    with entering(Workspace.decode(described)) if described else contextlib.nullcontext():
        if pickled:
            context = loads(pickled)
    if not isinstance(context, RunnerContext):
        raise ValueError(f"Expected RunnerContext in common_data, got {type(context).__name__}")
    if context.execution_object is None:
        raise ValueError("Execution object is None in the session's RunnerContext")
    return context, workspace


def _decode_request(store: Store, data: bytes | None) -> tuple[Call, bool]:
    """Also says whether it is one of our own calls, which was too large to travel with its task."""
    if data is None:
        raise ValueError("Task input is None")
    ref = as_ref(data)
    request = store.fetch(ref) if ref else loads(data)
    if not isinstance(request, RunnerRequest):
        raise ValueError(f"Expected RunnerRequest in task input, got {type(request).__name__}")
    return (request.method, request.args, request.kwargs), ref is not None


def _method_of(target: Any, name: str) -> Any:
    try:
        method = getattr(target, name)
    except AttributeError:
        raise AttributeError(f"Execution object has no method '{name}'") from None
    if not callable(method):
        raise TypeError(f"Attribute '{name}' is not callable")
    return method
