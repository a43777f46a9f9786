"""Any function, class or object on the cluster. See docs/runner.md."""

from typing import TYPE_CHECKING

from flamepy._lazy import lazy_attributes

if TYPE_CHECKING:
    from flamepy.runner import e2e as e2e
    from flamepy.runner import storage as storage
    from flamepy.runner.helper import ErrorType, RunnerError, get_data
    from flamepy.runner.runner import ObjectFuture, ObjectFutureIterator, Runner, RunnerService
    from flamepy.runner.runpy import FlameRunpyService
    from flamepy.runner.types import RunnerContext, RunnerRequest, SessionContext
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        ["e2e", "executor", "helper", "runner", "runpy", "storage", "types"],
        {
            "flamepy.runner.helper": ["ErrorType", "RunnerError", "get_data"],
            "flamepy.runner.runner": ["ObjectFuture", "ObjectFutureIterator", "Runner", "RunnerService"],
            "flamepy.runner.runpy": ["FlameRunpyService"],
            "flamepy.runner.types": ["RunnerContext", "RunnerRequest", "SessionContext"],
        },
    )

__all__ = [
    "ErrorType",
    "FlameRunpyService",
    "ObjectFuture",
    "ObjectFutureIterator",
    "Runner",
    "RunnerContext",
    "RunnerError",
    "RunnerRequest",
    "RunnerService",
    "SessionContext",
    "get_data",
]
