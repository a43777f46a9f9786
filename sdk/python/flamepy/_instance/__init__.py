"""The instance's side of the engine: the loop that runs tasks, and the template that forks instances."""
