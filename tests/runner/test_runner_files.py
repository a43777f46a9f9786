"""Which of the caller's files reach the tasks, and how the tasks find them."""

import os
import subprocess
from pathlib import Path

import pytest
from flamepy import FlameError
from flamepy.runner import Runner
from runner.projects import write

ISOLATIONS = pytest.mark.parametrize("isolation", ["none", "sandbox"])


def files_seen_by(runner):
    def read_all():
        return {str(path): path.read_text() for path in Path().rglob("*") if path.is_file()}

    return runner.service(read_all)().get()


def test_ignored_files_and_secrets_stay_behind_and_are_named_once(cluster, project, capfd):
    rules = {".gitignore": "*.log\ndata/\n", ".flameignore": "notes.md\n!data/\n"}
    write(project, rules | dict.fromkeys([".env", "run.log", "notes.md", "data/rows.csv", "main.py"], ""))
    with Runner("ignoring") as runner:
        assert sorted(files_seen_by(runner)) == [".flameignore", "data/rows.csv", "main.py"]
        shipped = runner.service(lambda: os.listdir(os.environ["FLAME_APP_DIR"]))().get()
    assert not {".env", "run.log", "notes.md"} & set(shipped)
    (note,) = capfd.readouterr().err.splitlines()
    assert note.startswith("flame: left out of the package: .env")
    assert "run.log (.gitignore)" in note and "notes.md (.flameignore)" in note


def test_dot_env_is_sent_when_asked_for(cluster, project, capfd):
    write(project, {".env": "KEY=1", ".flameignore": "!.env"})
    with Runner("secrets") as runner:
        assert files_seen_by(runner)[".env"] == "KEY=1"
    assert capfd.readouterr().err == ""


def test_a_mistake_in_flameignore_is_reported_with_its_line(cluster, project):
    write(project, {".flameignore": "fine\n[z-a]\n"})
    with pytest.raises(FlameError, match=r"\.flameignore: line 2"):
        Runner("mistaken")


def test_an_ignored_source_is_not_sent_as_an_edit(cluster, project):
    write(project, {".gitignore": "private.py"})
    with Runner("private") as runner:
        write(project, {"private.py": "", "public.py": ""})
        assert list(files_seen_by(runner)) == ["public.py"]


@ISOLATIONS
def test_a_link_to_the_outside_is_followed_and_its_edits_are_seen(cluster, project, tmp_path, isolation):
    write(tmp_path, {"common/shared.py": "VALUE = 1", "settings.ini": "outside"})
    (project / "common").symlink_to("../common")
    (project / "settings.ini").symlink_to(tmp_path / "settings.ini")

    def look():
        from common import shared

        return shared.VALUE, Path("common/shared.py").read_text(), Path("settings.ini").read_text()

    with Runner("linked", isolation=isolation) as runner:
        assert runner.service(look)().get() == (1, "VALUE = 1", "outside")
        write(tmp_path, {"common/shared.py": "VALUE = 2"})
        assert runner.service(look)().get() == (2, "VALUE = 2", "outside")


@ISOLATIONS
@pytest.mark.parametrize("is_edited", [False, True])
def test_each_instance_has_its_own_copy_of_the_files(cluster, project, isolation, is_edited):
    write(project, {"data/rows.csv": "shipped", "tool.sh": "#!/bin/sh\necho ran", "helper.py": ""})
    (project / "tool.sh").chmod(0o755)
    (project / "latest").symlink_to("data/rows.csv")

    def use_and_spoil():
        import helper

        seen = Path("latest").read_text(), os.listdir("data"), subprocess.check_output("./tool.sh")
        Path("latest").write_text("spoilt")
        Path("data/new.csv").touch()
        own = Path("data/rows.csv").read_text()
        shared = Path(os.environ["FLAME_APP_DIR"], "data/rows.csv").read_text()
        return seen, own, shared, Path(helper.__file__).parent == Path.cwd()

    with Runner("copies", isolation=isolation) as runner:
        if is_edited:
            write(project, {"helper.py": "EDITED = True"})
        for _ in range(2):
            seen, own, shared, is_imported_from_the_copy = runner.service(use_and_spoil)().get()
            assert seen == ("shipped", ["rows.csv"], b"ran\n")
            assert (own, shared) == ("spoilt", "shipped")
            assert not is_imported_from_the_copy


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"main.py": "", "build/notes.txt": "mine"},
        {"pyproject.toml": "[tool.ruff]"},
        {"pyproject.toml": "\ufeff[project]\nname = 'flat'\nversion = '1'\n", "requirements.txt": "six"},
        {"pyproject.toml": "[project]\nname = 'built'\nversion = '1'\n", "src/built/__init__.py": ""},
    ],
    ids=["empty", "scripts", "tools", "flat", "built"],
)
def test_the_copy_holds_nothing_that_flame_or_the_installation_made(cluster, project, files):
    write(project, files)
    with Runner("plain") as runner:
        assert files_seen_by(runner) == files


def test_a_module_that_a_task_writes_can_be_imported(cluster, project):
    def write_and_import():
        Path("written.py").write_text("VALUE = 3")
        return __import__("written").VALUE

    with Runner("writer") as runner:
        assert runner.service(write_and_import)().get() == 3


@pytest.mark.parametrize(("isolation", "is_linked"), [("none", False), ("sandbox", True)])
def test_a_sandbox_links_big_files_and_cannot_write_through_them(cluster, project, isolation, is_linked):
    write(project, {"model.bin": bytes(2 << 20)})

    def look():
        seen = os.path.islink("model.bin"), len(Path("model.bin").read_bytes())
        try:
            Path("model.bin").write_bytes(b"")
        except OSError:
            return *seen, "read-only"
        return *seen, "written"

    with Runner("big", isolation=isolation) as runner:
        for _ in range(2):
            expected = is_linked, 2 << 20, "read-only" if is_linked else "written"
            assert runner.service(look)().get() == expected


def test_a_sandbox_copies_only_so_much_in_all(cluster, project):
    write(project, {f"shards/{number}": bytes(1 << 20) for number in range(40)})
    with Runner("many", isolation="sandbox") as runner:
        links = runner.service(lambda: [path.is_symlink() for path in Path("shards").iterdir()])().get()
    assert (len(links), sum(links)) == (40, 8)
