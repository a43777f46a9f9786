"""What an `Executor`'s instances run. Sessions and tasks name these in their pickles, so they stay here."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from flamepy._failures import PICKLED_ERROR, message_of
from flamepy._pickling import scripts
from flamepy._pickling.reader import loads
from flamepy._pickling.sharing import carriers_for
from flamepy._pickling.writer import dumps


class InitializerFailed(Exception):
    """Every call fails with this in a process whose initializer raised."""


class Worker:
    def __init__(self, initializer: Callable[..., object] | None, initargs: tuple[Any, ...]) -> None:
        # This labels what the instances print.
        self.__name__ = "executor"
        self.initializer = initializer
        self.initargs = initargs
        self._carriers = carriers_for(initializer) if initializer else []
        self._failure: BaseException | None = None

    def start(self) -> None:
        # A later copy of one of the initializer's globals would undo its work.
        for script in scripts.all_known():
            script.fix_variables()
        try:
            if self.initializer:
                self.initializer(*self.initargs)
        except (Exception, SystemExit) as error:
            self._failure = error

    def __call__(self, function: Callable[..., Any] | bytes, /, *args: Any, **kwargs: Any) -> Any:
        if cause := self._failure:
            message = f"the initializer raised {type(cause).__name__}: {message_of(cause)}"
            raise InitializerFailed(message) from cause
        return call(function, *args, **kwargs)


def call(function: Callable[..., Any] | bytes, /, *args: Any, **kwargs: Any) -> Any:
    """A pickled function is read anew each time, so that no call sees what another did to its object."""
    try:
        return (loads(function) if isinstance(function, bytes) else function)(*args, **kwargs)
    except Exception as error:
        with contextlib.suppress(Exception):
            setattr(error, PICKLED_ERROR, dumps(error))
        raise
