"""Following a task's stream, across as many connections as it takes."""

import json
import time

from flamepy.lease._errors import UnreachableError, checked
from flamepy.lease._replies import Task
from flamepy.lease._requests import route

# For how long a task's stream is tried again after it breaks, as it does when the manager restarts.
RECONNECT_SECONDS = 30.0
RECONNECT_PAUSE = 0.2


class TaskFollower:
    """What has been seen of one task. It does no I/O, so it serves both clients."""

    def __init__(self, task_id: str) -> None:
        self.route = route("tasks", task_id, "stream")
        self._task_id = task_id
        self._last: Task | None = None
        self._give_up_at: float | None = None

    def read(self, line: bytes) -> Task | None:
        """The task, or None if the line only repeats the last. It raises if the task has failed."""
        self._give_up_at = None
        task = Task(json.loads(line))
        if task == self._last:
            return None
        self._last = task
        return checked(task)

    def check_finished(self) -> None:
        """For when the stream has closed."""
        if not self._last or not self._last.is_finished:
            raise UnreachableError(f"the stream of {self._task_id} closed early")

    def may_reconnect(self) -> bool:
        """For when the stream has broken. The time runs from the first break since the last line."""
        if self._give_up_at is None:
            self._give_up_at = time.monotonic() + RECONNECT_SECONDS
        return time.monotonic() <= self._give_up_at
