"""The Stdio shim's two modes, where they differ."""

import json

import pytest
from harness import eventually, is_alive
from shims.support import failure, program, shell


def test_an_ordinary_filter_is_a_service(start):
    session = start({"shim": "Stdio", "command": "sort", "arguments": ["-n"]})
    assert session.invoke(b"10\n9\n") == b"9\n10\n"
    assert session.invoke(b"") == b""


def test_a_program_need_not_read_its_input(start):
    assert start(shell("echo ignored")).invoke(bytes(1 << 20)) == b"ignored\n"


def test_a_program_may_write_before_it_has_read_everything(start):
    data = bytes(range(1, 256)).replace(b"\n", b"") * 10_000
    assert start(shell("cat")).invoke(data) == data
    assert start(shell("cat", mode="lines")).invoke(data) == data


def test_a_child_left_in_the_background_does_not_hold_the_task(start):
    session = start(shell("sleep 600 & echo $!"))
    child = int(session.run(b"").result(timeout=60))
    session.close()
    eventually(lambda: not is_alive(child))


def test_a_failure_quotes_only_the_end_of_stderr(start):
    error = failure(start(shell("seq 100000 >&2; exit 1")), b"")
    assert error.reason == "TASK_FAILED"
    assert "99999\n100000" in error.message and len(error.message) < 10_000


def test_retries_run_the_program_again(start, tmp_path):
    session = start(shell(f"mkdir '{tmp_path}/tried' && exit 1; cat"), retries=1)
    assert session.invoke(b"second time") == b"second time"


@pytest.mark.parametrize("kind", ["task", "lines"])
def test_the_program_is_told_its_session(start, kind):
    session = start({**program(kind), "environments": {"MINE": "yes"}}, common_data=b"shared")
    first, second = (json.loads(session.invoke(b"environment")) for _ in range(2))
    assert (first["FLAME_SESSION_ID"], first["MINE"]) == (session.id, "yes")
    task_ids = [first.get("FLAME_TASK_ID"), second.get("FLAME_TASK_ID")]
    assert task_ids == (["1", "2"] if kind == "task" else [None, None])
    assert session.invoke(f"read {first['FLAME_COMMON_DATA_FILE']}".encode()) == b"shared"
    assert "FLAME_COMMON_DATA_FILE" not in json.loads(start(program(kind)).invoke(b"environment"))


def test_a_line_break_inside_an_input_fails_it_and_spares_the_process(start):
    session = start(program("lines"))
    pid = session.invoke(b"pid")
    assert "line" in failure(session, b"echo one\necho two").message
    assert session.invoke(b"pid\n") == pid


def test_stdin_is_closed_when_the_instance_leaves(start, wait_for_log):
    session = start(program("lines"))
    pid = int(session.invoke(b"pid"))
    session.close()
    wait_for_log(session, "stdin was closed")
    eventually(lambda: not is_alive(pid))


def test_a_program_that_ends_without_answering_fails_the_task(start):
    assert "status 0" in failure(start(shell("read line", mode="lines")), b"question").message


def test_a_second_line_is_not_taken_for_the_next_answer(start):
    session = start(shell('while read line; do printf "$line\\r\\n"; done', mode="lines"))
    assert "more than one line" in failure(session, b"one\\\\ntwo").message
    assert session.invoke(b"three") == b"three"
