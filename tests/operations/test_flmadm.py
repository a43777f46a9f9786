"""The flags of `flmadm install` and `uninstall`."""

import subprocess
from importlib.resources import files
from pathlib import Path

import pytest
from harness import BIN, ROOT
from operations.prefix import CACHE, MANAGER, WORKER, Prefix
from unprivileged import USER, reachable_directory

KEPT = ("data/state", "conf/notes", "logs/old.log")


@pytest.fixture
def prefix():
    with reachable_directory() as directory:
        yield Prefix(directory)


@pytest.fixture
def used(prefix):
    """An installation with something in each directory that holds state."""
    prefix.install("--control-plane", "--cache")
    for name in KEPT:
        (prefix / name).write_text(name)
    return prefix


@pytest.fixture
def tree(prefix):
    """A source tree that has been built. Its flamepy needs little, so that installing it is quick."""
    tree, package = prefix.directory / "source", Path(files("flamepy"))
    (tree / "target/release").mkdir(parents=True)
    (tree / "target/release/flame").symlink_to(package / "bin/flame")
    (tree / "target/release/libflame_python.so").symlink_to(package / "_native.abi3.so")
    (tree / "sdk").symlink_to(ROOT / "sdk")
    (tree / "Cargo.toml").touch()
    (tree / "pyproject.toml").write_text('project.dependencies = ["cloudpickle"]')
    return tree


def files_under(directory):
    return {str(path.relative_to(directory)) for path in directory.rglob("*") if not path.is_dir()}


def backups(prefix):
    return list(prefix.directory.glob("flame.backup.*"))


@pytest.mark.parametrize(
    ("profile", "commands", "units"),
    [
        ("--control-plane", {MANAGER, "flmctl", "flmadm"}, {MANAGER}),
        ("--cache", {CACHE}, {CACHE}),
        ("--worker", {WORKER, "flmping-service", "flmexec-service", "uv"}, {WORKER}),
        ("--client", {"flmctl", "flmping", "flmexec", "uv"}, set()),
    ],
)
def test_each_profile_stands_alone_and_uninstalls_whole(prefix, tree, profile, commands, units):
    prefix.install(profile, "--src-dir", tree, "--skip-build")
    assert commands <= files_under(prefix / "bin")
    assert prefix.units() == units and prefix.calls() == []
    assert bool(list(prefix.path.glob("lib/*/site-packages/flamepy"))) == ("uv" in commands)
    for name in units:
        unit = prefix.unit(name)
        assert MANAGER not in " ".join(unit["Requires"] + unit["BindsTo"])
        assert "0.6" in subprocess.check_output([prefix / "bin" / name, "-V"], text=True)

    prefix.uninstall("--force", "--no-backup")
    assert not prefix.path.exists() and prefix.units() == set() and backups(prefix) == []


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ([], "--all"),
        (["--all", "--worker"], "--all"),
        (["--cache", "--enable", "--no-systemd"], "--no-systemd"),
        (["--client", "--enable"], "--enable"),
        (["--cache", "--with-examples"], "--src-dir"),
        (["--cache", "--src-dir", "absent", "--skip-build"], "absent"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_anything_is_written(prefix, flags, named):
    assert named in prefix.install(*flags, status=3)
    assert not prefix.path.exists() and prefix.units() == set() and prefix.calls() == []


def test_an_upgrade_that_finds_no_python_replaces_no_program(used):
    before = (used / "bin/flame").stat().st_ino
    assert "3.99" in used.install("--client", "--python-version", "3.99", status=3)
    assert (used / "bin/flame").stat().st_ino == before


def test_the_services_can_read_keys_that_the_installer_makes_later(used):
    subprocess.run([used / "bin/flmadm", "certs", "init", "--dir", used / "certs"], check=True)
    assert {key.owner() for key in used.path.glob("certs/*.key")} == {USER.pw_name}


def test_no_systemd_writes_no_unit(prefix):
    prefix.install("--control-plane", "--no-systemd")
    assert (prefix / "bin" / MANAGER).exists() and prefix.units() == set() and prefix.calls() == []


def test_a_service_that_does_not_start_fails_the_installation(prefix):
    prefix.systemctl.write_text(
        '#!/bin/sh\n[ "$1" = daemon-reload ] || { echo "no such luck" >&2; exit 1; }\n'
    )
    assert "no such luck" in prefix.install("--cache", "--enable", status=3)


def test_a_source_tree_gives_its_own_build_and_examples(prefix, tree):
    built, example = tree / "target/release/flame", tree / "examples/pi/main.py"
    program = built.read_bytes()
    built.unlink()
    example.parent.mkdir(parents=True)
    example.touch()
    flags = ("--cache", "--src-dir", "source", "--skip-build", "--verbose", "--with-examples")
    assert "target/release" in prefix.install(*flags, status=3)

    built.write_bytes(program + b"from the tree")
    prefix.install(*flags)
    assert (prefix / "bin" / CACHE).read_bytes().endswith(b"from the tree")
    assert files_under(prefix / "examples") == {"pi/main.py"}


def test_an_installation_can_install_itself_again(used):
    used.install("--control-plane", executable=used / "bin/flmadm")
    assert "0.6" in subprocess.check_output([used / "bin" / CACHE, "-V"], text=True)
    assert set(KEPT) <= files_under(used.path) and used.units() == {MANAGER, CACHE}


def test_clean_backs_up_and_starts_afresh(used):
    used.install("--cache", "--clean", "--force")
    [backup] = backups(used)
    assert set(KEPT) <= files_under(backup) and not set(KEPT) & files_under(used.path)
    assert used.units() == {CACHE}


def test_uninstall_asks_first_and_keeps_a_backup(used):
    before = files_under(used.path)
    used.uninstall(input="n\n", status=3)
    assert files_under(used.path) == before

    used.uninstall(input="y\n")
    [backup] = backups(used)
    assert [(backup / name).read_text() for name in KEPT] == list(KEPT)
    assert not used.path.exists() and used.units() == set()


@pytest.mark.parametrize(("flag", "kept"), [("data", KEPT[0]), ("config", KEPT[1]), ("logs", KEPT[2])])
def test_what_is_preserved_stays_and_the_rest_goes_to_the_backup(used, flag, kept):
    elsewhere = used.directory / "elsewhere"
    used.uninstall("--force", f"--preserve-{flag}", "--backup-dir", elsewhere)
    left = {path.name for path in used.path.iterdir()}
    assert left == ({"conf", "certs", "api-key"} if flag == "config" else {flag})
    assert set(KEPT) & files_under(elsewhere) == set(KEPT) - {kept}


def test_a_backup_that_cannot_be_made_stops_the_uninstall(used):
    (used.directory / "file").touch()
    for place in (used.directory / "file/backup", used / "data/backup"):
        used.uninstall("--force", "--backup-dir", place, status=3)
        assert set(KEPT) <= files_under(used.path)


def test_uninstall_leaves_what_is_not_its_own(used):
    neighbour = Prefix(used.directory, "flame2")
    assert "another installation" in neighbour.install("--cache", status=3)
    neighbour.install("--cache", "--force")
    (used / "mine.txt").touch()
    used.uninstall("--force", "--no-backup")
    assert files_under(used.path) == {"mine.txt"} and used.units() == {CACHE}


def test_with_nothing_installed_only_force_succeeds(prefix):
    assert str(prefix.path) in prefix.uninstall(status=3)
    assert prefix.uninstall("--force")


@pytest.mark.parametrize("name", ["papers", "flame/../papers", "flame-link"])
def test_a_directory_that_is_not_flames_is_never_emptied(prefix, name):
    papers = prefix.directory / "papers"
    for directory in (papers / "bin", papers / "data", prefix.path):
        directory.mkdir(parents=True)
    (papers / "data/thesis").touch()
    (prefix.directory / "flame-link").symlink_to(papers)
    wrong = Prefix(prefix.directory, name)
    wrong.uninstall("--force", "--no-backup", status=3)
    wrong.install("--cache", "--clean", "--force", status=3)
    assert files_under(papers) == {"data/thesis"}


def test_a_prefix_must_be_absolute_and_plain(prefix):
    for path, why in [("flame", "absolute"), (prefix.directory / "my flame", "letters")]:
        prefix.path = path
        assert why in prefix.install("--cache", status=3)
        assert why in prefix.uninstall("--force", status=3)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "elvish", "powershell"])
def test_completion(shell):
    assert "control-plane" in subprocess.check_output([BIN / "flmadm", "completion", shell], text=True)
