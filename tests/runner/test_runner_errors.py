"""What a caller catches and is told when calls fail, are left unread or are cancelled."""

import asyncio
import errno
import json
import pickle
import re
import sys
import urllib.error

import flamepy
import numpy as np
import pydantic
import pytest
from flamepy import FlameError, FlameErrorCode
from flamepy.runner import Runner
from harness import eventually


def call(function):
    return function()


def throw(error):
    raise error


def test_every_way_of_reading_raises_the_task_s_type(runner):
    parse, echo = runner.service(json.loads), runner.service(lambda value: value)

    def produce():
        yield json.loads("{")

    async def wait():
        await parse("{")

    def nested():
        return Runner("tests").service(json.loads)("{").get()

    for read in (
        lambda: parse("{").get(),
        lambda: runner.wait([parse("{")]),
        lambda: list(parse.map(["{"])),
        lambda: echo(parse("{")).get(),
        lambda: list(runner.service(produce)().stream()),
        lambda: asyncio.run(wait()),
        lambda: runner.service(nested)().get(),
    ):
        with pytest.raises(json.JSONDecodeError) as caught:
            read()
        error = pickle.loads(pickle.dumps(caught.value))
        assert isinstance(error, FlameError) and isinstance(error, json.JSONDecodeError)
        assert (error.pos, error.reason) == (1, "TASK_FAILED")
        assert "JSONDecodeError: " in str(error)


def test_the_exception_s_attributes_arrive_and_flame_s_own_win(runner):
    run = runner.service(call)
    with pytest.raises(FileNotFoundError) as missing:
        run(lambda: open("/no/such/file").close()).get()
    assert (missing.value.errno, missing.value.filename) == (errno.ENOENT, "/no/such/file")
    with pytest.raises(urllib.error.HTTPError) as refused:
        run(lambda: throw(urllib.error.HTTPError("http://127.0.0.1", 429, "slow down", {}, None))).get()
    error = refused.value
    assert (error.code, error.reason) == (FlameErrorCode.INTERNAL, "TASK_FAILED")
    assert (error.remote_error.code, error.remote_error.reason) == (429, "slow down")


def test_a_type_that_cannot_be_had_gives_its_nearest_base(runner):
    def raise_from_a_module_of_its_own():
        module = sys.modules["only_there"] = type(sys)("only_there")
        exec("class Gone(LookupError): pass", vars(module))
        raise module.Gone("gone")

    run = runner.service(call)
    with pytest.raises(LookupError, match=r"only_there\.Gone: gone"):
        run(raise_from_a_module_of_its_own).get()
    with pytest.raises(ValueError) as caught:
        run(lambda: pydantic.TypeAdapter(int).validate_python("x")).get()
    assert caught.value.remote_error.errors()[0]["type"] == "int_parsing"


def test_a_task_s_timeout_error_is_not_taken_for_the_caller_s(runner):
    with pytest.raises(TimeoutError, match="the server is slow") as caught:
        runner.service(throw)(TimeoutError("the server is slow")).get(timeout=60)
    assert isinstance(caught.value, FlameError)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda: sys.exit(3), r"called sys\.exit\(3\)"),
        (lambda: next(iter([])), "raised StopIteration"),
        (lambda: breakpoint(), "no terminal for the debugger"),
        (lambda: __import__("pdb").set_trace() or abs(1), "no terminal for the debugger"),
    ],
)
def test_what_says_nothing_by_itself_is_put_into_words(runner, function, words):
    with pytest.raises(FlameError, match=words):
        list(runner.service(call).map([function]))


def test_the_core_api_has_built_in_types_and_unpickles_nothing(runner):
    class Custom(KeyError):
        pass

    session = runner.service(lambda: throw(Custom("x")))._session
    with pytest.raises(KeyError) as caught:
        session.invoke(pickle.dumps(flamepy.runner.RunnerRequest()))
    assert not isinstance(caught.value, Custom) and caught.value.remote_error is None


def test_only_failures_that_nobody_reads_are_reported(local):
    done = local.run("""
        import flamepy, sys
        def fail(text):
            raise ValueError(text)
        with flamepy.runner.Runner("unread") as runner:
            service = runner.service(fail)
            kept, read_late, chained = service("kept"), service("read late"), service(service("input"))
            list(runner.select([kept, read_late, chained, service("dropped")]))
            flood = runner.service(lambda: fail("one of many"))
            list(runner.select([flood() for _ in range(100)]))
        try:
            read_late.get()
        except ValueError:
            pass
        with flamepy.Executor() as pool:
            pool.submit(fail, "ignored")
            pool.submit(fail, "looked at").exception()
    """)
    reported = re.findall(r"nobody read its result: ValueError: (.*?)(?: \(code: 3\))?$", done.stderr, re.M)
    expected = ["kept", "dropped", "an input of this call failed: input", "ignored", *["one of many"] * 3]
    assert sorted(reported) == sorted(expected)
    assert "97 more calls to <lambda> failed" in done.stderr
    assert "raise ValueError(text)" in done.stderr


def test_closing_says_how_many_calls_it_cancelled(runner, gate, capsys):
    runner.service(abs)(1).wait()
    waiting = runner.service(lambda seconds: seconds and gate.wait(), autoscale=False)
    results = waiting.map([0, 1, 1])
    next(results)
    first, _, withdrawn = waiting(1), waiting(1), waiting(1)
    withdrawn.cancel()
    runner.service(repr)(first)
    runner.close()
    assert capsys.readouterr().err == "flame: closing the Runner tests cancelled 5 unfinished calls\n"


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ([0, np.zeros(50_000), "last"], None),
        ([0, np.ones(50_000), "last"], "its item 1 differs"),
        ([9, np.zeros(50_000), "last"], "its item 0 differs"),
        ([0], "it gave 1 items, though 2 were already read"),
    ],
    ids=["the same", "another large item", "another small item", "fewer"],
)
def test_a_retried_generator_must_repeat_what_was_read(runner, gate, tmp_path, second, expected):
    def produce():
        if (tmp_path / "tried").exists():
            yield from second
            return
        (tmp_path / "tried").touch()
        yield from (0, np.zeros(50_000))
        gate.wait()
        raise ConnectionError

    stream = runner.service(produce, retries=1)().stream()
    assert next(stream) == 0
    next(stream).fill(5)
    gate.open()
    if expected is None:
        assert list(stream) == ["last"]
    else:
        with pytest.raises(FlameError, match=expected):
            next(stream)


def test_a_progress_bar_shows_while_its_task_runs(runner, gate, capsys):
    def train():
        sys.stderr.write("".join(f"\r{percent}% done" for percent in range(41)))
        gate.wait()
        sys.stderr.write("\r100% done\n")

    shown = []

    def states():
        shown.extend(re.findall(r"^\[train \w+\] (.*)$", capsys.readouterr().err, re.M))
        return shown

    future = runner.service(train)()
    assert eventually(states) == ["40% done"]
    gate.open()
    future.wait()
    eventually(lambda: states() == ["40% done", "100% done"])
