"""An instance's side of a service: it loads the execution object, and calls it for each task."""

from __future__ import annotations

import contextlib
import os
import pickle
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from concurrent.futures import ThreadPoolExecutor
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from flamepy.core.cache import ObjectRef, _get_private_copy, put_object
from flamepy.runner._encoding import (
    CALL_START,
    PROTOCOL,
    SCALARS,
    Call,
    as_ref,
    decode_call,
    deferred_result,
    detach,
    encode_result,
    fetch_once,
)
from flamepy.runner._state import CachedState, CarriedState, State
from flamepy.runner._workspace import CALLER_VARIABLE, Workspace
from flamepy.runner.types import RunnerContext, RunnerRequest

_PARALLEL_FETCHES = 8

Output = bytes | Coroutine[Any, Any, bytes]


class Host:
    """`send_yield` takes a task's id and an encoded item."""

    def __init__(self, send_yield: Callable[[int, bytes], None] | None = None) -> None:
        self._send_yield = send_yield
        self._object: Any = None
        self._state: State | None = None
        self._prefix = ""
        self._fetchers: ThreadPoolExecutor | None = None

    def enter(self, session: dict[str, Any]) -> None:
        if session["common_data"] is None:
            raise ValueError("Common data is None in session context")
        self._prefix = f"{session['application']}/{session['session_id']}"
        ref = ObjectRef.decode(session["common_data"])
        context, workspace = _load_context(ref)
        self._object = context.execution_object
        if isinstance(self._object, type):
            self._object = self._object()
        elif context.stateful and workspace:
            is_concurrent = session["concurrency"] > 1
            self._state = CarriedState(ref, context, workspace, session["session_id"], is_concurrent)
        elif context.stateful:
            self._state = CachedState(ref, context)

    def invoke(self, task: int, data: bytes | None) -> Output:
        if data and data.startswith(CALL_START):
            call, is_compact = decode_call(data), True
        else:
            call, is_compact = _decode_request(data)
        if self._state is None:
            result = self._call(self._object, call)
            if is_compact and type(result) in SCALARS:
                return pickle.dumps(result, PROTOCOL)
            return self._answer(task, result, is_compact)
        target = self._state.begin(task)
        try:
            return self._answer(task, self._call(target, call), is_compact)
        except BaseException:
            self.undo(task)
            raise

    def undo(self, task: int) -> None:
        """The task does not count as having succeeded, whatever it answered."""
        if self._state:
            self._state.undo(task)

    def leave(self) -> None:
        if self._state:
            self._state.close()
        self._object = self._state = None

    def _call(self, target: Any, call: Call) -> Any:
        method, args, kwargs = call
        if method is not None:
            target = _method_of(target, method)
        elif not callable(target):
            raise TypeError(f"Execution object is not callable: it is a {type(target).__name__}")
        if not kwargs:
            for value in args or ():
                if type(value) not in SCALARS and as_ref(value):
                    break
            else:
                return target(*args) if args else target()
        args, kwargs = self._with_values(list(args or ()), kwargs or {})
        return target(*args, **kwargs)

    def _with_values(self, args: list[Any], kwargs: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Replaces each argument that is a reference with its value."""
        given: list[tuple[int | str, Any]] = [*enumerate(args), *kwargs.items()]
        refs = {place: ref for place, value in given if (ref := as_ref(value))}
        if len(refs) > 1:
            self._fetchers = self._fetchers or ThreadPoolExecutor(_PARALLEL_FETCHES, "flame-fetch")
            values = list(self._fetchers.map(_fetch_argument, refs, refs.values()))
        else:
            values = [_fetch_argument(place, ref) for place, ref in refs.items()]
        for place, value in zip(refs, values, strict=True):
            if isinstance(place, int):
                args[place] = value
            else:
                kwargs[place] = value
        return args, kwargs

    def _answer(self, task: int, result: Any, is_compact: bool) -> Output:
        if isinstance(result, CoroutineType | AsyncGeneratorType):
            return self._answer_later(task, result, is_compact)
        if isinstance(result, GeneratorType):
            result = self._collect(task, result)
        return self._output(result, is_compact)

    async def _answer_later(self, task: int, pending: Any, is_compact: bool) -> bytes:
        try:
            if isinstance(pending, AsyncGeneratorType):
                pending = self._collect_async(task, pending)
            return self._output(await pending, is_compact)
        except BaseException:
            self.undo(task)
            raise

    def _output(self, result: Any, is_compact: bool) -> bytes:
        # The result is stored first, so that the state does not advance if that fails.
        output = (
            encode_result(self._prefix, result) if is_compact else put_object(self._prefix, result).encode()
        )
        return self._state.commit(output, is_compact) if self._state else output

    def _collect(self, task: int, items: Generator[Any, None, Any]) -> list[object]:
        with contextlib.closing(items):
            return [self._pass_on(task, item) for item in items]

    async def _collect_async(self, task: int, items: AsyncGenerator[Any, None]) -> list[object]:
        async with contextlib.aclosing(items):
            return [self._pass_on(task, item) async for item in items]

    def _pass_on(self, task: int, item: Any) -> object:
        """Gives what stands for the item, as it is now, in the task's result."""
        encoded = encode_result(self._prefix, item)
        if self._send_yield:
            self._send_yield(task, encoded)
        return deferred_result(encoded)


def _load_context(ref: ObjectRef) -> tuple[RunnerContext, bytes | None]:
    """Our Runner attaches a workspace, which must be in place before the context's modules are imported."""
    context = fetch_once(ref)
    pickled, workspace = detach(context) if isinstance(context, bytes) else (None, None)
    if described := workspace or os.environ.get(CALLER_VARIABLE):
        Workspace.decode(described).enter()
    if pickled:
        context = pickle.loads(pickled)
    if not isinstance(context, RunnerContext):
        raise ValueError(f"Expected RunnerContext in common_data, got {type(context).__name__}")
    if context.execution_object is None:
        raise ValueError("Execution object is None in the session's RunnerContext")
    return context, workspace


def _decode_request(data: bytes | None) -> tuple[Call, bool]:
    """Also says whether it is one of our own calls, which was too large to travel with its task."""
    if data is None:
        raise ValueError("Task input is None")
    ref = as_ref(data)
    request = fetch_once(ref) if ref else pickle.loads(data)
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


def _fetch_argument(place: int | str, ref: ObjectRef) -> Any:
    try:
        return _get_private_copy(ref)
    except Exception as error:
        kind = "arg" if isinstance(place, int) else "kwarg"
        raise ValueError(f"Failed to resolve ObjectRef at {kind}:{place}: {error}") from error
