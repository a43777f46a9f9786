"""Functions, classes, arguments, results and failures."""

import asyncio
import dataclasses
import functools
import itertools
import os
import pickle
import signal
import threading
import time
import traceback
import weakref
from concurrent.futures import Future, ThreadPoolExecutor

import flamepy
import numpy as np
import pandas as pd
import pytest
from flamepy import FlameError, FlameErrorCode, ObjectRef
from flamepy.runner import ObjectFuture, Runner, SessionContext
from harness import eventually


def identity(value):
    return value


def add(left, right):
    return left + right


def fail(message):
    raise KeyError(message)


@dataclasses.dataclass
class Point:
    x: int

    def __call__(self, y):
        return self.x + y


def test_every_kind_of_callable(runner):
    for function in (lambda y: y + 1, functools.partial(add, 1), Point(1), (1).__add__):
        assert runner.service(function)(2).get() == 3
    assert runner.service(sorted)([1, 2], reverse=True).get() == [2, 1]
    assert runner.service(dict).get("missing", 5).get() == 5


def test_values_survive_the_round_trip(runner):
    echo = runner.service(identity)
    values = [
        None,
        True,
        2**80,
        1.5,
        "é" * 300,
        b"",
        b"\xff",
        (None, (), None),
        {"a": [Point(3)]},
        "x" * 99_999,
    ]
    assert runner.get(echo(value) for value in values) == values
    assert runner.get(echo(value=value) for value in values) == values
    assert list(echo.map(values)) == values
    assert echo(lambda: 7).get()() == 7


def test_a_class_is_built_in_its_instance_and_called_by_method(runner, caplog):
    class Tool:
        def __init__(self):
            self.pid, self.lock = os.getpid(), threading.Lock()

        def map(self, self_name=None):
            return self.pid

        def close(self):
            raise AssertionError

        def _hidden(self):
            raise AssertionError

    tool = runner.service(Tool)
    assert tool.map().get() != os.getpid()
    assert not hasattr(tool, "_hidden")
    assert "Tool.close cannot be called" in caplog.text
    with pytest.raises(TypeError, match="is not callable"):
        tool()
    tool.close()
    with pytest.raises(FlameError, match="closed session"):
        tool.map()


def test_the_reference_of_an_inline_result_works_for_another_client(runner, cluster):
    future = runner.service(identity)({"a": 1})
    ref = future.ref()
    assert runner.ref([future]) == [ref]
    reader = f"from flamepy import *; print(get_object({ref!r}))"
    assert cluster.run("python", "-c", reader).stdout == "{'a': 1}\n"
    flamepy.update_object(ref, "newer")
    assert future.get() == "newer"


def test_only_top_level_references_are_replaced(runner):
    echo, ref = runner.service(identity), runner.put_object([1, 2])
    assert runner.get([echo(ref), echo(value=ref), echo(ref.encode()), echo([ref])]) == [[1, 2]] * 3 + [[ref]]
    assert runner.service(add)(ref, right=ref).get() == [1, 2, 1, 2]
    assert echo(runner.service(lambda: ref)()).get() == ref
    with pytest.raises(FlameError, match="Failed to resolve ObjectRef at kwarg:value"):
        echo(value=ObjectRef(ref.endpoint, "tests/shared/missing")).get()
    with pytest.raises(TypeError, match="not inside a container"):
        echo([echo(1)])


def test_a_task_cannot_change_the_next_task_s_argument(runner):
    grow, ref = runner.service(lambda items: items.append(0) or len(items), False), runner.put_object([])
    assert runner.get([grow(ref), grow(ref)]) == [1, 1]


def test_large_values_go_through_the_cache(runner):
    def double(array):
        array *= 2
        return array

    service = runner.service(double)
    result = service(service(np.ones(3_000_000)).get().copy()).get()
    assert (result == 4).all()
    tasks = list(service._session.list_tasks())
    assert max(len(task.input) + len(task.output) for task in tasks) < 1000

    def is_deleted():
        try:
            flamepy.get_object(ObjectRef.decode(tasks[0].input))
        except KeyError:
            return True

    eventually(is_deleted)
    echo, frame = runner.service(identity), pd.DataFrame({"a": range(50_000)})
    assert echo(echo(frame)).get().equals(frame)
    assert list(echo.map([b"x" * 17_000_000, [1] * 200_000])) == [b"x" * 17_000_000, [1] * 200_000]


@pytest.mark.parametrize("size", [10, 200_000])
def test_a_fetched_result_is_the_caller_s_own(runner, size):
    future = runner.service(lambda: set(range(size)))()
    future.get().clear()
    assert len(future.get()) == size
    dropped = weakref.ref(future.get())
    assert dropped() is None


def test_resources_of_another_type_are_refused_by_name(runner, stored):
    with pytest.raises(FlameError, match="resreq must be a ResourceRequirement"):
        runner.service(abs, resreq={"cpu": 1})
    assert stored("tests") == 0


def test_an_unfinished_future_as_an_argument_does_not_block(runner, gate):
    first = runner.service(lambda: gate.wait() or [1])()
    join, tail = runner.service(add), [2]
    second = join(first, right=tail)
    third = join(second, first)
    tail.append("too late")
    assert join(1, 2).get() == 3
    assert not (first.done() or second.done() or third.done())
    gate.open()
    assert third.get() == [1, 2, 1]


def test_a_failed_input_fails_a_long_chain_with_its_cause(runner, gate):
    last = root = runner.service(lambda: gate.wait() or fail("boom"))()
    echo = runner.service(identity)
    for _ in range(3000):
        last = echo(last)
    gate.open()
    for dependant in (last, echo(root)):
        with pytest.raises(FlameError) as caught:
            dependant.get()
        assert caught.value.message == "an input of this call failed: 'boom'"
        assert caught.value.remote_type == "KeyError"
        assert caught.value.__cause__.message == "'boom'"
    assert list(echo._session.list_tasks()) == []


def test_select_wait_and_a_timeout_that_only_stops_waiting(runner, gate):
    slow, failed = runner.service(gate.wait)(), runner.service(fail)("no")
    ending = iter(runner.select([slow, failed, slow]))
    assert next(ending) is failed
    with pytest.raises(TimeoutError):
        slow.get(timeout=0.01)
    gate.open()
    assert list(ending) == [slow]
    assert slow.get() is None
    with pytest.raises(FlameError, match="no"):
        runner.wait([slow, failed])


def test_a_future_can_be_made_by_hand(runner):
    ref = runner.put_object(5)
    for form in (ref, ref.encode()):
        future = ObjectFuture(inner := Future())
        dependant = runner.service(identity)(future)
        inner.set_result(form)
        assert (future.get(), future.ref(), dependant.get()) == (5, ref, 5)


def test_a_remote_exception_shows_its_type_and_traceback(runner):
    class Awkward(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")
            self.lock = threading.Lock()

    def explode():
        raise Awkward(1, 2)

    with pytest.raises(FlameError) as caught:
        runner.service(explode)().get()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.message) == (FlameErrorCode.INTERNAL, "1 and 2")
    assert str(error).endswith("Awkward: 1 and 2 (code: 3)")
    assert isinstance(error, Awkward)
    assert error.remote_type.endswith("Awkward")
    assert "raise Awkward(1, 2)" in "".join(traceback.format_exception(error))
    assert "flamepy" not in error.remote_traceback


def test_exits_crashes_and_unpicklable_results_fail_only_their_task(runner):
    run = runner.service(lambda function: function(), autoscale=False)
    for function, text in [
        (lambda: os.sys.exit(3), "3"),
        (threading.Lock, "cannot pickle"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "SIGKILL"),
    ]:
        failed, after = run(function), run(int)
        with pytest.raises(FlameError, match=text):
            failed.get()
        assert after.get() == 0


def test_a_service_that_cannot_start_says_why(runner):
    class Broken:
        def __init__(self):
            raise OSError("no model file")

        def predict(self):
            raise AssertionError

    with pytest.raises(FlameError, match="no model file"):
        runner.service(Broken).predict().get()


def test_map_is_ordered_and_makes_a_task_of_each_item(runner):
    square = runner.service(lambda x: x * x)
    assert list(square.map(range(30_000))) == [x * x for x in range(30_000)]
    assert flamepy.get_session(square._session.id).succeed == 30_000
    assert list(square.map([square(2), 3, runner.put_object(4)])) == [16, 9, 16]
    assert list(square.map([])) == []


def test_map_is_lazy_and_stops_its_tasks_when_abandoned(runner, gate):
    service, numbers = runner.service(lambda x: gate.wait() if x > 2 else x), itertools.count()
    results = service.map(numbers)
    assert next(numbers) == 0
    assert list(itertools.islice(results, 2)) == [1, 2]
    assert next(numbers) < 2000
    results.close()
    session = functools.partial(flamepy.get_session, service._session.id)
    eventually(lambda: (now := session()).pending + now.running == 0)


@pytest.mark.parametrize("item", [0, bytes(200_000)], ids=["small items", "large items"])
def test_an_abandoned_map_leaves_no_results_in_the_cache(runner, stored, item):
    service = runner.service(lambda _: bytes(200_000))
    before = stored("tests")
    results = service.map([item] * 3)
    next(results)
    eventually(lambda: (now := flamepy.get_session(service._session.id)).pending + now.running == 0)
    service(0).wait()
    results.close()
    eventually(lambda: stored("tests") == before + 1)


def test_a_refused_call_leaves_no_argument_in_the_cache(runner, stored):
    service = runner.service(len)
    runner.close()
    with pytest.raises(FlameError, match="closed"):
        service(bytes(200_000))
    assert stored("tests") == 0


def test_map_raises_at_the_item_that_failed(runner):
    results = runner.service(lambda x: 1 / x).map([1, 2, 0, 4])
    assert [next(results), next(results)] == [1, 0.5]
    with pytest.raises(FlameError, match="division by zero"):
        next(results)


def test_many_threads_share_a_service(runner):
    service = runner.service(add)
    with ThreadPoolExecutor(8) as threads:
        sums = threads.map(lambda n: service(service(n, 1), 1).get() + service(n, n).get(), range(300))
    assert list(sums) == [3 * n + 2 for n in range(300)]


def test_futures_can_be_awaited(runner):
    echo = runner.service(identity)

    async def main():
        with pytest.raises(FlameError, match="no"):
            await runner.service(fail)("no")
        return await asyncio.gather(echo(1), echo(b"x" * 200_000))

    assert asyncio.run(main()) == [1, b"x" * 200_000]


def test_async_tasks_overlap_up_to_the_concurrency(runner):
    class Meeting:
        def __init__(self):
            self.inside = self.most = 0
            self.is_full = asyncio.Event()

        async def attend(self):
            self.inside += 1
            self.most = max(self.most, self.inside)
            if self.inside == 4:
                self.is_full.set()
            await self.is_full.wait()
            self.inside -= 1
            return self.most

    meeting = runner.service(Meeting, autoscale=False, concurrency=4)
    assert runner.get(meeting.attend() for _ in range(12)) == [4] * 12


@pytest.mark.parametrize("is_async", [False, True])
def test_a_generator_streams_while_it_runs(runner, gate, is_async):
    def produce():
        items = [1]
        yield items
        items.append(2)
        yield b"x" * 200_000
        gate.wait()
        yield items

    async def produce_async():
        for item in produce():
            yield item

    future = runner.service(produce_async if is_async else produce)()
    stream, expected = future.stream(), [[1], b"x" * 200_000, [1, 2]]
    assert [next(stream), next(stream)] == expected[:2]
    assert not future.done()
    gate.open()
    assert list(stream) == expected[2:]
    assert future.get() == list(future.stream()) == flamepy.get_object(future.ref()) == expected


def test_a_stream_fills_in_missed_yields_from_the_result(runner, gate):
    def produce():
        yield from range(4)
        gate.wait()

    future = runner.service(produce)()
    eventually(lambda: len(future._future._yields or ()) == 4)
    del future._future._yields[1]
    stream = future.stream()
    assert next(stream) == 0
    gate.open()
    assert list(stream) == [1, 2, 3]


def test_a_stream_ends_with_its_task_s_failure(runner):
    def produce():
        yield 1
        fail("half-way")

    stream = runner.service(produce)().stream()
    assert next(stream) == 1
    with pytest.raises(FlameError, match="half-way"):
        next(stream)


def test_nesting_six_deep_on_two_cpus(runner):
    def fibonacci(n):
        if n < 2:
            return n
        with Runner("tests") as inner:
            again = inner.service(fibonacci)
            return sum(inner.get([again(n - 1), again(n - 2)]))

    fibonacci._session_context = SessionContext(flamepy.util.short_name("fibonacci"))
    service = runner.service(fibonacci)
    assert service(6).get() == 8
    assert flamepy.get_session(fibonacci._session_context.session_id).succeed == 25


def test_five_idle_services_leave_two_cpus_free(runner):
    services = [runner.service(os.getpid, autoscale=False) for _ in range(5)]
    pids = runner.get(service() for service in services)
    assert len(set(pids)) == 5
    assert runner.service(time.time)().get() > 0
    assert runner.get(service() for service in services) == pids
