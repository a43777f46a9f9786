"""What a template's child does, from the fork until it is an instance."""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import socket
import sys
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

from flamepy._instance.template.orphans import mark_descendants
from flamepy._instance.variables import replace_variables

_MADV_POPULATE_READ = 22
# Little is used of a larger library, and reading it all from disk could keep a session waiting.
_LARGEST_MAPPED = 8 << 20


def run_and_exit(main: Callable[[], object]) -> NoReturn:
    """Leaves through the interpreter, which joins threads, runs exit handlers and closes files."""
    try:
        main()
    except Exception as error:
        # The template's own code is further up the stack, and must not take this for its own.
        sys.excepthook(type(error), error, error.__traceback__)
        raise SystemExit(1) from None
    finally:
        # A frozen object is never collected, and so would keep whatever it refers to from being closed.
        gc.unfreeze()
    raise SystemExit(0)


def rehearse(module: ModuleType) -> None:
    """Takes the page faults that would otherwise slow the instance's start."""
    _map_libraries()
    # For the pages that reading a request writes to.
    replace_variables(json.loads(json.dumps(dict(os.environ))))
    if hasattr(module, "rehearse"):
        module.rehearse()


def become_instance(module: ModuleType, template: socket.socket) -> None:
    """Waits for the template to pass on a worker's request, and then runs the module."""
    _leave_template()
    with template:
        _, outputs, _, _ = socket.recv_fds(template, 1, 2)
        # The template has ended without needing this spare.
        if not outputs:
            return
        request = json.loads(read_request(template))
    _apply_request(request, *outputs)
    module.main()


def read_request(sender: socket.socket) -> bytes:
    line = b""
    while not line.endswith(b"\n"):
        # Orders may follow the request, and must stay in the socket.
        waiting = sender.recv(1 << 16, socket.MSG_PEEK)
        if not waiting:
            raise ValueError("the worker gave up")
        before, newline, _ = waiting.partition(b"\n")
        line += sender.recv(len(before) + len(newline))
    return line


def _map_libraries() -> None:
    """A forked child has to fault in every page of code again. They stay shared, so this takes no memory."""
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps.readlines():
            span, access, *_, name = line.split()
            if access.startswith(b"r-") and name.startswith(b"/"):
                start, end = (int(address, 16) for address in span.split(b"-"))
                # Before Linux 5.14 this fails, and the pages come as they are used.
                if end - start <= _LARGEST_MAPPED:
                    madvise(start, end - start, _MADV_POPULATE_READ)


def _leave_template() -> None:
    """The part of becoming an instance that is the same for any session."""
    os.setpgid(0, 0)
    mark_descendants()
    # Undo what the template learned that a fresh interpreter would find out anew. `random` reseeds itself.
    importlib.invalidate_caches()
    if tempfile := sys.modules.get("tempfile"):
        tempfile.tempdir = None  # type: ignore[attr-defined]
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()


def _apply_request(request: dict[str, Any], stdout: int, stderr: int) -> None:
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    os.close(stdout)
    os.close(stderr)
    os.chdir(request["directory"])
    replace_variables(request["environment"])
    if not getattr(sys.flags, "safe_path", False):
        sys.path.insert(0, os.getcwd())
    if "TZ" in os.environ:
        time.tzset()
