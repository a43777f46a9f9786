"""The task's half of a Runner: an instance loads the service's object, calls it and keeps its state."""
