"""`flmctl deploy`."""

import hashlib
import io
import os
import shutil
import sys
import tarfile
from pathlib import Path

import pytest
import yaml
from commands.support import SERVICE, block
from pyarrow import flight

LAUNCHER = f"""
    #!/bin/sh
    exec '{sys.executable}' '{SERVICE}' "$@"
"""
# A project with its own build back end, so that installing it needs no package index.
PROJECT = """
    [build-system]
    requires = []
    build-backend = "backend"
    backend-path = ["."]

    [project]
    name = "my-app"
    version = "1"
"""
BACKEND = """
    import zipfile
    from pathlib import Path

    def build_wheel(directory, config_settings=None, metadata_directory=None):
        name, info = "my_app-1-py3-none-any.whl", "my_app-1.dist-info"
        with zipfile.ZipFile(Path(directory, name), "w") as wheel:
            wheel.write("src/my_app/__main__.py", "my_app/__main__.py")
            wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\\nName: my-app\\nVersion: 1\\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
            wheel.writestr(f"{info}/entry_points.txt", "[console_scripts]\\nserve = my_app.__main__:main\\n")
            wheel.writestr(f"{info}/RECORD", "")
        return name
"""


def deploy(path, *flags, name="my-app"):
    return ["flmctl", "deploy", "--name", name, "--application", path, *flags]


def download(cluster, key):
    with flight.connect(cluster.cache_endpoint) as client:
        table = client.do_get(flight.Ticket(f"{key}:0")).read_all()
    return b"".join(table["data"].to_pylist())


@pytest.fixture
def app(user):
    user.write("app/data/words.txt", "one")
    user.write("app/bin/serve", LAUNCHER, 0o755)
    return user.directory / "app"


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("app/bin/serve", "executable-file"),
        ("app", "directory"),
        ("app.tar.gz", "tar.gz"),
        ("app.tgz", "tar.gz"),
    ],
)
def test_each_kind_of_input_runs(user, running, app, probe, path, kind):
    if kind == "tar.gz":
        with tarfile.open(user.directory / path, "w:gz") as archive:
            archive.add(app, "app-1.0")
    assert user.sees(*deploy(path)) == block(f"""
        Application <my-app> deployed.
        Input Kind: {kind}
        Installer: binary
        Command: serve
        Object: my-app/pkg/my-app-[HASH].tar.gz
        SHA256: [SHA256]
        URL: grpc://127.0.0.1:[PORT]/my-app/pkg/my-app-[HASH].tar.gz
    """)
    shutil.rmtree(app)
    unpacked = Path(probe(running, "my-app")["env"]["FLAME_APP_DIR"])
    assert (unpacked / "bin/serve").exists()
    assert (unpacked / "data/words.txt").exists() == (kind != "executable-file")


@pytest.mark.parametrize(
    ("scripts", "words"),
    [("", ["python", "-m", "my_app"]), ("scripts = {serve = 'my_app.__main__:main'}", ["serve"])],
)
def test_a_python_project_is_installed_and_runs(user, running, probe, scripts, words):
    user.write("app/pyproject.toml", f"{block(PROJECT)}\n{scripts}")
    user.write("app/backend.py", BACKEND)
    user.write("app/src/my_app/__main__.py", SERVICE.read_text())
    result = user.json(*deploy("app", "--argument", "extra"))
    assert (result["installer"], [result["command"], *result["arguments"]]) == ("python", [*words, "extra"])
    assert probe(running, "my-app")["arguments"] == ["extra"]


def test_deploying_again_runs_the_new_code(user, running, probe):
    for version in ("old", "new", "new"):
        user.run(*deploy(user.write("serve", f"{block(LAUNCHER)} {version}", 0o755)))
        assert probe(running, "my-app")["arguments"] == [version]


def test_a_dry_run_changes_nothing(user, running, app):
    flags = ["--dry-run", "--delay-release", 90, "--argument", "-v", "--argument", "x"]
    assert user.sees(*deploy(app, *flags)) == block("""
        Application <my-app> deploy plan.
        Input Kind: directory
        Installer: binary
        Command: serve
        Delay Release: 1m 30s
        Arguments: -v x
        Object: my-app/pkg/my-app-[HASH].tar.gz
        SHA256: [SHA256]
        URL: grpc://127.0.0.1:[PORT]/my-app/pkg/my-app-[HASH].tar.gz
        Dry Run: true
    """)
    assert "not found" in user.is_refused("flmctl", "view", "-a", "my-app")
    assert not (running.home / "data/objects/my-app").exists()


def test_every_flag_reaches_the_application_and_the_json_form(user, running, app):
    flags = """--shim wasm --image i --description d --command c --installer python --working-directory /w
        --max-instances 3 --delay-release -1 --label a --label b --argument -x --env A=b=c --env B=
        --schema-input {"type":"object"} --schema-output {"type":"string"} --schema-common-data true
        --isolation sandbox --network --shim-option memory=64m"""
    result = user.json(*deploy(app, *flags.split()))
    key = f"my-app/pkg/my-app-{result['sha256'][:16]}.tar.gz"
    spec = {
        "shim": "Wasm",
        "shim_options": {"memory": "64m"},
        "isolation": "sandbox",
        "network": True,
        "secrets": {},
        "description": "d",
        "labels": ["a", "b"],
        "image": "i",
        "command": "c",
        "arguments": ["-x"],
        "environments": {"A": "b=c", "B": ""},
        "working_directory": "/w",
        "max_instances": 3,
        "delay_release": -1,
        "schema": {"input": '{"type":"object"}', "output": '{"type":"string"}', "common_data": "true"},
        "url": f"{running.cache_endpoint}/{key}",
        "installer": "python",
    }
    assert user.json("flmctl", "view", "-a", "my-app")["spec"] == spec
    assert result == {
        "name": "my-app",
        "input_kind": "directory",
        **{field: spec[field] for field in ("installer", "command", "arguments", "url")},
        "object_key": key,
        "sha256": hashlib.sha256(download(running, key)).hexdigest(),
        "dry_run": False,
        "application": {"metadata": {"name": "my-app"}, "spec": spec},
    }


def test_the_yaml_form_registers_the_same_application(user, app):
    # Each of these means something else in YAML unless it is quoted.
    variables = {"NO": "yes", "NULL": "a: #b", "010": "1.10"}
    flags = [word for pair in variables.items() for word in ("--env", "=".join(pair))]
    text = user.run(*deploy(app, "--output", "yaml", "--description", 'two\n"lines"', *flags)).stdout
    assert yaml.safe_load(text)["spec"]["environments"] == variables

    deployed = user.json("flmctl", "view", "-a", "my-app")["spec"]
    user.run("flmctl", "unregister", "-a", "my-app")
    assert user.sees("flmctl", "register", "-f", user.write("again.yaml", text)) == ""
    assert user.json("flmctl", "view", "-a", "my-app")["spec"] == deployed


def test_the_archive_depends_only_on_names_contents_and_modes(user, running, app):
    def digest(path):
        return user.json(*deploy(path, "--dry-run"))["sha256"]

    first = user.json(*deploy(app))
    with tarfile.open(fileobj=io.BytesIO(download(running, first["object_key"]))) as archive:
        members = [(it.name, it.mode, it.mtime, it.uid, it.gid) for it in archive]
    assert members == [("bin/serve", 0o755, 0, 0, 0), ("data/words.txt", 0o644, 0, 0, 0)]

    copy = shutil.copytree(app, user.directory / "copy")
    os.utime(copy / "bin/serve", (1, 1))
    user.write("copy/.git/HEAD", "left out")
    user.write("copy/data/__pycache__/x.pyc", "left out")
    packed = shutil.make_archive(str(user.directory / "packed"), "gztar", copy)
    assert digest(copy) == digest(packed) == first["sha256"]

    (copy / "data/words.txt").chmod(0o600)
    user.write("app/data/words.txt", "two")
    assert len({first["sha256"], digest(copy), digest(app)}) == 3


@pytest.mark.parametrize(
    ("files", "command"),
    [
        (["bin/my-app", "bin/other"], "my-app"),
        (["bin/only", "at-root"], "only"),
        (["at-root", "deep/er"], "at-root"),
    ],
)
def test_which_executable_is_the_command(user, files, command):
    for name in files:
        user.write(f"app/{name}", LAUNCHER, 0o755)
    assert user.json(*deploy("app", "--dry-run"))["command"] == command


def test_the_script_named_like_the_application_is_the_command(user):
    user.write("app/pyproject.toml", "project.scripts = {another = 'a:main', my-app = 'b:main'}")
    assert user.json(*deploy("app", "--dry-run"))["command"] == "my-app"


def test_a_link_to_a_file_inside_is_packed_as_that_file(user, running, app, probe):
    (app / "alias.txt").symlink_to("data/words.txt")
    user.run(*deploy(app))
    alias = Path(probe(running, "my-app")["env"]["FLAME_APP_DIR"], "alias.txt")
    assert (alias.is_symlink(), alias.read_text()) == (False, "one\n")


@pytest.mark.parametrize("target", ["../outside.txt", "bin"])
def test_a_link_to_outside_or_to_a_directory_is_refused(newcomer, target):
    newcomer.write("outside.txt", "private")
    newcomer.write("app/bin/serve", LAUNCHER, 0o755)
    (newcomer.directory / "app/link").symlink_to(target)
    assert newcomer.is_refused(*deploy("app")) == (
        "error: link is a link to a directory or to outside the package; copy what it points to in its place"
    )


def test_unusable_input_is_refused_before_any_cluster_is_needed(newcomer):
    newcomer.write("notes.txt", "text")
    newcomer.write("text.tgz", "text")
    newcomer.write("broken/pyproject.toml", "[project")
    for name in ("a", "b"):
        newcomer.write(f"two/bin/{name}", LAUNCHER, 0o755)
    with tarfile.open(newcomer.directory / "up.tgz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("../up"))
    with tarfile.open(newcomer.directory / "link.tgz", "w:gz") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(newcomer.directory / "notes.txt")
        archive.addfile(link)

    for path, message in [
        ("gone", "cannot read gone: No such file or directory"),
        ("notes.txt", "notes.txt is not an executable, a .tar.gz or a directory"),
        ("text.tgz", "cannot use text.tgz: it is not a whole tar.gz archive"),
        ("broken", "pyproject.toml: TOML parse error at line 1"),
        ("two", "cannot tell which command to run in this package; give it with --command"),
        ("up.tgz", "cannot use up.tgz: its entry ../up would leave the package's directory"),
        ("link.tgz", "link is a link to a directory or to outside the package"),
    ]:
        assert newcomer.is_refused(*deploy(path)).startswith(f"error: {message}")
    assert not newcomer.home.exists()
