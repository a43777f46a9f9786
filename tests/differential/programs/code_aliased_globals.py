"""Globals that are one object in the script are one object in a task, as is a sentinel default."""

from backends import pool

UNSET = object()
history = []
log = history
config = {"history": history}
record = history.append


class Trainer:
    events = history


def step(event, limit=UNSET):
    record(event)
    return list(log), config["history"] is history, Trainer.events is history, limit is UNSET


with pool(1) as workers:
    print([workers.submit(step, event).result() for event in "ab"], history)
