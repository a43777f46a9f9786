"""One `pip install` is all that a user needs. These tests build the Rust code, so they are slow."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import ROOT, clean_environment

pytestmark = pytest.mark.timeout(3600)

SCRIPT = """
import sys

import flamepy
from flamepy.cache import get_object, patch_object, put_object


class Shout(flamepy.FlameService):
    def on_task_invoke(self, context):
        return context.input.upper()


if "--serve" in sys.argv:
    flamepy.run(Shout())
else:
    assert flamepy.__file__.startswith(sys.prefix), flamepy.__file__
    flamepy.register_application("shout", {"command": sys.executable, "arguments": [__file__, "--serve"]})
    with flamepy.create_session("shout") as session:
        print([future.result() for future in [session.run(b"a"), session.run(b"b")]])
    ref = put_object("shout/shared", [1])
    patch_object(ref, 2)
    print(get_object(ref, lambda base, patches: base + patches))
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def environment(directory):
    """Nothing in it leads to a cluster, or to the commands and packages of the checkout."""
    env = clean_environment(directory / "home")
    env.pop("PYTHONPATH", None)
    path = [
        entry
        for entry in env["PATH"].split(os.pathsep)
        if not Path(entry, "flame").exists() or Path(entry, "cargo").exists()
    ]
    target = str(ROOT.resolve() / "target")
    return {**env, "PATH": os.pathsep.join(path), "CARGO_TARGET_DIR": target, "TMPDIR": str(directory)}


def install(python, directory, *arguments):
    """Returns the `bin` directory of a new virtual environment."""
    run(python, "-m", "venv", directory / "venv")
    run(directory / "venv/bin/pip", "install", *arguments, cwd=directory, env=environment(directory))
    return directory / "venv/bin"


def check_first_script(bin, directory):
    script, options = directory / "first.py", {"cwd": directory, "env": environment(directory)}
    script.write_text(SCRIPT)
    try:
        assert run(bin / "python", script, timeout=300, **options) == "[b'A', b'B']\n[1, 2]\n"
        assert "shout" in run(bin / "flmctl", "list", "-a", **options)
    finally:
        run(bin / "flame", "down", **options)


def other_pythons():
    """One interpreter for each other supported version that is on PATH or in pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    directories = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    for minor in sorted(set(range(10, 20)) - {sys.version_info.minor}):
        for python in (directory / f"python3.{minor}" for directory in directories):
            if (
                os.access(python, os.X_OK)
                and not subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode
            ):
                yield python
                break


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "-w",
        directory,
        ROOT.resolve(),
        env=environment(directory),
    )
    (wheel,) = directory.glob("*.whl")
    return wheel


def test_the_wheel_is_all_it_takes(wheel, tmp_path):
    assert "-cp310-abi3-" in wheel.name
    check_first_script(install(sys.executable, tmp_path, wheel), tmp_path)


def test_the_wheel_imports_under_other_pythons(wheel, tmp_path):
    pythons = list(other_pythons())
    if not pythons:
        pytest.skip("this machine has no other Python of version 3.10 or later")
    for python in pythons:
        directory = tmp_path / python.name
        bin = install(python, directory, "--no-deps", wheel)
        script = "import flamepy; flamepy.FlameContext(); print(flamepy.__version__)"
        assert run(bin / "python", "-c", script, cwd=directory, env=environment(directory)) == "0.6.0\n"


@pytest.fixture
def optimised_again():
    """Cargo copies whichever build came last to target/release, so this puts the real one back."""
    yield
    run("cargo", "build", "--release", "--locked", "--workspace", cwd=ROOT)


def test_a_git_url_is_all_it_takes(tmp_path, optimised_again):
    # pip clones into TMPDIR, where cargo finds this file. Optimising our crates again takes minutes.
    manifests = [
        *ROOT.glob("crates/*/Cargo.toml"),
        *ROOT.glob("bench/*/Cargo.toml"),
        *ROOT.glob("examples/*/Cargo.toml"),
    ]
    crates = [re.search(r'name = "(.*)"', manifest.read_text())[1] for manifest in manifests]
    (tmp_path / ".cargo").mkdir()
    # An odd number of units gives the build scripts names of their own too, so the real build stays fresh.
    settings = "".join(
        f"profile.release.package.{crate} = {{ opt-level = 0, codegen-units = 255 }}\n" for crate in crates
    )
    (tmp_path / ".cargo/config.toml").write_text(settings)
    check_first_script(install(sys.executable, tmp_path, f"git+{ROOT.resolve().as_uri()}"), tmp_path)
