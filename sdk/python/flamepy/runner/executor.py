"""The standard library's executor interface, on the cluster."""

from __future__ import annotations

import atexit
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any, ParamSpec, TypeVar

from flamepy._failures import attempting
from flamepy._pickling.writer import Pickler, pickled
from flamepy.core.client import ConnectionInstance
from flamepy.core.types import Isolation, ResourceRequirement, short_name
from flamepy.runner import _executor_calls
from flamepy.runner._caller.copied_state import warn_of_generators
from flamepy.runner._caller.executor_futures import ValueFuture, cancel_unstarted
from flamepy.runner._caller.reloads import ModuleWatch
from flamepy.runner.runner import Runner, RunnerService

P = ParamSpec("P")
T = TypeVar("T")

# The first release's clients name this function in their sessions.
executor = _executor_calls.call


class Executor(futures.Executor):
    """Runs each call as a task. A call's exception is raised as itself, if it can be rebuilt.

    Args:
        max_workers: a fixed number of processes. By default there are as many as the cluster has room for.
        initializer: is called with `initargs` in each process, before its first call.

    The other arguments are those of `Runner` and `Runner.service`.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        *,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        name: str | None = None,
        dependencies: Sequence[str] | None = None,
        resreq: ResourceRequirement | None = None,
        retries: int = 0,
        timeout: float | None = None,
        priority: int = 0,
        isolation: Isolation = "none",
        network: bool = False,
        env: Mapping[str, str] | None = None,
        api_key: str | None = None,
    ) -> None:
        if max_workers is not None and max_workers <= 0:
            raise ValueError("max_workers must be greater than 0")
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        self._max_workers = max_workers
        self._runner = Runner(
            name or short_name("executor"),
            dependencies=dependencies,
            isolation=isolation,
            network=network,
            env=env,
            api_key=api_key,
        )
        try:
            self._new_service = functools.partial(
                self._runner.service,
                _executor_calls.Worker(initializer, tuple(initargs)),
                autoscale=max_workers is None,
                warmup=max_workers or 0,
                resreq=resreq or self._resources_for(max_workers),
                retries=retries,
                timeout=timeout,
                priority=priority,
            )
            self._modules = ModuleWatch()
            self._service = self._new_service()
        except BaseException:
            self._runner.close()
            raise
        self._unfinished: set[ValueFuture] = set()
        # The code of the functions that have been searched for random generators.
        self._searched: set[object] = set()
        self._breakages: list[futures.BrokenExecutor] = []
        self._is_shut_down = False
        self._lock = threading.RLock()
        self._finishing = threading.RLock()
        self._pid = os.getpid()
        # Like the standard executors, it finishes its calls before the interpreter exits.
        atexit.register(self.shutdown)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # In a terminal, Ctrl-C reaches the standard pool's processes too.
        if kind and issubclass(kind, KeyboardInterrupt):
            self._stop_all()
        self.shutdown()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> futures.Future[T]:
        mapped = fn if isinstance(fn, _Mapped) else None
        generators: list[object] = []
        with self._lock:
            if self._breakages:
                raise type(self._breakages[0])(*self._breakages[0].args)
            if self._is_shut_down:
                raise RuntimeError("cannot schedule new futures after shutdown")
            if self._modules.has_changed():
                self._replace_processes()
            submitter = self._service._submitter
            future = ValueFuture(submitter.shared, mapped.futures if mapped else None, self._breakages)
            submitter.submit(future, None, (mapped.pickled if mapped else fn, *args), kwargs, generators)
            self._unfinished.add(future)
        if mapped:
            mapped.futures.add(future)
            future.add_done_callback(mapped.futures.discard)
        elif generators:
            self._search_for_generators(fn)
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
        if chunksize < 1:
            raise ValueError("chunksize must be >= 1.")
        options: dict[str, Any] = {} if buffersize is None else {"buffersize": buffersize}
        return super().map(_Mapped(self._pickle_function(fn)), *iterables, timeout=timeout, **options)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._is_shut_down = True
        if cancel_futures:
            cancel_unstarted(self._unfinished.copy())
        if wait:
            self._finish()
        else:
            threading.Thread(target=self._finish, name="flame-shutdown").start()

    def _finish(self) -> None:
        atexit.unregister(self.shutdown)
        # A forked child inherits the exit handler, but not the session.
        if self._pid != os.getpid():
            return
        # A shutdown that waits must not return while an earlier one is still removing the application.
        with self._finishing:
            if self._runner._started_by is not None:
                self._close()

    def _close(self) -> None:
        futures.wait(self._unfinished.copy())
        # A Runner that joined an application closes none of its services.
        if not self._runner._app_registered:
            for service in list(self._runner._services):
                service.close()
        self._runner.close()

    def _stop_all(self) -> None:
        # Last first, so that stopping one call does not start the next.
        for future in sorted(self._unfinished.copy(), key=lambda it: -it._ticket):
            future.stop()

    def _resources_for(self, max_workers: int | None) -> ResourceRequirement | None:
        """More processes than a cluster has CPUs can run at once only if they ask for none."""
        if max_workers is None:
            return None
        with self._runner._identity.acting(), attempting("list nodes"):
            client = ConnectionInstance.instance()._client
            if client.can_grow():
                return None
            cpus = sum(node["spec"]["capacity"]["cpu"] for node in client.nodes() if node["state"] == "Ready")
        return ResourceRequirement() if 0 < cpus < max_workers else None

    def _replace_processes(self) -> None:
        """The old ones finish the calls that they were given."""
        modules = ModuleWatch()
        old = self._service
        new = self._new_service()
        self._modules = modules
        self._service = new
        earlier = self._unfinished.copy()
        if not earlier:
            old.close()
            return
        # Together, the two would be more processes than were asked for.
        must_wait = self._max_workers is not None
        if must_wait:
            new._session.suspend()
        arguments = earlier, old, new if must_wait else None
        threading.Thread(target=_retire, args=arguments, name="flame-retire").start()

    def _pickle_function(self, function: Callable[..., Any]) -> bytes:
        generators: list[object] = []
        data = b"".join(pickled(function, Pickler, lambda: {"fn": function}, generators))
        if self._max_workers != 1:
            warn_of_generators(generators, {"fn": function})
        return data

    def _search_for_generators(self, function: Callable[..., Any]) -> None:
        """One among the arguments, or in the object of a method, is that call's own."""
        plain = getattr(function, "__func__", getattr(function, "func", function))
        # A decorator's wrapper, such as an `lru_cache`, or an object with `__call__`.
        if not hasattr(plain, "__code__") and callable(plain):
            plain = getattr(plain, "__wrapped__", type(plain).__call__)
        code = getattr(plain, "__code__", None)
        if code and code not in self._searched:
            self._searched.add(code)
            self._pickle_function(plain)


class _Mapped:
    """The function of one `map`, pickled once for all its items, and their unfinished futures."""

    def __init__(self, data: bytes) -> None:
        self.pickled = data
        self.futures: set[ValueFuture] = set()

    def __call__(self, *args: Any) -> Any:
        return _executor_calls.call(self.pickled, *args)


def _retire(calls: set[ValueFuture], old: RunnerService, suspended: RunnerService | None) -> None:
    futures.wait(calls)
    old.close()
    if suspended in old._runner._services:
        suspended._session.resume()
