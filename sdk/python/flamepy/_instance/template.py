"""The process that instances are forked from: `python -m flamepy._template MODULE`.

It imports MODULE, and never runs a session's code. Each child calls `MODULE.main()`, and one is forked
ahead of need. MODULE may have three hooks: `preload()`, for before the first fork; `preload_when_idle()`,
for the first pause after it; and `rehearse()`, with which a waiting child copies the pages that it will
write to. The template is also its children's keeper; crates/worker/src/process describes both protocols.
"""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import resource
import selectors
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NoReturn

PR_SET_CHILD_SUBREAPER = 36
MADV_POPULATE_READ = 22
# Linux ignores this limit, and every descendant inherits it. So it can say which instance a process is from.
RLIMIT_LOCKS = 10
FIRST_MARK = 1 << 40
# Seconds with nothing to do before the next child is forked, so that it slows no instance's start.
QUIET_BEFORE_SPARE = 0.03
# Little is used of a larger library, and reading it all from disk could keep a session waiting.
LARGEST_MAPPED = 8 << 20


def _adopt_orphans() -> None:
    """Makes this process the parent of its orphaned descendants, so that none can slip away."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _mark_descendants() -> None:
    """Orphans go to the template, which reaps them, and must know whose they are.

    An instance that adopted its own could not reap them: it cannot tell them from the children whose
    status its task will ask for.
    """
    try:
        resource.setrlimit(RLIMIT_LOCKS, (FIRST_MARK + os.getpid(), resource.getrlimit(RLIMIT_LOCKS)[1]))
    except (OSError, ValueError):
        # The administrator has set a lower hard limit. Zombies are better than daemons that slip away.
        _adopt_orphans()


def _instance_of(pid: int) -> int | None:
    with contextlib.suppress(OSError, ValueError), open(f"/proc/{pid}/limits", "rb") as limits:
        for line in limits:
            if line.startswith(b"Max file locks"):
                return int(line.split()[3]) - FIRST_MARK
    return None


def _children() -> Iterator[int]:
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat", "rb", buffering=0) as stat:
                parent = int(stat.read(512).rpartition(b")")[2].split()[1])
        except (OSError, IndexError):
            continue
        if parent == os.getpid():
            yield int(name)


def _strays(instances: set[int]) -> list[int]:
    """The children that are neither one of these instances nor an orphan of one."""
    return [pid for pid in _children() if pid not in instances and _instance_of(pid) not in instances]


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
                if end - start <= LARGEST_MAPPED:
                    madvise(start, end - start, MADV_POPULATE_READ)


def _load_for_sharing(load: Callable[[], object]) -> None:
    """Objects that the collector never visits stay in pages shared with every instance."""
    gc.disable()
    load()
    gc.freeze()
    gc.enable()


def _leave_template() -> None:
    """The part of becoming an instance that is the same for any session."""
    os.setpgid(0, 0)
    _mark_descendants()
    # Undo what the template learned that a fresh interpreter would find out anew. `random` reseeds itself.
    importlib.invalidate_caches()
    if tempfile := sys.modules.get("tempfile"):
        tempfile.tempdir = None  # type: ignore[attr-defined]
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()


def _set_environment(wanted: dict[str, str]) -> None:
    """Most variables are already right."""
    had = dict(os.environ)
    for name in had.keys() - wanted.keys():
        del os.environ[name]
    os.environ.update(wanted.items() - had.items())


def _become_instance(request: dict[str, Any], stdout: int, stderr: int) -> None:
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    os.close(stdout)
    os.close(stderr)
    os.chdir(request["directory"])
    _set_environment(request["environment"])
    if not getattr(sys.flags, "safe_path", False):
        sys.path.insert(0, os.getcwd())
    if "TZ" in os.environ:
        importlib.import_module("time").tzset()


def _run(main: Callable[[], object]) -> NoReturn:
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


def _read_request(keeper: socket.socket) -> bytes:
    line = b""
    while not line.endswith(b"\n"):
        # Orders may follow the request, and must stay in the socket.
        waiting = keeper.recv(1 << 16, socket.MSG_PEEK)
        if not waiting:
            raise ValueError("the worker gave up")
        line += keeper.recv(waiting.find(b"\n") + 1 or len(waiting))
    return line


class Template:
    def __init__(self, worker: socket.socket, module: ModuleType) -> None:
        self._worker = worker
        self._module = module
        self._keepers: dict[int, socket.socket] = {}
        # A child forked ahead of need, and the socket on which it waits to be told what to become.
        self._spare: tuple[int, socket.socket] | None = None
        self._wants_spare = False
        self._preload_rest: Callable[[], object] | None = getattr(module, "preload_when_idle", None)
        self._signalled, self._signal_pipe = socket.socketpair()
        self._selector = selectors.DefaultSelector()

    def serve(self) -> None:
        self._signal_pipe.setblocking(False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._signal_pipe.fileno(), warn_on_full_buffer=False)
        self._selector.register(self._worker, selectors.EVENT_READ)
        self._selector.register(self._signalled, selectors.EVENT_READ)
        while True:
            ready = self._selector.select(QUIET_BEFORE_SPARE if self._wants_spare else None)
            if not ready and self._preload_rest:
                _load_for_sharing(self._preload_rest)
                self._preload_rest = None
            if not ready and self._wants_spare:
                self._wants_spare = False
                with contextlib.suppress(OSError):
                    self._spare = self._fork(rehearse=True)
            for key, _ in ready:
                if key.fileobj is self._signalled:
                    self._signalled.recv(4096)
                    self._reap()
                elif key.fileobj is not self._worker:
                    self._obey(key.data)
                elif not self._take_request():
                    return

    def _take_request(self) -> bool:
        """Says whether the worker is still there."""
        message, descriptors, _, _ = socket.recv_fds(self._worker, 1, 3)
        if len(descriptors) == 3:
            keeper = socket.socket(fileno=descriptors.pop(0))
            try:
                self._start(keeper, descriptors)
            except (OSError, ValueError) as error:
                self._answer(keeper, f"error {error}")
        for descriptor in descriptors:
            os.close(descriptor)
        return bool(message)

    def _start(self, keeper: socket.socket, outputs: list[int]) -> None:
        request = _read_request(keeper)
        pid, child = self._spare or self._fork(rehearse=False, sockets=[keeper], descriptors=outputs)
        self._spare, self._wants_spare = None, True
        with child:
            socket.send_fds(child, [b"\0"], outputs)
            child.sendall(request)
        self._keepers[pid] = keeper
        self._selector.register(keeper, selectors.EVENT_READ, pid)

    def _fork(
        self, rehearse: bool, sockets: Sequence[socket.socket] = (), descriptors: Sequence[int] = ()
    ) -> tuple[int, socket.socket]:
        """The child closes `sockets` and `descriptors`, along with all that is the template's own."""
        ours, theirs = socket.socketpair()

        def instance() -> object:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            self._selector.close()
            own = (ours, self._worker, self._signalled, self._signal_pipe)
            for inherited in (*own, *sockets, *self._keepers.values()):
                inherited.close()
            for descriptor in descriptors:
                os.close(descriptor)
            if rehearse:
                _map_libraries()
                # For the pages that reading a request writes to.
                _set_environment(json.loads(json.dumps(dict(os.environ))))
                getattr(self._module, "rehearse", lambda: None)()
            _leave_template()
            with theirs:
                _, outputs, _, _ = socket.recv_fds(theirs, 1, 2)
                if not outputs:
                    return None
                request = json.loads(_read_request(theirs))
            _become_instance(request, *outputs)
            return self._module.main()

        with theirs:
            if (pid := os.fork()) == 0:
                _run(instance)
        return pid, ours

    def _obey(self, pid: int) -> None:
        if (keeper := self._keepers.get(pid)) is None:
            return
        try:
            order = keeper.recv(1)
        except OSError:
            order = b""
        with contextlib.suppress(ProcessLookupError):
            if order == b"I":
                os.kill(pid, signal.SIGURG)
            elif order == b"T":
                os.killpg(pid, signal.SIGTERM)
            else:
                self._selector.unregister(keeper)
                os.kill(pid, signal.SIGKILL)

    def _reap(self) -> None:
        ended: list[tuple[socket.socket, int]] = []
        with contextlib.suppress(ChildProcessError):
            while (child := os.waitpid(-1, os.WNOHANG))[0]:
                if keeper := self._keepers.pop(child[0], None):
                    ended.append((keeper, os.waitstatus_to_exitcode(child[1])))
                elif self._spare and self._spare[0] == child[0]:
                    self._spare[1].close()
                    self._spare = None
        ours = {*self._keepers, *(self._spare or ())[:1]}
        while ended and (strays := _strays(ours)):
            try:
                for pid in strays:
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, 0)
            except PermissionError:
                break
        for keeper, code in ended:
            with contextlib.suppress(KeyError):
                self._selector.unregister(keeper)
            self._answer(keeper, f"exit {code}" if code >= 0 else f"signal {-code}")

    @staticmethod
    def _answer(keeper: socket.socket, line: str) -> None:
        with keeper, contextlib.suppress(OSError):
            keeper.sendall(line.replace("\n", " ").encode() + b"\n")


def main() -> None:
    worker = socket.socket(fileno=os.dup(1))
    os.dup2(2, 1)
    if not getattr(sys.flags, "safe_path", False):
        del sys.path[0]
    _adopt_orphans()
    _load_for_sharing(lambda: getattr(importlib.import_module(sys.argv[1]), "preload", lambda: None)())
    module = sys.modules[sys.argv[1]]
    if threading.active_count() > 1:
        print(f"flame: a thread started before {module.__name__} forked, and is lost", file=sys.stderr)
    sys.argv = [module.__file__ or module.__name__]
    Template(worker, module).serve()
