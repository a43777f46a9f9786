"""The instance's side of the engine: the loop that runs tasks, and the template that forks instances."""


class TaskInterrupted(BaseException):
    """Raised in a task that was cancelled or has timed out. `except Exception` does not swallow it."""
