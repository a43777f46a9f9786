"""Packing, storing and installing the caller's directory."""

import http.server
import os
import sys
import tarfile
import threading
from pathlib import Path

import flamepy
import pytest
from flamepy import FlameError
from flamepy.runner import Runner, storage
from flamepy.runner._caller.packing import Project
from flamepy.util import short_name
from runner.projects import make_wheel, write

OWN_VERSION = f"3.{sys.version_info.minor}"


def test_an_archive_holds_what_is_not_excluded_and_is_reproducible(project, tmp_path):
    kept = ["a.py", "lib/dist/b.py"]
    dropped = ["dist/c", "lib/__pycache__/d", "lib/e.pyc", ".git/f", "data/g", "lib/h.log", "x.egg-info/i"]
    write(project, dict.fromkeys(kept + dropped, "text"))
    (project / "link").symlink_to("lib")
    os.mkfifo(project / "pipe")

    def pack(name):
        Project(project, ["data/", "lib/*.log"]).pack(tmp_path / name, "app", ["b", "a"])
        return (tmp_path / name).read_bytes()

    first = pack("first")
    os.utime(project / "a.py", (0, 12345))
    assert pack("second") == first
    generated = ["pyproject.toml", ".flame-requirements.txt"]
    with tarfile.open(tmp_path / "first") as archive:
        assert sorted(archive.getnames()) == sorted([*kept, "lib", "lib/dist", "link", *generated])
        assert archive.getmember("link").linkname == "lib"
        assert archive.extractfile(".flame-requirements.txt").read() == b"a\nb\n"


def test_an_edit_is_noticed_where_timestamps_are_too_coarse_to_show_it(project, tmp_path, monkeypatch):
    write(project, {"edited.py": "VALUE = 1", "same.py": ""})
    frozen = {str(path): os.stat(path) for path in project.iterdir()}
    packed = Project(project)
    packed.pack(tmp_path / "archive", "app", [])
    write(project, {"edited.py": "VALUE = 2"})
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", lambda path, **_: frozen[path])
        edits = packed.edited_sources()
    assert edits == {"edited.py": b"VALUE = 2"}


def test_an_edit_is_not_hidden_by_the_package_s_bytecode(cluster, project):
    write(project, {"edited.py": "VALUE = 1", "lib/edited.py": "VALUE = 1"})

    def compile_for_good():
        """Python trusts this bytecode always, as it does any other after an edit of one second and size."""
        import compileall
        from py_compile import PycInvalidationMode

        mode = PycInvalidationMode.UNCHECKED_HASH
        return compileall.compile_dir(os.environ["FLAME_APP_DIR"], force=True, invalidation_mode=mode)

    def values():
        import edited
        import lib.edited

        return edited.VALUE, lib.edited.VALUE

    with Runner("compiled") as runner:
        assert runner.service(compile_for_good)().get()
        write(project, {"edited.py": "VALUE = 2", "lib/edited.py": "VALUE = 3"})
        assert runner.service(values)().get() == (2, 3)


def test_a_deleted_file_does_not_hide_the_one_that_replaces_it(cluster, project):
    write(project, {"moved/__init__.py": "VALUE = 1"})
    with Runner("moved") as runner:
        (project / "moved/__init__.py").unlink()
        write(project, {"moved.py": "VALUE = 2"})
        assert runner.service(lambda: __import__("moved").VALUE)().get() == 2


def test_a_huge_directory_is_refused_with_its_largest_entries(cluster, project):
    write(project, {"main.py": "", "checkpoints/last.pt": "", "video.mp4": ""})
    os.truncate(project / "checkpoints/last.pt", 3 << 30)
    os.truncate(project / "video.mp4", 100 << 20)
    with pytest.raises(
        FlameError,
        match=r"(?s)too large.*3072.0 MiB  checkpoints\n +100.0 MiB  video.mp4.*flameignore.*excludes",
    ):
        Runner("huge")
    assert flamepy.get_application("huge") is None


def test_a_package_is_installed_once_and_leaves_nothing_behind(cluster, project, tmp_path):
    write(project, {"sibling.py": "NAME = 'first'"})

    def installed():
        import sibling
        import tiny

        return sibling.NAME, tiny.ANSWER, tiny.__file__, os.stat(tiny.__file__).st_ctime_ns

    def run():
        with Runner("once", dependencies=[dependency]) as runner:
            return set(runner.get(runner.service(installed)() for _ in range(3)))

    dependency = make_wheel(tmp_path)
    (first,) = run() | run()
    assert first[:2] == ("first", 42)
    assert os.listdir(project) == ["sibling.py"]
    write(project, {"sibling.py": "NAME = 'later'"})
    assert [name for name, *_ in run()] == ["later"]


def test_a_project_is_built_and_installed(cluster, project, tmp_path):
    settings = '[project]\nname = "mine"\nversion = "1.2"\n'
    write(project, {"pyproject.toml": settings, "src/mine/__init__.py": "NAME = 'mine'"})

    def installed():
        import importlib.metadata

        import mine
        import tiny

        return mine.NAME, importlib.metadata.version("mine"), tiny.ANSWER

    with Runner("project", dependencies=[make_wheel(tmp_path)]) as runner:
        assert runner.service(installed)().get() == ("mine", "1.2", 42)


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("pyproject.toml", "[tool.ruff]\nline-length = 100"),
        ("setup.cfg", "[flake8]\nmax-line-length = 100"),
        ("pyproject.toml", "[project]\nname = 'flat'\nversion = '1'\ndependencies = ['WHEEL']"),
    ],
)
def test_a_directory_of_scripts_works_with_settings_that_build_nothing(
    cluster, project, tmp_path, file, settings
):
    wheel = make_wheel(tmp_path)
    files = {file: settings.replace("WHEEL", wheel), "train.py": "", "model.py": "from tiny import ANSWER"}
    write(project, files)
    with Runner("scripts", dependencies=[] if "WHEEL" in settings else [wheel]) as runner:
        assert runner.service(lambda: __import__("model").ANSWER)().get() == 42
    assert {path.name: path.read_text() for path in project.iterdir()} == files


def test_dependencies_on_the_local_cluster_add_to_the_caller_s_packages(local, tmp_path):
    done = local.run(f"""
        from flamepy.runner import Runner
        def both():
            import pytest, tiny
            return tiny.ANSWER
        print(Runner("extra", dependencies=[{make_wheel(tmp_path)!r}]).service(both)().get())
    """)
    assert done.stdout == "42\n"


def other_python_version():
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    directories = [
        *pyenv.glob("versions/*/bin"),
        *(Path(entry) for entry in os.get_exec_path() if "shims" not in entry),
    ]
    for version in ("3.12", "3.13", "3.11", "3.10"):
        if version != OWN_VERSION and any((place / f"python{version}").exists() for place in directories):
            return version
    pytest.skip("only one version of Python is installed")


def test_another_python_version_for_the_tasks_or_for_the_client(cluster, project):
    version = other_python_version()
    with Runner("other-python", python_version=version) as runner:
        evaluate = runner.service(eval)
        assert evaluate("__import__('sys').version", {}).get().startswith(f"{version}.")
        python, package = evaluate(
            "(__import__('sys').executable, __import__('flamepy').__path__[0])", {}
        ).get()
        with pytest.raises(FlameError, match=f"Python {OWN_VERSION}, which this Python {version} cannot run"):
            runner.service(lambda: None)().get()
    client = (
        "import flamepy, sys; print(flamepy.runner.Runner('client').service(lambda: sys.version)().get())"
    )
    done = cluster.run(python, "-c", client, env={"PYTHONPATH": os.path.dirname(package)})
    assert done.stdout.startswith(f"{version}.")


def test_a_missing_python_version_is_an_error_naming_both(cluster, project):
    with (
        Runner("no-python", python_version="3.99") as runner,
        pytest.raises(FlameError, match=f"needs Python 3.99, and this worker has Python {OWN_VERSION}"),
    ):
        runner.service(os.getpid)().get()


@pytest.fixture
def http_store():
    files = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_PUT(self):
            files[self.path] = self.rfile.read(int(self.headers["Content-Length"]))
            self.reply(403 if "forbidden" in self.path else 201)

        def do_GET(self):
            self.reply(200 if self.path in files else 404, files.get(self.path, b""))

        def do_DELETE(self):
            self.reply(204 if files.pop(self.path, None) else 404)

        def reply(self, status, body=b""):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}/packages"
        server.shutdown()


@pytest.fixture(params=["grpc", "file", "http"])
def storage_base(request, cluster, tmp_path):
    if request.param == "http":
        return request.getfixturevalue("http_store")
    return cluster.cache_endpoint if request.param == "grpc" else tmp_path.as_uri()


def test_a_back_end_replaces_downloads_and_deletes(storage_base, tmp_path):
    backend, source, copy = (
        storage.create_storage_backend(storage_base, "app"),
        tmp_path / "a",
        tmp_path / "new/b",
    )
    for text in ("old", "new"):
        source.write_text(text)
        url = backend.upload(str(source), "app.tar.gz")
    assert url.startswith(storage_base) and url.endswith("/app.tar.gz")
    backend.download("app.tar.gz", str(copy))
    assert copy.read_text() == "new"
    backend.delete("app.tar.gz")
    backend.delete("app.tar.gz")
    with pytest.raises(FlameError, match="Failed to download"):
        backend.download("app.tar.gz", str(copy))


def test_a_runner_uses_the_configured_storage_and_cleans_it(storage_base, project, tmp_path, monkeypatch):
    package = f"{{storage: '{storage_base}', excludes: [secret/]}}"
    (tmp_path / "flame.yaml").write_text(f"current-context: a\ncontexts: [{{name: a, package: {package}}}]")
    monkeypatch.setenv("FLAME_HOME", str(tmp_path))
    write(project, {"code.txt": "", "secret/key": ""})
    backend = storage.create_storage_backend(storage_base, "stored")
    with Runner("stored") as runner:
        assert flamepy.get_application("stored").url.startswith(storage_base)
        listing = runner.service(lambda: sorted(os.listdir(os.environ["FLAME_APP_DIR"])))
        assert listing().get() == ["code.txt", "pyproject.toml"]
    with pytest.raises(FlameError, match="Failed to download"):
        backend.download("stored.tar.gz", str(tmp_path / "copy"))


def test_bad_storage_is_reported(http_store, tmp_path):
    for base, text in [
        ("ftp://a", "Unsupported storage scheme"),
        (f"file://{tmp_path}/no", "does not exist"),
    ]:
        with pytest.raises(FlameError, match=text):
            storage.create_storage_backend(base)
    with pytest.raises(FlameError, match="HTTP 403"):
        storage.HttpStorage(http_store).upload(__file__, short_name("forbidden"))
