"""Packages, and instances that fail to start. The cluster gives up after two failures."""

import functools
import http.server
import io
import re
import tarfile
import threading
import zipfile

import flamepy
import pytest
from flamepy import FlameError
from flamepy.core.cache import upload_object
from harness import eventually, is_alive

# A build backend with no requirements, so that installing needs no network.
PYTHON_PROJECT = {
    "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
    "in_source.py": "",
    "backend.py": r"""
import zipfile

def build_wheel(directory, config_settings=None, metadata_directory=None):
    name = "built-1-py3-none-any.whl"
    with zipfile.ZipFile(f"{directory}/{name}", "w") as wheel:
        wheel.writestr("built.py", "WORD = 'installed'")
        wheel.writestr("built-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: built\nVersion: 1\n")
        wheel.writestr("built-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("built-1.dist-info/RECORD", "")
    return name
""",
}


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in files.items():
                entry = zipfile.ZipInfo(name)
                entry.external_attr = 0o100755 << 16
                archive.writestr(entry, text)
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(text), 0o755
            archive.addfile(entry, io.BytesIO(text.encode()))
    return path


def greeter(word):
    return {"bin/greet": f"#!/bin/sh\necho {word}\n", "libs/data": "beside"}


@pytest.fixture
def publish(tmp_path):
    """Makes a file of `tmp_path` available under a scheme, and returns its URL."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)

    def publish(scheme, path):
        if scheme == "grpc":
            ref = upload_object(f"packages/pkg/{path.name}", str(path))
            return f"{ref.endpoint}/{ref.key}"
        return f"file://{path}" if scheme == "file" else f"http://127.0.0.1:{server.server_port}/{path.name}"

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield publish
        server.shutdown()


def bind_failure(name, common_data=None):
    """Runs a task that must fail for want of an instance, and returns the return code and the detail."""
    session = flamepy.create_session(name, common_data)
    error = session.run(b"echo").exception()
    now = flamepy.get_session(session.id)
    assert (now.state, now.failed) == (flamepy.SessionState.OPEN, 1)
    assert [event.code for event in now.events] == [1001, 1001, 1002]
    assert now.events[2].message.startswith("Session retry limit reached after 2/2 failed attempts")
    pattern = r"Executor <[-0-9a-f]{36}> on node <.+?> failed to bind session with return_code <(\d+)>: (.*)"
    code, detail = re.fullmatch(pattern, now.events[1].message, re.DOTALL).groups()
    assert isinstance(error, FlameError) and detail in error.message
    return int(code), detail


@pytest.mark.parametrize(("scheme", "name"), [("file", "a.tar.gz"), ("http", "a.zip"), ("grpc", "a.tgz")])
def test_a_binary_package(register, publish, tmp_path, scheme, name):
    url = publish(scheme, pack(tmp_path / name, greeter(scheme)))
    session = flamepy.create_session(register(url=url, installer="Binary"))
    check = b'shell greet; cat "${LD_LIBRARY_PATH%%:*}/data" "$FLAME_APP_DIR/libs/data"'
    assert session.invoke(check) == f"{scheme}\nbesidebeside".encode()


@pytest.mark.parametrize("scheme", ["file", "http", "grpc"])
def test_a_python_package(register, publish, tmp_path, scheme):
    url = publish(scheme, pack(tmp_path / "project.tar.gz", PYTHON_PROJECT))
    session = flamepy.create_session(register(url=url, installer="python"))
    check = b"shell python$FLAME_PYTHON_VERSION -c 'import built, in_source, flamepy; print(built.WORD)'"
    assert session.invoke(check) == b"installed\n"


def test_a_new_registration_never_runs_the_old_package(register, publish, tmp_path):
    for word in ("old", "new"):
        url = publish("grpc", pack(tmp_path / "same.tar.gz", greeter(word)))
        session = flamepy.create_session(register("reused", url=url, installer="binary"))
        assert session.invoke(b"shell greet") == f"{word}\n".encode()
        session.close()
        flamepy.unregister_application("reused")


@pytest.mark.parametrize(
    ("installer", "name", "files", "reason"),
    [
        ("rpm", "a.tar.gz", {}, "unknown installer"),
        ("binary", "a.rar", {}, ".tar.gz, .tgz or .zip"),
        ("binary", "a.tar.gz", {"../outside": ""}, "would leave"),
        ("python", "a.tar.gz", {"module.py": ""}, "pyproject.toml"),
        (
            "python",
            "a.tar.gz",
            {**PYTHON_PROJECT, "backend.py": "raise SystemExit('no compiler')"},
            "no compiler",
        ),
    ],
)
def test_a_package_that_cannot_be_installed(register, tmp_path, installer, name, files, reason):
    code, detail = bind_failure(register(installer=installer, url=f"file://{pack(tmp_path / name, files)}"))
    assert code == 10 and detail.startswith("application installation failed: ") and reason in detail


@pytest.mark.parametrize("scheme", ["file", "http", "grpc"])
def test_a_missing_package_is_fetched_again_later(register, publish, tmp_path, scheme):
    path = pack(tmp_path / "late.tar.gz", greeter("late"))
    url = publish(scheme, path)
    path.unlink()
    flamepy.core.cache.delete_objects("packages/*")
    name = register(url=url, installer="binary")
    code, detail = bind_failure(name)
    assert code == 10 and url in detail

    publish(scheme, pack(path, greeter("late")))
    assert flamepy.create_session(name).invoke(b"shell greet") == b"late\n"


def test_a_command_that_does_not_exist(register):
    code, detail = bind_failure(register(command="no-such-command"))
    assert code == 11 and detail.startswith("shim creation failed: ") and "no-such-command" in detail


def test_a_process_that_exits_before_it_serves(register):
    code, detail = bind_failure(register(command="sh", arguments=["-c", "echo no licence >&2; exit 3"]))
    assert code == 11 and detail.startswith("shim creation failed: ") and "no licence" in detail


def test_a_refused_entry_is_followed_by_a_leave_and_a_new_process(app, journal):
    assert bind_failure(app, b"refuse") == (12, "on_session_enter failed: the model is missing")
    events, pids = zip(*journal(), strict=True)
    assert events == ("enter", "leave", "enter", "leave") and len(set(pids)) == 2
    eventually(lambda: not any(map(is_alive, pids)))
