"""Cancelling, time limits, retries, priority and leases."""

import asyncio
import os
import signal
import subprocess
import time

import flamepy
import pytest
from flamepy import FlameError, ResourceRequirement
from harness import eventually, is_alive


def reason_of(future):
    with pytest.raises(FlameError) as caught:
        future.get()
    return caught.value.reason


def test_cancel_interrupts_a_task_and_keeps_its_process(runner, gate, tmp_path):
    def work(waits):
        try:
            return gate.wait() if waits else os.getpid()
        finally:
            (tmp_path / f"cleaned-{waits}").touch()

    service = runner.service(work, autoscale=False)
    running, queued = service(True), service(True)
    dependant = service(running)
    pid = gate.arrived()
    assert queued.cancel() and running.cancel() and running.done()
    assert [reason_of(future) for future in (running, queued, dependant)] == ["CANCELLED"] * 3
    after = service(False)
    assert after.get() == pid
    assert (tmp_path / "cleaned-True").exists()
    assert not after.cancel()


def test_timeout_interrupts_blocking_and_async_work(runner):
    async def nap(seconds):
        await asyncio.sleep(seconds)

    for function in (time.sleep, nap):
        service = runner.service(function, autoscale=False, timeout=1)
        assert reason_of(service(600)) == "TIMED_OUT"
        assert service(0).get() is None


def test_work_that_ignores_its_interrupt_is_killed(runner, gate):
    def stubborn(waits):
        signal.signal(signal.SIGURG, signal.SIG_IGN)
        return gate.wait() if waits else os.getpid()

    cancelled = runner.service(stubborn, autoscale=False)
    future, pid = cancelled(True), gate.arrived()
    future.cancel()
    timed = runner.service(stubborn, autoscale=False, timeout=1)
    timed_pid = timed(False).get()
    assert reason_of(timed(True)) == "TIMED_OUT"
    eventually(lambda: not is_alive(pid) and not is_alive(timed_pid))
    assert cancelled(False).get() != pid


def test_cancelling_a_call_that_waits_for_its_input_lets_later_calls_go(runner, gate):
    blocker, service = runner.service(gate.wait)(), runner.service([])
    waiting, later = service.append(blocker), service.copy()
    assert waiting.cancel()
    assert later.get() == []
    assert not blocker.done()


def test_retries_cover_exceptions_and_crashes(runner, tmp_path):
    def flaky(name):
        with open(tmp_path / name, "a") as attempts:
            attempts.write("x")
            attempt = attempts.tell()
        if attempt == 1:
            os._exit(1)
        if attempt == 2:
            raise OSError("not yet")
        return attempt

    assert runner.service(flaky, retries=2)("enough").get() == 3
    with pytest.raises(FlameError, match="not yet"):
        runner.service(flaky, retries=1)("too few").get()


def test_a_higher_priority_goes_first(runner, gate):
    whole_node = ResourceRequirement(cpu=2)
    holder = runner.service(gate.wait, resreq=whole_node, priority=9)
    holder()
    gate.arrived()
    low, high = (runner.service(time.time, resreq=whole_node, priority=priority) for priority in (1, 5))
    late, early = low(), high()
    eventually(lambda: flamepy.get_session(high._session.id).pending)
    holder.close()
    started = early.get()
    high.close()
    assert started < late.get()


def test_an_idle_timeout_makes_a_lease(runner):
    service = runner.service(os.getpid, idle_timeout=2)
    (pid,) = set(runner.get(service() for _ in range(5)))
    eventually(lambda: not is_alive(pid))
    assert reason_of(service()) == "SESSION_CLOSED"
    with pytest.raises(ValueError, match="cannot autoscale"):
        runner.service(os.getpid, autoscale=True, idle_timeout=1)


def test_what_a_task_started_ends_with_its_instance_and_no_other(runner):
    def start_daemon():
        script = "setsid sleep 600 >/dev/null & echo $!"
        return int(subprocess.check_output(script, shell=True))

    closed, kept = runner.service(start_daemon), runner.service(start_daemon)
    first, second = runner.get([closed(), kept()])
    closed.close()
    eventually(lambda: not is_alive(first))
    assert is_alive(second)


def test_closing_the_runner_stops_running_calls(runner, gate):
    running = runner.service(gate.wait)()
    dependant = runner.service(repr)(running)
    pid = gate.arrived()
    runner.close()
    assert [reason_of(running), reason_of(dependant)] == ["CANCELLED"] * 2
    eventually(lambda: not is_alive(pid))
