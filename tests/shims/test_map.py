"""`flame map`."""

import codecs
import json
import os
import pty
import signal
import subprocess

import pytest
from harness import BIN, eventually, is_alive

BRACKETS = ["printf", "[%s]\\n"]


@pytest.fixture
def flame_map(shim_cluster, tmp_path):
    """Runs it on these bytes, and returns its exit status, stdout and stderr."""

    def run(data, *arguments, env=shim_cluster.env):
        command = [BIN / "flame", "map", *map(str, arguments)]
        done = subprocess.run(command, input=data, env=env, cwd=tmp_path, capture_output=True, timeout=120)
        return done.returncode, done.stdout, done.stderr.decode()

    return run


@pytest.fixture
def start_map(shim_cluster):
    started = []

    def start(*arguments, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [BIN / "flame", "map", *map(str, arguments)]
        started.append(subprocess.Popen(command, env=shim_cluster.env, bufsize=0, **{**pipes, **options}))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def numbers(count):
    return b"".join(b"%d\n" % number for number in range(count))


def open_sessions(cluster):
    return [session for session in cluster.listing("-s") if session["state"] != "Closed"]


def test_the_line_is_appended_and_nothing_is_left_behind(flame_map, shim_cluster):
    applications = shim_cluster.listing("-a")
    assert flame_map(numbers(500), "--", "echo") == (0, numbers(500), "")
    assert (open_sessions(shim_cluster), shim_cluster.listing("-a")) == ([], applications)


def test_braces_are_replaced_wherever_they_are(flame_map):
    expected = b"[a {}]\n[a {}.in=a {}.out]\n[last]\n"
    assert flame_map(b"a {}\n", "--", *BRACKETS, "{}", "{}.in={}.out", "last") == (0, expected, "")
    assert flame_map(b"echo\n", "--", "{}", "hi") == (0, b"hi\n", "")


def test_outputs_keep_the_order_of_the_lines(flame_map, tmp_path):
    script = 'if [ $1 = first ]; then until [ -e "$0" ]; do sleep 0.02; done; fi; touch "$0"; echo $1'
    assert flame_map(b"first\nsecond\n", "--", "sh", "-c", script, tmp_path / "go") == (
        0,
        b"first\nsecond\n",
        "",
    )


def test_output_is_passed_on_as_it_is_and_stdin_is_empty(flame_map):
    assert flame_map(b"a\nb\n", "--", "sh", "-c", "cat; printf '\\377\\0%s' $0") == (0, b"\xff\0a\xff\0b", "")


def test_no_shell_ever_reads_a_line_or_an_argument(flame_map, tmp_path):
    made = tmp_path / "made"
    lines = [f"; touch {made}", f"$(touch {made})", f"`touch {made}`", f"a | tee {made}", f"> {made}"]
    lines += ["$HOME ${HOME} ~", "*", "it's", '"open', "back\\slash\\", "two  words", "-n", "--", "#x", "%s"]
    data, expected = "\n".join(lines).encode(), "".join(f"[{line}]\n" for line in lines).encode()
    assert flame_map(data, "--", *BRACKETS) == (0, expected, "")
    assert flame_map(data, "--", *BRACKETS, "{}") == (0, expected, "")
    assert not made.exists()
    assert flame_map(b"x", "--", "echo", "$HOME", "${HOME}") == (0, b"$HOME ${HOME} x\n", "")


TEXT = "café\n日本 語\nlast\n"
SAVED = {
    "plain": TEXT.encode(),
    "no final newline": TEXT.rstrip().encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "blank lines": ("\n" + TEXT.replace("\n", "\n \t\n\r\n")).encode(),
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16 le": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(flame_map, tmp_path, form):
    expected = (0, "[café]\n[日本 語]\n[last]\n".encode(), "")
    (tmp_path / "my list.txt").write_bytes(SAVED[form])
    assert flame_map(b"unread\n", "--input", "my list.txt", "--", *BRACKETS) == expected
    assert flame_map(SAVED[form], "--", *BRACKETS) == expected


def test_no_lines_is_no_work(flame_map):
    assert flame_map(b"", "--", "false") == flame_map(b"\n\n", "--", "false") == (0, b"", "")


def test_failures_are_listed_by_line_and_the_rest_still_run(flame_map):
    script = "case $0 in bad) echo no good >&2; exit 3;; fatal) kill -9 $$;; esac; echo $0"
    status, output, errors = flame_map(b"one\n\nbad\ntwo\nfatal\nthree\n", "--", "sh", "-c", script)
    assert (status, output) == (1, b"one\ntwo\nthree\n")
    bad, fatal = errors.split("line 3 (bad): ")[1].split("line 5 (fatal): ")
    assert "status 3" in bad and "no good" in bad and "SIGKILL" in fatal


def test_a_long_line_is_shortened_in_the_list_of_failures(flame_map):
    status, _, errors = flame_map(b"x" * 100_000, "--", "false")
    assert status == 1 and "line 1 (xxx" in errors and len(errors) < 1000


@pytest.mark.parametrize(
    ("line", "why"),
    [(b"x" * 200_000, "is longer than"), (b"a\0b", "has a zero byte")],
    ids=["long", "binary"],
)
def test_a_line_that_cannot_be_an_argument_ends_the_run(flame_map, line, why):
    status, output, errors = flame_map(b"one\n" + line + b"\ntwo\n", "--", "echo")
    assert (status, output) == (1, b"one\n") and f"line 2 {why}" in errors


def test_spaces_and_bytes_that_are_not_utf_8_reach_the_command_unchanged(flame_map):
    assert flame_map(b" caf\xe9 \n", "--", "echo") == (0, b" caf\xe9 \n", "")


def test_stderr_is_passed_on(flame_map):
    assert flame_map(b"a\nb\n", "--", "sh", "-c", "echo $0 >&2") == (0, b"", "a\nb\n")


def test_a_missing_command_or_file_is_named(flame_map):
    for arguments in (["--", "no-such-thing"], ["--input", "no-such-thing", "--", "echo"]):
        status, output, errors = flame_map(b"x\n", *arguments)
        assert (status, output) == (1, b"") and "no-such-thing" in errors
    assert flame_map(b"x\n")[0] == 2


def test_retries(flame_map, tmp_path):
    script = 'mkdir "$0" 2>/dev/null && echo lost && exit 1; echo passed'
    assert flame_map(bytes(tmp_path / "tried"), "--retries", 1, "--", "sh", "-c", script) == (
        0,
        b"passed\n",
        "",
    )


def test_a_timeout(flame_map):
    status, output, errors = flame_map(b"600\n0\n", "--timeout", 2, "--", "sh", "-c", "sleep $0; echo $0")
    assert (status, output) == (1, b"0\n") and "line 1 (600): " in errors


def test_a_sandbox_hides_the_callers_files(flame_map, tmp_path):
    (tmp_path / "private").touch()
    command = ["sh", "-c", 'test -e "$0" && echo seen || echo hidden']
    assert flame_map(bytes(tmp_path / "private"), "--", *command) == (0, b"seen\n", "")
    assert flame_map(bytes(tmp_path / "private"), "--isolation", "sandbox", "--", *command) == (
        0,
        b"hidden\n",
        "",
    )


def test_output_comes_before_the_input_ends(start_map, shim_cluster):
    process = start_map("-r", "cpu=2,mem=3g", "--", "echo")
    process.stdin.write(b"early\n")
    assert process.stdout.readline() == b"early\n"
    assert [session["resreq"]["memory"] for session in open_sessions(shim_cluster)] == [3 << 30]
    assert process.communicate(b"late\n") == (b"late\n", b"") and process.returncode == 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_an_interrupt_stops_the_commands(start_map, shim_cluster, tmp_path, stop):
    process = start_map("--", "sh", "-c", 'echo $$ > "$0.partial"; mv "$0.partial" "$0"; exec sleep 600')
    process.stdin.write(bytes(tmp_path / "pid") + b"\n")
    eventually((tmp_path / "pid").exists)
    process.send_signal(stop)
    assert process.wait(60) != 0
    eventually(lambda: not is_alive(int((tmp_path / "pid").read_text())))
    assert open_sessions(shim_cluster) == []


def test_it_stops_quietly_when_its_reader_does(start_map, shim_cluster):
    process = start_map("--", "echo")
    process.stdin.write(b"read\n")
    assert process.stdout.readline() == b"read\n"
    process.stdout.close()
    process.stdin.write(numbers(5000))
    process.wait(60)
    assert (process.stderr.read(), open_sessions(shim_cluster)) == (b"", [])


def test_a_terminal_gets_a_progress_bar(start_map, shim_cluster, tmp_path, monkeypatch):
    monkeypatch.setitem(shim_cluster.env, "TERM", "xterm")
    (tmp_path / "lines").write_text(f"{tmp_path}\n{tmp_path}/go\n")
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as screen, open(terminal, "wb") as terminal:
        script = 'until [ -e "$0" ]; do sleep 0.02; done; echo done'
        process = start_map("--input", tmp_path / "lines", "--", "sh", "-c", script, stderr=terminal)
        shown = b""
        while b"1/2" not in shown:
            shown += screen.read(4096)
        (tmp_path / "go").touch()
        assert process.communicate()[0] == b"done\ndone\n"


def test_on_the_local_cluster_commands_run_where_the_caller_is(flame_map, local_env, tmp_path):
    # Started elsewhere, so that the cluster cannot have inherited the directory or the PATH.
    subprocess.run([BIN / "flmping", "-t", "1"], env=local_env, cwd="/", check=True, capture_output=True)
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools/show").write_text('#!/bin/sh\ncat "$1"\n')
    (tmp_path / "tools/show").chmod(0o755)
    (tmp_path / "data.json").write_text(json.dumps([1]))
    env = {**local_env, "PATH": f"{tmp_path}/tools{os.pathsep}{local_env['PATH']}"}
    for command in ("show", "tools/show"):
        assert flame_map(b"data.json\n", "--", command, env=env) == (0, b"[1]", "")
