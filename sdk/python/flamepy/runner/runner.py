"""The Runner and its services."""

from __future__ import annotations

import atexit
import contextlib
import operator
import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from flamepy._log import log
from flamepy._notices import tell
from flamepy.core._conversions import confinement
from flamepy.core.cache import ObjectRef
from flamepy.core.client import _identity_for
from flamepy.core.types import (
    FlameError,
    FlameErrorCode,
    Isolation,
    ResourceRequirement,
)
from flamepy.runner._caller.application import Application, is_instance, logging_errors
from flamepy.runner._caller.call_future import SharedByCalls
from flamepy.runner._caller.calls import Submitter
from flamepy.runner._caller.copied_state import warn_of_callable_state
from flamepy.runner._caller.echo import Echo
from flamepy.runner._caller.mapping import Map
from flamepy.runner._caller.results import ObjectFuture, ObjectFutureIterator
from flamepy.runner._caller.sessions import label_of, open_service_session
from flamepy.runner._caller.state_news import StateNews
from flamepy.runner._caller.unread import UnreadFailures
from flamepy.runner._shared import environment
from flamepy.runner._shared.store import Store
from flamepy.runner.types import RunnerContext

__all__ = ["ObjectFuture", "ObjectFutureIterator", "Runner", "RunnerService"]

ObjectFuture.__module__ = __name__
ObjectFutureIterator.__module__ = __name__

# Seconds that closing waits for instances to exit: a worker's grace period, or less if calls were stopped.
_EXIT_PATIENCE = 6.0
_STOPPED_EXIT_PATIENCE = 1.0


class Runner:
    """Makes the caller's code an application on the cluster, for as long as the Runner is open.

    If an application of this name exists, it is used as it is, and left in place afterwards.

    Args:
        name: the application's name.
        fail_if_exists: raise, rather than use an existing application.
        dependencies: requirements to install for the tasks, beside those of the project.
        python_version: the tasks' Python, such as "3.12". The default is the caller's.
        isolation: "sandbox" or "microvm" confines the tasks. The caller still unpickles their results.
        network: lets isolated tasks make outbound connections.
        env: variables for the tasks, on any cluster. They are kept as secrets.
        api_key: whose work this is. The default is FLAME_API_KEY, as it is now.
    """

    def __init__(
        self,
        name: str,
        fail_if_exists: bool = False,
        dependencies: Sequence[str] | None = None,
        python_version: str | None = None,
        *,
        isolation: Isolation = "none",
        network: bool = False,
        env: Mapping[str, str] | None = None,
        api_key: str | None = None,
    ) -> None:
        if isinstance(dependencies, str):
            raise TypeError(f"dependencies must be a list of requirements, such as [{dependencies!r}]")
        self._name = name
        self._options = fail_if_exists, list(dependencies or ()), python_version
        self._application = Application(name, **confinement(isolation, network), env=environment.checked(env))
        self._identity = _identity_for(api_key)
        self._services: set[RunnerService] = set()
        self._started_by: int | None = None
        self._start()

    def __enter__(self) -> Runner:
        if self._started_by is None:
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def service(
        self,
        execution_object: Any,
        autoscale: bool | None = None,
        warmup: int = 0,
        resreq: ResourceRequirement | None = None,
        *,
        retries: int = 0,
        timeout: float | None = None,
        priority: int = 0,
        concurrency: int = 1,
        idle_timeout: float | None = None,
    ) -> RunnerService:
        """Puts a function, a class or an instance on the cluster. Only an instance keeps state.

        Args:
            autoscale: add processes while calls wait. The default, except for an instance.
            warmup: processes to start at once; without `autoscale`, their fixed number.
            resreq: what each process reserves. Without it, a process holds a CPU only while it works.
            retries: further attempts for a call that raises, crashes or times out.
            timeout: seconds that one attempt may run before it is stopped.
            priority: services with a higher number get CPUs first.
            concurrency: calls at once in one process, for `async def` code.
            idle_timeout: makes it a lease: one process, never replaced, gone after this many idle seconds.
        """
        return RunnerService(
            self,
            execution_object,
            autoscale,
            warmup,
            resreq,
            retries=retries,
            timeout=timeout,
            priority=priority,
            concurrency=concurrency,
            idle_timeout=idle_timeout,
        )

    def get(self, futures: Iterable[ObjectFuture]) -> list[Any]:
        """The values, in the order given."""
        return [future.get() for future in list(futures)]

    def ref(self, futures: Iterable[ObjectFuture]) -> list[ObjectRef]:
        return [future.ref() for future in list(futures)]

    def wait(self, futures: Iterable[ObjectFuture]) -> None:
        """Raises the first failure, in the order given."""
        for future in list(futures):
            future.wait()

    def select(self, futures: Iterable[ObjectFuture]) -> ObjectFutureIterator:
        """The futures, in the order in which they end."""
        return ObjectFutureIterator(futures)

    def put_object(self, obj: Any) -> ObjectRef:
        """Stores a value until the Runner closes. A task that is passed the reference gets the value."""
        return self._store("shared").put(obj)

    def close(self) -> None:
        """If this Runner registered the application: stops its calls, and removes it and its objects."""
        # A forked child that exits unwinds through its parent's `with` blocks.
        if self._started_by != os.getpid():
            return
        self._started_by = None
        if self._app_registered:
            atexit.unregister(self.close)
            cancelled = _close_all(list(self._services), f"the Runner {self._name}")
            with self._identity.acting():
                try:
                    self._application.wait_for_exits(_STOPPED_EXIT_PATIENCE if cancelled else _EXIT_PATIENCE)
                finally:
                    self._application.remove()

    @property
    def _app_registered(self) -> bool:
        return self._application.is_ours

    def _store(self, session_id: str) -> Store:
        return Store(f"{self._name}/{session_id}", self._identity)

    def _start(self) -> None:
        with self._identity.acting():
            self._application.start(*self._options)
        self._started_by = os.getpid()
        if self._app_registered:
            atexit.register(self.close)


class RunnerService:
    """One session. Call it, or for a class or an instance its methods, to get an `ObjectFuture`."""

    def __init__(
        self,
        app: Runner | str,
        execution_object: Any,
        autoscale: bool | None = None,
        warmup: int = 0,
        resreq: ResourceRequirement | None = None,
        **options: Any,
    ) -> None:
        """`app` is a Runner or an application's name, and `options` are those of `Runner.service`."""
        if isinstance(app, str):
            app = Runner(app)
        is_lease = options.get("idle_timeout") is not None
        if is_lease and not autoscale:
            autoscale = False
        context = RunnerContext(execution_object, None, autoscale, warmup)
        if is_lease and context.autoscale:
            raise ValueError("a service with an idle_timeout has one process, so it cannot autoscale")
        self._runner = app
        self._label = label_of(execution_object)
        self._is_function = callable(execution_object) and not isinstance(execution_object, type)
        warn_of_callable_state(execution_object, has_one_process=context.max_instances == 1)
        if app._started_by is None:
            raise FlameError(FlameErrorCode.INVALID_STATE, f"the Runner {app._name} is closed")
        with app._identity.acting():
            self._session, is_new = open_service_session(
                app._application, app._identity, context, resreq, options
            )
        self._echo = Echo(self._label, self._session.id)
        lane = self._session._lane
        # An instance that echoed its own session would print each of its lines for ever.
        if is_new or not is_instance():
            lane.on_log = self._echo.hear
        news = StateNews(self._label, self._session, context.max_instances)
        shared = SharedByCalls(app._store(self._session.id), UnreadFailures(self._label), news)
        self._submitter = Submitter(lane, shared, context.max_instances == 1)
        self._maps: weakref.WeakSet[Map] = weakref.WeakSet()
        app._services.add(self)
        if not self._is_function:
            self._add_methods(execution_object)
            self._remote_names = {name for name in dir(execution_object) if not name.startswith("_")}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_remote_names", ()):
            tell(f"setting {name} on the service does not change its {self._label}; call a method that does")
        super().__setattr__(name, value)

    def __call__(self, /, *args: Any, **kwargs: Any) -> ObjectFuture:
        if not self._is_function:
            raise self._not_callable()
        return self._submitter.call(None, args, kwargs)

    def map(self, iterable: Iterable[Any], *, progress: bool = True) -> Iterator[Any]:
        """The function's value for each item, in order. Items are taken only as there is room for them."""
        if not self._is_function:
            raise self._not_callable()
        mapping = Map(self._submitter)
        self._maps.add(mapping)
        results = mapping.results(iterable)
        if not (progress and sys.stderr and sys.stderr.isatty()):
            return results
        from flamepy.runner._caller.progress import with_progress

        return with_progress(results, self._label, operator.length_hint(iterable), sys.stderr)

    def close(self) -> None:
        """Ends the session, and stops its unfinished calls."""
        if self in self._runner._services:
            _close_all([self], f"the service of {self._label}")

    def __repr__(self) -> str:
        return f"<RunnerService {self._label} in session {self._session.id}>"

    def __reduce__(self) -> Any:
        raise TypeError(
            "a RunnerService cannot be pickled: in a task, make a Runner of the same name and a new service"
        )

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., ObjectFuture]: ...

    def _count_unfinished(self) -> tuple[int, int]:
        """The calls that the cluster has, and those that still wait here for their inputs."""
        mapped = sum(mapping.count_unfinished() for mapping in list(self._maps))
        return self._submitter.lane.count_unfinished() + mapped, self._submitter.count_pending()

    def _close(self, unfinished: int) -> int:
        """Gives how many of those calls were cancelled, since some may end in the meantime."""
        self._runner._services.discard(self)
        for mapping in list(self._maps):
            mapping.is_closed = True
        cancelled = 0
        with logging_errors(f"close session {self._session.id}"):
            self._session.close(force=True)
            if unfinished:
                counts = self._session.connection._client.session(self._session.id)["counts"]
                cancelled = min(unfinished, counts["cancelled"])
        self._echo.close()
        return cancelled

    def _add_methods(self, target: Any) -> None:
        for name in dir(target):
            with contextlib.suppress(Exception):
                if name.startswith("_") or not callable(getattr(target, name)):
                    continue
                if name == "close":
                    log.warning(
                        "flame: %s.close cannot be called, since close() ends the service", self._label
                    )
                else:
                    setattr(self, name, _proxy(self._submitter, name))

    def _not_callable(self) -> TypeError:
        return TypeError(f"the service of {self._label} is not callable; call one of its methods")


def _close_all(services: list[RunnerService], what: str) -> int:
    """Says how many unfinished calls that cancelled, and returns the number."""
    # Counted first, since closing one service fails the calls that wait for its results.
    counts = [service._count_unfinished() for service in services]
    cancelled = 0
    for service, (sent, pending) in zip(services, counts, strict=True):
        cancelled += service._close(sent)
        cancelled += pending
    if cancelled:
        tell(f"closing {what} cancelled {cancelled} unfinished call{'' if cancelled == 1 else 's'}")
    return cancelled


def _proxy(submitter: Submitter, method: str) -> Callable[..., ObjectFuture]:
    def call(*args: Any, **kwargs: Any) -> ObjectFuture:
        return submitter.call(method, args, kwargs)

    call.__name__ = method
    call.__qualname__ = method
    return call
