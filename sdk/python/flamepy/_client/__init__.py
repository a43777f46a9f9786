"""The caller's side of the engine: the link to the manager, lanes of tasks, and their futures."""
