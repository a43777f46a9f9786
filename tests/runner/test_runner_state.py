"""Stateful services."""

import asyncio
import os
import pickle
import signal
import threading

import cloudpickle
import flamepy
import pytest
from flamepy import FlameError, ObjectRef
from flamepy.runner import RunnerRequest, get_data
from harness import eventually

small_and_large = pytest.mark.parametrize("ballast", [0, 200_000], ids=["small", "large"])


class Ledger:
    def __init__(self, ballast=0):
        self.entries, self.ballast = [], bytes(ballast)

    def add(self, entry, then=None):
        self.entries.append(entry)
        if then:
            then()
        return list(self.entries)

    async def add_later(self, entry):
        await asyncio.sleep(0.01)
        return self.add(entry)

    def keep_a_lock(self):
        self.lock = threading.Lock()

    def resize(self, ballast):
        self.ballast = bytes(ballast)

    def clone(self):
        return type(self)()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def cached_entries(service):
    ref = ObjectRef.decode(service._session.common_data())
    return pickle.loads(flamepy.get_object(ref)).execution_object.entries


def test_calls_keep_their_order_behind_one_that_waits_for_a_future(runner, gate):
    ledger, slow = runner.service(Ledger()), runner.service(lambda: gate.wait() or "slow")()
    calls = [ledger.add(entry) for entry in (0, slow, *range(2, 500))]
    assert calls[0].get() == [0]
    assert not calls[2].done()
    gate.open()
    assert calls[-1].get() == [0, "slow", *range(2, 500)]


@small_and_large
def test_a_failed_call_changes_nothing(runner, ballast):
    ledger = runner.service(Ledger(ballast))
    failed = [ledger.add("first", lambda: 1 / 0)]
    ledger.add(1)
    failed += [ledger.add("second", lambda: 1 / 0), ledger.keep_a_lock()]
    assert ledger.add(2).get() == [1, 2]
    for future, text in zip(failed, ["division", "division", "state cannot be saved"], strict=True):
        with pytest.raises(FlameError, match=text):
            future.get()


@small_and_large
def test_a_replacement_instance_goes_on_from_the_last_success(runner, ballast):
    ledger = runner.service(Ledger(ballast))
    ledger.add(1)
    ledger.add("raised", lambda: 1 / 0)
    crashed = ledger.add("crashed", die)
    ledger.add(2)
    ledger.add("crashed again", die)
    assert ledger.add(3).get() == [1, 2, 3]
    assert type(ledger.clone().get()) is Ledger
    with pytest.raises(FlameError, match="SIGKILL"):
        crashed.get()


def test_state_survives_crashes_as_it_grows_and_shrinks(runner):
    ledger = runner.service(Ledger())
    for entry, size in enumerate([200_000, 0, 200_000]):
        ledger.add(entry)
        ledger.resize(size)
        ledger.add("lost", die)
    assert ledger.add(3).get() == [0, 1, 2, 3]


@small_and_large
def test_a_cancelled_call_changes_nothing_even_if_it_returns(runner, gate, ballast):
    def swallow_the_interrupt():
        try:
            gate.wait()
        except BaseException:
            return

    ledger = runner.service(Ledger(ballast))
    cancelled = ledger.add("cancelled", swallow_the_interrupt)
    gate.arrived()
    cancelled.cancel()
    assert ledger.add(1).get() == [1]


def test_the_cache_s_copy_catches_up(runner):
    ledger = runner.service(Ledger())
    ledger.add(1).wait()
    eventually(lambda: cached_entries(ledger) == [1])


def test_a_hand_made_request_gets_a_reference_and_shares_the_state(runner):
    ledger = runner.service(Ledger())
    ledger.add(1)
    output = ledger._session.invoke(cloudpickle.dumps(RunnerRequest("add", (2,))))
    assert flamepy.get_object(ObjectRef.decode(output)) == cached_entries(ledger) == [1, 2]
    assert ledger.add(3).get() == [1, 2, 3]
    assert [get_data(task.output)["result"][-1] for task in ledger._session.list_tasks()] == [1, 2, 3]


def test_overlapping_calls_share_one_state(runner):
    ledger = runner.service(Ledger(), concurrency=8)
    runner.wait(ledger.add_later(entry) for entry in range(20))
    with pytest.raises(FlameError, match="SIGKILL"):
        ledger.add("lost", die).get()
    assert sorted(ledger.add(20).get()) == list(range(21))
