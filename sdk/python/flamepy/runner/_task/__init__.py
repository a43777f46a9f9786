"""The task's half of a Runner: in an instance, it loads the service's object, calls it and keeps its state."""
