"""The template's own loop: it forks an instance for each request, and supervises those that it has forked."""

import contextlib
import gc
import importlib
import os
import selectors
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

from flamepy._instance.template import child
from flamepy._instance.template.orphans import adopt_orphans, kill_strays

# Seconds with nothing to do before the next spare is forked, so that it slows no instance's start.
_QUIET_BEFORE_SPARE = 0.03
# A worker's orders for an instance. Any other, or the socket's end, kills it.
_INTERRUPT = b"I"
_TERMINATE = b"T"


class _Child(NamedTuple):
    pid: int
    # On this it waits to be told what to become.
    channel: socket.socket


class Template:
    def __init__(self, worker: socket.socket, module: ModuleType) -> None:
        self._worker = worker
        self._module = module
        # By an instance's pid: the socket on which the worker gives orders for it, and hears how it ended.
        self._controls: dict[int, socket.socket] = {}
        self._spare: _Child | None = None
        self._wants_spare = False
        self._preload_when_idle = getattr(module, "preload_when_idle", None)
        self._signal_reader, self._signal_writer = socket.socketpair()
        self._selector = selectors.DefaultSelector()

    def serve(self) -> None:
        """Returns when the worker is gone."""
        self._signal_writer.setblocking(False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._signal_writer.fileno(), warn_on_full_buffer=False)
        self._selector.register(self._worker, selectors.EVENT_READ)
        self._selector.register(self._signal_reader, selectors.EVENT_READ)
        while True:
            ready = self._selector.select(_QUIET_BEFORE_SPARE if self._wants_spare else None)
            if not ready:
                self._use_pause()
            for source, _ in ready:
                if source.fileobj is self._signal_reader:
                    self._signal_reader.recv(4096)
                    self._reap()
                elif source.fileobj is self._worker:
                    if not self._take_request():
                        return
                else:
                    self._take_order(source.data)

    def _use_pause(self) -> None:
        if self._preload_when_idle:
            with _loading_for_sharing():
                self._preload_when_idle()
            self._preload_when_idle = None
        if self._wants_spare:
            self._wants_spare = False
            with contextlib.suppress(OSError):
                self._spare = self._fork(is_spare=True)

    def _take_request(self) -> bool:
        """Says whether the worker is still there."""
        message, descriptors, _, _ = socket.recv_fds(self._worker, 1, 3)
        if len(descriptors) == 3:
            control = socket.socket(fileno=descriptors.pop(0))
            try:
                self._start(control, descriptors)
            except (OSError, ValueError) as error:
                _answer(control, f"error {error}")
        for descriptor in descriptors:
            os.close(descriptor)
        return bool(message)

    def _start(self, control: socket.socket, outputs: list[int]) -> None:
        request = child.read_request(control)
        pid, channel = self._spare or self._fork(is_spare=False, sockets=[control], descriptors=outputs)
        self._spare = None
        self._wants_spare = True
        with channel:
            socket.send_fds(channel, [b"\0"], outputs)
            channel.sendall(request)
        self._controls[pid] = control
        self._selector.register(control, selectors.EVENT_READ, pid)

    def _fork(
        self, is_spare: bool, sockets: Sequence[socket.socket] = (), descriptors: Sequence[int] = ()
    ) -> _Child:
        """The child closes `sockets` and `descriptors`, along with all that is the template's own."""
        ours, theirs = socket.socketpair()

        def in_child() -> None:
            self._close_inherited([ours, *sockets], descriptors)
            if is_spare:
                child.rehearse(self._module)
            child.become_instance(self._module, theirs)

        with theirs:
            pid = os.fork()
            if pid == 0:
                child.run_and_exit(in_child)
        return _Child(pid, ours)

    def _close_inherited(self, sockets: Sequence[socket.socket], descriptors: Sequence[int]) -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        self._selector.close()
        own = (self._worker, self._signal_reader, self._signal_writer, *self._controls.values())
        for inherited in (*own, *sockets):
            inherited.close()
        for descriptor in descriptors:
            os.close(descriptor)

    def _take_order(self, pid: int) -> None:
        control = self._controls.get(pid)
        # It was reaped earlier in this round.
        if control is None:
            return
        try:
            order = control.recv(1)
        except OSError:
            order = b""
        with contextlib.suppress(ProcessLookupError):
            if order == _INTERRUPT:
                os.kill(pid, signal.SIGURG)
            elif order == _TERMINATE:
                os.killpg(pid, signal.SIGTERM)
            else:
                self._selector.unregister(control)
                os.kill(pid, signal.SIGKILL)

    def _reap(self) -> None:
        ended: list[tuple[socket.socket, int]] = []
        for pid, status in _ended_children():
            if pid in self._controls:
                ended.append((self._controls.pop(pid), os.waitstatus_to_exitcode(status)))
            elif self._spare and self._spare.pid == pid:
                self._spare.channel.close()
                self._spare = None
        if not ended:
            return
        # The worker hears of an instance's end only once all that it started is gone.
        alive = set(self._controls)
        if self._spare:
            alive.add(self._spare.pid)
        kill_strays(alive)
        for control, code in ended:
            with contextlib.suppress(KeyError):
                self._selector.unregister(control)
            _answer(control, f"exit {code}" if code >= 0 else f"signal {-code}")


def _ended_children() -> Iterator[tuple[int, int]]:
    """Reaps them, and gives the pid and wait status of each."""
    while True:
        try:
            pid, status = os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            return
        if pid == 0:
            return
        yield pid, status


def _answer(control: socket.socket, line: str) -> None:
    with control, contextlib.suppress(OSError):
        control.sendall(line.replace("\n", " ").encode() + b"\n")


@contextlib.contextmanager
def _loading_for_sharing() -> Iterator[None]:
    """Objects that the collector never visits stay in pages shared with every instance."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


def main() -> None:
    worker = socket.socket(fileno=os.dup(1))
    os.dup2(2, 1)
    if not getattr(sys.flags, "safe_path", False):
        del sys.path[0]
    adopt_orphans()
    with _loading_for_sharing():
        module = importlib.import_module(sys.argv[1])
        if hasattr(module, "preload"):
            module.preload()
    if threading.active_count() > 1:
        print(f"flame: a thread started before {module.__name__} forked, and is lost", file=sys.stderr)
    sys.argv = [module.__file__ or module.__name__]
    Template(worker, module).serve()
