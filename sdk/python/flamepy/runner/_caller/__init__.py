"""The caller's half of a Runner: it registers the application, submits calls and reads their results."""
