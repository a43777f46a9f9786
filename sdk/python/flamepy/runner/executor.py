"""The standard library's executor interface, on the cluster."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, ParamSpec, TypeVar

from flamepy._dispatch import dispatcher
from flamepy._failures import PICKLED_ERROR, Outcome, pickled_error, task_error
from flamepy.core._cache.tables import is_instance
from flamepy.core.types import Isolation, ResourceRequirement, short_name
from flamepy.runner._encoding import dumps, take_result
from flamepy.runner._results import CallFuture
from flamepy.runner.runner import Runner

P = ParamSpec("P")
T = TypeVar("T")

# A function that pickles to more than this is loaded anew for each call, rather than kept.
_KEPT_FUNCTION_BYTES = 1 << 20


class Executor(futures.Executor):
    """Runs each call as a task. A call's exception is raised as itself, if it can be rebuilt.

    Args:
        max_workers: a fixed number of processes. By default there are as many as the cluster has room for.

    The other arguments are those of `Runner` and `Runner.service`.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        *,
        name: str | None = None,
        dependencies: Sequence[str] | None = None,
        resreq: ResourceRequirement | None = None,
        retries: int = 0,
        timeout: float | None = None,
        priority: int = 0,
        isolation: Isolation = "none",
        network: bool = False,
    ) -> None:
        if max_workers is not None and max_workers <= 0:
            raise ValueError("max_workers must be greater than 0")
        self._runner = Runner(
            name or short_name("executor"), dependencies=dependencies, isolation=isolation, network=network
        )
        try:
            self._service = self._runner.service(
                *(executor, max_workers is None, max_workers or 0, resreq),
                retries=retries,
                timeout=timeout,
                priority=priority,
            )
        except BaseException:
            self._runner.close()
            raise
        self._unfinished: set[futures.Future[Any]] = set()
        self._is_shut_down = False
        self._lock = threading.RLock()
        # Like the standard executors, it finishes its calls before the interpreter exits.
        atexit.register(self.shutdown)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> futures.Future[T]:
        function = fn.pickled if isinstance(fn, _PickledOnce) else dumps(fn)
        future = _ValueFuture()
        with self._lock:
            if self._is_shut_down:
                raise RuntimeError("cannot schedule new futures after shutdown")
            self._service._caller.submit(future, None, (function, *args), kwargs)
            self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]:
        """`chunksize` has no effect, since the engine forms its own batches."""
        options: dict[str, Any] = {} if buffersize is None else {"buffersize": buffersize}
        return super().map(_PickledOnce(fn), *iterables, timeout=timeout, **options)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """`cancel_futures` stops running calls too."""
        with self._lock:
            self._is_shut_down = True
        if cancel_futures:
            for future in self._unfinished.copy():
                future.cancel()
        if wait:
            self._finish()
        else:
            threading.Thread(target=self._finish, name="flame-shutdown").start()

    def _finish(self) -> None:
        atexit.unregister(self.shutdown)
        # A forked child inherits the exit handler, but not the session.
        if self._runner._started_by != os.getpid():
            return
        futures.wait(self._unfinished.copy())
        self._service.close()
        self._runner.close()


class _PickledOnce:
    """Spares `map` from pickling its function for every item."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.pickled = dumps(function)

    def __call__(self, *args: Any) -> Any:
        return _load(self.pickled)(*args)


class _ValueFuture(CallFuture):
    def _finished(self, ticket: int, outcome: Outcome) -> None:
        # Decoding runs the user's code and may fetch from the cache, so it must not hold up other results.
        dispatcher().call_soon(lambda: self._settle(outcome))

    def _settle(self, outcome: Outcome) -> None:
        if isinstance(outcome, tuple):
            self.set_exception(_rebuilt(task_error(outcome), pickled_error(outcome)))
            return
        try:
            value = take_result(outcome or b"")
            # As from the standard executors, a result is the caller's to change.
            is_mapped = is_instance(value, "numpy", "ndarray") and not value.flags.writeable
            self.set_result(value.copy(order="K") if is_mapped else value)
        except Exception as error:
            self.set_exception(error)


def _rebuilt(failure: Exception, pickled: bytes | None) -> Exception:
    with contextlib.suppress(Exception):
        if pickled and isinstance(original := pickle.loads(pickled), Exception):
            original.__cause__ = failure
            return original
    return failure


_load = functools.lru_cache(maxsize=64)(pickle.loads)


def executor(function: bytes, /, *args: Any, **kwargs: Any) -> Any:
    """What the instances run. Its name labels what they print."""
    try:
        return (_load if len(function) <= _KEPT_FUNCTION_BYTES else pickle.loads)(function)(*args, **kwargs)
    except Exception as error:
        with contextlib.suppress(Exception):
            setattr(error, PICKLED_ERROR, dumps(error))
        raise
