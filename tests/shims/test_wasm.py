"""The Wasm shim, with a real component. Only the first instance on a node has to compile it."""

import json
from pathlib import Path

import pytest
import wasm_component
from flamepy.util import short_name
from shims.support import failure
from wasmtime import wat2wasm


@pytest.fixture(scope="module")
def component():
    return {"shim": "Wasm", "command": str(wasm_component.build())}


def describe(session):
    return json.loads(session.invoke(b"describe"))


def test_enter_invoke_and_leave(start, component, wait_for_log):
    session = start({**component, "environments": {"MINE": "yes"}}, common_data=b"shared")
    futures = [session.run(b"%d" % number) for number in range(200)]
    assert [int(future.result()) for future in futures] == [number**2 for number in range(200)]
    data = bytes(range(256)) * 10_000
    assert [session.invoke(task) for task in (b"echo " + data, b"echo", b"nothing")] == [data, b"", None]

    error = failure(session, b"twelve")
    assert (error.reason, error.message) == ("TASK_FAILED", "expected an integer, got b'twelve'")
    expected = {"session": session.id, "common": "shared", "calls": 205, "environment": {"MINE": "yes"}}
    assert describe(session) == expected
    session.close()
    wait_for_log(session, f"entered {session.id}")
    wait_for_log(session, "left")


def test_a_refused_entry_fails_the_session(start, component):
    error = failure(start(component, common_data=b"refuse"), b"2")
    assert error.reason == "SETUP_FAILED" and "the model is missing" in error.message


def test_a_trap_quotes_stderr_and_the_next_task_starts_afresh(start, component):
    session = start(component, common_data=b"shared")
    assert session.invoke(b"2") == b"4"
    assert "last words" in failure(session, b"trap last words").message
    after = describe(session)
    assert (after["calls"], after["common"]) == (1, "shared")


@pytest.mark.parametrize("task", [b"spin", b"sleep"])
def test_cancelling_interrupts_it(start, component, wait_for_log, task):
    session = start(component)
    future = session.run(task)
    wait_for_log(session, "started")
    assert future.cancel()
    assert describe(session)["calls"] == 1


def test_a_timeout_interrupts_it(start, component):
    session = start(component, timeout=2)
    assert failure(session, b"spin").reason == "TIMED_OUT"
    assert session.invoke(b"3") == b"9"


def test_memory_is_limited(start, component):
    small, default = start({**component, "shim_options": {"memory": "64m"}}), start(component)
    assert "memory" in failure(small, b"allocate 80").message
    assert small.invoke(b"allocate 8") == b"8"
    assert default.invoke(b"allocate 80") == b"80"
    assert "memory" in failure(default, b"allocate 520").message

    error = failure(start({**component, "shim_options": {"memory": "1m"}}), b"2")
    assert error.reason == "SETUP_FAILED" and "memory" in error.message


def test_it_has_no_files_or_sockets(start, component, private):
    session = start(component)
    assert [session.invoke(task) for task in private] == [b"refused", b"refused"]


def test_a_package_runs_in_a_sandbox(shim_cluster, start, tmp_path):
    # Each sandbox compiles its component anew, so this one is small.
    (tmp_path / "echo.wasm").write_bytes(wat2wasm(Path(__file__).with_name("echo.wat").read_text()))
    name = short_name("boxed")
    shim_cluster.run(
        *("flmctl", "deploy", "--name", name, "--application", tmp_path),
        *("--shim", "wasm", "--command", "echo.wasm", "--isolation", "sandbox"),
    )
    assert start(name).invoke(b"hello") == b"hello"


def test_a_lease_does_not_outlive_a_trap(start, component):
    lease = start(component, idle_timeout=600)
    failure(lease, b"trap now")
    assert "lease" in failure(lease, b"2").message


@pytest.mark.parametrize(
    "contents",
    [None, b"#!/bin/sh\n", b"\0asm\1\0\0\0", b"\0asm\r\0\1\0"],
    ids=["missing", "script", "module", "empty"],
)
def test_a_file_that_is_not_a_service_is_named(start, tmp_path, contents):
    if contents:
        (tmp_path / "wrong.wasm").write_bytes(contents)
    error = failure(start({"shim": "Wasm", "command": str(tmp_path / "wrong.wasm")}), b"2")
    assert error.reason == "SETUP_FAILED" and "wrong.wasm" in error.message
