"""Stateful services."""

import asyncio
import functools
import os
import pickle
import re
import signal
import threading
import warnings

import cloudpickle
import flamepy
import numpy as np
import pytest
from flamepy import FlameError, ObjectRef
from flamepy.runner import RunnerRequest, get_data
from harness import eventually, is_alive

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


class Simulator:
    """Its pickle lacks the view and the handle."""

    def build(self):
        self.field = np.zeros(4)
        self.probe = self.field[:1]

    def step(self, size, then=None):
        self.field += size
        if then:
            then()
        return float(self.probe[0])


def test_a_failed_call_that_changed_nothing_keeps_the_live_object(runner, gate, capsys):
    simulator = runner.service(Simulator())
    simulator.build()
    with pytest.raises(ZeroDivisionError):
        simulator.step(0, lambda: 1 / 0).get()
    cancelled = simulator.step(0, gate.wait)
    gate.arrived()
    cancelled.cancel()
    assert simulator.step(1).get() == 1
    assert "restored" not in capsys.readouterr().err


@small_and_large
def test_the_caller_is_told_of_each_restore_once(runner, gate, capsys, ballast):
    def told():
        return re.findall("the state of Ledger was restored .* because (.*);", capsys.readouterr().err)

    ledger = runner.service(Ledger(ballast))
    ledger.add(1)
    with pytest.raises(ZeroDivisionError):
        ledger.add("raised", lambda: 1 / 0).get()
    assert told() == ["a call changed it and then failed, or was stopped"]
    assert (ledger.add(2).get(), told()) == ([1, 2], [])

    cancelled = ledger.add("cancelled", gate.wait)
    pid = gate.arrived()
    cancelled.cancel()
    assert (ledger.add(3).get(), len(told())) == ([1, 2, 3], 1)

    os.kill(pid, signal.SIGKILL)
    eventually(lambda: not is_alive(pid))
    assert (ledger.add(4).get(), told()) == ([1, 2, 3, 4], ["its process was lost or replaced"])


@pytest.mark.parametrize("autoscale", [False, True])
def test_the_caller_is_told_when_a_class_loses_its_state(runner, capsys, autoscale):
    class Tally(Ledger):
        def pid(self):
            return os.getpid()

    tally = runner.service(Tally, autoscale=autoscale)
    assert tally.add(1).get() == [1]
    os.kill(pid := tally.pid().get(), signal.SIGKILL)
    eventually(lambda: not is_alive(pid))
    assert "replaced" not in capsys.readouterr().err
    assert tally.add(2).get() == [2]
    assert capsys.readouterr().err.count("a process of Tally was replaced, and its state is lost") == 1


def test_a_class_that_only_grows_has_lost_nothing(runner, gate, capsys):
    tally = runner.service(Ledger)
    held = tally.add(1, gate.wait)
    gate.arrived()
    assert tally.add(2).get() == [2]
    gate.open()
    assert held.get() == [1]
    assert "replaced" not in capsys.readouterr().err


def test_large_state_takes_a_bounded_part_of_the_cache_and_goes_with_its_service(runner, stored):
    ledger = runner.service(Ledger(4 << 20))
    for entry in range(30):
        ledger.add(entry).wait()
    with pytest.raises(FlameError, match="SIGKILL"):
        ledger.add("lost", die).get()
    for entry in range(30, 60):
        entries = ledger.add(entry).get()
    assert entries == list(range(60))
    assert stored("tests") <= 9
    ledger.close()
    eventually(lambda: stored("tests") == 1)


def test_an_object_that_is_served_as_a_function_warns_if_it_has_state(runner):
    class Counter(Ledger):
        __call__ = Ledger.add

    class Stateless:
        def __call__(self):
            return 1

    for target, text in [(Counter(), "has __call__"), (Ledger().add, "behind the method add")]:
        with pytest.warns(RuntimeWarning, match=text) as caught:
            assert runner.service(target)(1).get() == [1]
        assert caught[0].filename == __file__

    class History(list):
        __call__ = list.append

    with pytest.warns(RuntimeWarning, match="has __call__"):
        runner.service(History())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for target in (Stateless(), functools.partial(abs, -1), np.vectorize(abs), Counter):
            runner.service(target)
