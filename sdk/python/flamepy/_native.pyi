"""The Rust SDK (crates/python). Private: it may change in any release.

Every wait releases the GIL and runs signal handlers, so Ctrl-C interrupts it. An object made before
a fork raises NativeError("INVALID_STATE") in the child, and dropping it there does nothing.
Dicts mirror the structs in crates/core/src/model; times are Unix milliseconds.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Literal, TypeAlias, final

from typing_extensions import Buffer

_Dict: TypeAlias = dict[str, Any]
# The output of a task that succeeded, or (code, message, details) for one that did not.
_Outcome: TypeAlias = bytes | tuple[str, str, bytes | None] | None

MAX_PAYLOAD: int

class NativeError(Exception):
    """Its `args` are (code, message), with a code from crates/core/src/model/error.rs."""

def client_config() -> _Dict:
    """`ClientConfig` of crates/config, read anew, with the environment applied."""

def local_api_key() -> str | None:
    """The key of the cluster whose state is in FLAME_HOME."""

def descriptors() -> bytes:
    """The serialised FileDescriptorSet of package flame.v1."""

def list_project(
    root: str | PathLike[str], is_excluded: Callable[[str], object]
) -> tuple[list[tuple[str, Literal["file", "directory", "link"]]], str | None]:
    """What to pack, by relative path, and a line that says what the ignore files left out, if anything.

    A symlink that leaves the project is listed as what it points to. `is_excluded` takes a relative path.
    """

def process_settings() -> _Dict:
    """This thread's umask, CPU affinity, niceness, limits and signals."""

def adopt_process_settings(settings: _Dict) -> list[str]:
    """Returns a sentence for each setting that the kernel refused."""

def surroundings_tokens() -> dict[str, str]:
    """Those settings and this process's variables, as the tokens of a session of `flmexec`."""

@final
class Settings:
    """flame.yaml and the environment as they are now. Unlike the classes below, it works after a fork."""

    def __new__(cls, api_key: str | None) -> Settings: ...
    @property
    def cache_endpoint(self) -> str | None: ...

@final
class Client:
    """It reconnects by itself. With no endpoint, it uses the configured one, else the local cluster."""

    def __new__(
        cls,
        settings: Settings,
        endpoint: str | None,
        executable: str | None,
        python: str | None,
        ca_file: str | None = None,
    ) -> Client: ...
    def endpoint(self) -> str: ...
    def is_local(self) -> bool:
        """Whether this is the administrator, on the local cluster, found with no endpoint configured."""

    def can_grow(self) -> bool:
        """Whether the cluster has a provisioner, which adds workers when there is work for them."""

    def cache_endpoint(self) -> str | None:
        """The configured one, else the cluster's."""

    def register_application(self, name: str, spec: _Dict, owned: bool) -> None:
        """An owned application is removed, with its sessions, soon after this client is gone.

        Until then it reads as `abandoned`, and a new registration replaces it.
        """

    def unregister_application(self, name: str) -> None: ...
    def application(self, name: str) -> _Dict: ...
    def applications(self) -> list[_Dict]: ...
    def nodes(self) -> list[_Dict]: ...
    def instances(self) -> list[_Dict]: ...
    def create_session(self, id: str, spec: _Dict, common_data: bytes | None) -> _Dict:
        """Returns a `SessionInfo`, with `common_data` added."""

    def open_session(self, id: str, spec: _Dict | None, common_data: bytes | None) -> _Dict: ...
    def session(self, id: str) -> _Dict: ...
    def sessions(self) -> list[_Dict]: ...
    def close_session(self, id: str, force: bool) -> _Dict: ...
    def suspend_session(self, id: str) -> _Dict: ...
    def resume_session(self, id: str) -> _Dict: ...
    def keep_alive(self, id: str) -> None: ...
    def why_waiting(self, id: str) -> str | None: ...
    def create_task(self, session_id: str, input: bytes | None, affinity: Sequence[bytes] = ()) -> _Dict:
        """Returns id, state (a number), input, affinity, created, completed, outcome and events."""

    def task(self, session_id: str, id: int) -> _Dict: ...
    def cancel_task(self, session_id: str, id: int) -> None: ...
    def withdraw_tasks(self, session_id: str, ids: Sequence[int]) -> list[int]:
        """Cancels those of the tasks that have not started, and returns them."""

    def tasks(self, session_id: str) -> TaskStream: ...
    def watch_task(self, session_id: str, id: int) -> TaskStream: ...
    def lane(self, session_number: int, session_id: str, inbox: Inbox, tag: int, logs: bool) -> Lane:
        """Its events carry `tag`. With `logs`, they include what the session's instances print."""

    def flush(self, session_number: int | None = None, timeout: float | None = None) -> None:
        """Waits until what the lanes have taken so far is durable, or has failed."""

@final
class TaskStream:
    def next(self, timeout: float | None = None) -> _Dict | None:
        """None at the end. After a TimeoutError it can be called again."""

@final
class Lane:
    """An ordered line of tasks into one session. Tickets count its tasks from 0.

    Each ticket gets exactly one result in the inbox, even after the lane is dropped. Inside an
    instance, the CPU is lent out for as long as any lane has unfinished tasks.
    """

    def try_submit(self, input: bytes | None) -> int | None:
        """The ticket, or None if the lane is full. It never blocks or releases the GIL."""

    def submit_some(self, inputs: list[bytes]) -> int:
        """How many from the front were taken."""

    def try_submit_near(self, input: bytes | None, affinity: Sequence[bytes]) -> int | None:
        """Like `try_submit`, for a task that prefers an instance which holds these keys."""

    def wait_for_room(self) -> None: ...
    def task_of(self, ticket: int) -> int | None:
        """The task's id, from when the cluster has accepted it until its outcome arrives."""

    def cancel(self, ticket: int) -> None: ...

@final
class Inbox:
    """Events are (kind, tag, ticket, value), in the order they arrived.

    Kind 0: a list of outcomes, for consecutive tickets from this one.
    Kind 1: (index, bytes), which the task yielded. Some are missed while reconnecting or far
    behind, and a retry counts from 0 again.
    Kind 2: (instance id, is stderr, text), which an instance printed. It may end in mid-line.
    """

    def take(self, timeout: float | None = None) -> list[tuple[int, int, int, Any]]:
        """Everything that has arrived; empty after a timeout or a wake."""

    def intercept(self, tag: int, ticket: int, into: list[Any]) -> None:
        """Waits a few milliseconds for that outcome, and appends it if it comes. `take` never sees it."""

    def wake(self) -> None: ...

@final
class Instance:
    """A service's connection to its worker. One thread calls `next`, and any may answer."""

    def next(self) -> tuple[int, int, Any]:
        """(0, task, input), (1, 0, context) to enter, (2, task, None) to interrupt, (3, 0, None) to leave.

        A task counts as started once it is returned. With a session concurrency above 1, no more
        than that many are ever outstanding; otherwise, ask only when the last one is finished.
        """

    def try_next(self) -> tuple[int, int, Any] | None:
        """Like `next`, but it never blocks. After None, call `wait`."""

    def wait(self) -> None:
        """Reads from the worker. It does not block while `fileno()` is readable."""

    def fileno(self) -> int: ...
    def entered(self, error: str | None) -> None: ...
    def finish(self, task: int, output: bytes | None, error: str | None = None) -> None:
        """With an error, `output` reaches the client as the failure's details."""

    def partial(self, task: int, data: bytes) -> None: ...
    def advertise(self, publish: Sequence[bytes], retract: Sequence[bytes]) -> None:
        """Changes the affinity keys that this instance holds."""

    def left(self) -> None: ...
    def interrupted(self) -> int:
        """The task that the worker last asked to stop, or 0. SIGURG follows each request."""

@final
class Memory:
    """Read-only bytes, often a mapped file, valid while this object lives."""

    @property
    def address(self) -> int: ...
    @property
    def size(self) -> int: ...
    def private(self) -> PrivateMemory:
        """The same bytes, mapped copy-on-write."""

@final
class PrivateMemory:
    """Writable bytes whose changes nobody else sees, valid while this object lives."""

    @property
    def address(self) -> int: ...
    @property
    def size(self) -> int: ...

@final
class Cache:
    """References are (endpoint, key, version)."""

    def __new__(cls, settings: Settings) -> Cache: ...
    def put(self, endpoint: str, key: str, pieces: Sequence[Buffer], patch: bool) -> tuple[str, str, int]:
        """Stores the contiguous pieces, joined, without copying large ones first."""

    def put_table(self, endpoint: str, key: str, pieces: Sequence[Buffer]) -> tuple[str, str, int]:
        """The joined pieces are an Arrow IPC stream whose schema has the flame.cache keys."""

    def put_file(self, endpoint: str, key: str, path: str | PathLike[str]) -> tuple[str, str, int]: ...
    def get(
        self, endpoint: str, key: str, known_version: int
    ) -> list[tuple[int, bool, bool, bytes | Memory]]:
        """What a reader that has that version lacks, as (version, is patch, is table, data).

        A table's data is a whole Arrow IPC file. A mapped value starts at a multiple of 64.
        """

    def delete(self, endpoint: str, key: str) -> None: ...
