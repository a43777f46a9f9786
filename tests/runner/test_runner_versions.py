"""The versions that a packed directory runs with: its uv.lock or requirements.txt, and `dependencies`."""

import os
import subprocess
import tarfile
from importlib import metadata

import pytest
from flamepy import FlameError
from flamepy.runner import Runner
from flamepy.runner._caller.packing import Project
from harness import BIN, ROOT
from runner.projects import make_wheel, write

# Neither is the newest release, nor the one that the worker's own Python has.
SIX, INICONFIG = "1.15.0", "1.1.1"


def settings(*dependencies, name="demo", more=""):
    return f"[project]\nname = '{name}'\nversion = '1'\ndependencies = {list(dependencies)}\n{more}"


def uv(*arguments, **options):
    return subprocess.run([BIN / "uv", *arguments], check=True, stdout=subprocess.PIPE, **options).stdout


def lock():
    uv("lock", "--upgrade-package", f"six=={SIX}", "--upgrade-package", f"iniconfig=={INICONFIG}")


def installed(name="versions", **options):
    """The versions that were installed for the package, as its tasks see them."""

    def look():
        place = os.path.join(os.environ["FLAME_APP_DIR"], "../deps")
        return {found.name: metadata.version(found.name) for found in metadata.distributions(path=[place])}

    with Runner(name, **options) as runner:
        return runner.service(look)().get()


def generated(project, dependencies=()):
    archive = project.parent / "archive"
    Project(project).pack(archive, "app", dependencies)
    with tarfile.open(archive) as tar:
        names = [name for name in tar.getnames() if name.startswith(".flame-")]
        return {name: tar.extractfile(name).read().decode() for name in names}


@pytest.mark.parametrize("isolation", ["none", "sandbox"])
def test_the_lock_chooses_the_versions_and_dependencies_add_to_them(cluster, project, tmp_path, isolation):
    groups = "[dependency-groups]\ndev = ['iniconfig', 'idna']\n"
    files = {".gitignore": "uv.lock", "requirements.txt": "six==1.16.0"}
    write(project, {"pyproject.toml": settings("six", more=groups), **files})
    lock()
    make_wheel(project)
    added = ["iniconfig", "./tiny-1.0-py3-none-any.whl"]
    assert installed(dependencies=added, isolation=isolation) == {
        "six": SIX,
        "iniconfig": INICONFIG,
        "tiny": "1.0",
    }


def test_a_built_project_has_its_locked_versions(cluster, project):
    write(project, {"pyproject.toml": settings("six"), "src/demo/__init__.py": ""})
    lock()
    assert installed() == {"demo": "1", "six": SIX}


def test_a_workspace_s_lock_serves_its_members_and_its_root_only(cluster, project, monkeypatch):
    members = {f"{name}/pyproject.toml": settings("six", name=name) for name in ("member", "stranger")}
    write(project, {"pyproject.toml": "[tool.uv.workspace]\nmembers = ['member']\n", **members})
    lock()
    assert installed() == {"six": SIX}
    assert generated(project / "stranger") == {}
    monkeypatch.chdir(project / "member")
    assert installed() == {"six": SIX}


def test_extras_that_conflict_do_not_hide_the_lock(project):
    extras = "[project.optional-dependencies]\nold = ['idna<3']\nnew = ['idna>=3']\n"
    conflicts = "[tool.uv]\nconflicts = [[{extra = 'old'}, {extra = 'new'}]]\n"
    write(project, {"pyproject.toml": settings("six", more=extras + conflicts)})
    lock()
    assert generated(project)[".flame-constraints.txt"] == f"six=={SIX}\n"


def test_a_locked_commit_overrides_its_branch(project, tmp_path):
    repository = tmp_path / "repository"
    write(repository, {"pyproject.toml": settings(name="tracked")})
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for words in (["init", "-b", "main"], ["add", "."], ["commit", "-m", "Start"]):
        subprocess.run([*git, *words], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True)
    source = f"[tool.uv.sources]\ntracked = {{git = '{repository.as_uri()}', branch = 'main'}}\n"
    write(project, {"pyproject.toml": settings("tracked", more=source)})
    lock()
    assert generated(project)[".flame-overrides.txt"] == f"tracked @ git+{repository.as_uri()}@{commit}"


def test_a_stale_lock_still_chooses_what_it_has(cluster, project):
    write(project, {"pyproject.toml": settings("six")})
    lock()
    before = (project / "uv.lock").read_bytes()
    write(project, {"pyproject.toml": settings("six", "iniconfig<2")})
    assert installed() == {"six": SIX, "iniconfig": INICONFIG}
    assert (project / "uv.lock").read_bytes() == before


def test_a_conflict_with_the_lock_names_both_sides(cluster, project):
    write(project, {"pyproject.toml": settings("six")})
    lock()
    message = rf"uv\.lock has six=={SIX}, but .* asks for six>=1\.16"
    with pytest.raises(FlameError, match=message):
        Runner("conflict", dependencies=["iniconfig", "six>=1.16"])
    write(project, {"pyproject.toml": settings("six>=1.16")})
    with pytest.raises(FlameError, match=message):
        Runner("conflict")


def test_a_broken_lock_is_named(cluster, project):
    write(project, {"pyproject.toml": settings("six"), "uv.lock": "<<<<<<< HEAD\n"})
    with pytest.raises(FlameError, match=rf"(?s)versions in {project}/uv\.lock.*line 1"):
        Runner("broken")


def test_an_empty_lock_gives_way_to_requirements(cluster, project):
    write(project, {"pyproject.toml": settings(), "requirements.txt": f"six=={SIX}"})
    uv("lock")
    assert installed() == {"six": SIX}


def test_a_directory_with_nothing_to_install_gives_the_worker_no_list(project):
    assert generated(project) == {}
    write(project, {"requirements.txt": "# Only Flame.\nflamepy>=0.6\n", ".flame-requirements.txt": "six"})
    assert generated(project) == {}
    write(project, {"requirements.txt": "six", ".flameignore": "requirements.txt"})
    assert generated(project) == {}


def test_requirements_with_hashes_are_checked_and_can_be_added_to(cluster, project):
    hashed = uv("pip", "compile", "--generate-hashes", "-", input=f"six=={SIX}".encode())
    write(project, {"requirements.txt": b"--require-hashes\n" + hashed})
    assert installed(dependencies=["iniconfig<2"]) == {"six": SIX, "iniconfig": INICONFIG}
    write(project, {"requirements.txt": f"six=={SIX} \\\n  --hash=sha256:{'0' * 64}"})
    with pytest.raises(FlameError, match=r"(?i)hash mismatch"):
        installed(dependencies=["iniconfig<2"])


def test_requirements_may_name_other_lists_and_the_project_s_own_directories(cluster, project, tmp_path):
    write(tmp_path, {"base.txt": "six\n-c pins.txt\n", "pins.txt": f"six=={SIX}\nidna==3.4\n"})
    extra = "[project.optional-dependencies]\nmore = ['iniconfig<2']\n"
    files = {
        "requirements.txt": "-r ../base.txt\n-e .[more]\n-e inner\nflamepy @ file:///absent/flamepy.whl\n",
        "pyproject.toml": settings(more=extra),
        "inner/pyproject.toml": settings(name="inner"),
        "inner/src/inside.py": "NAME = 'inside'",
    }
    write(project, files)
    assert installed() == {"demo": "1", "inner": "1", "six": SIX, "iniconfig": INICONFIG}
    with Runner("editable") as runner:
        assert runner.service(lambda: __import__("inside").NAME)().get() == "inside"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_requirements_read_the_same_however_they_were_saved(project, encoding, newline):
    text = "six==1.15.0  # café \\\n\n  idna\\\n  ==3.4 \n-r requirements.txt"
    write(project, {"requirements.txt": text.replace("\n", newline).encode(encoding)})
    assert generated(project) == {".flame-requirements.txt": "six==1.15.0\nidna ==3.4\n"}


@pytest.mark.parametrize(
    ("line", "sent"),
    [
        ("-e .", None),
        ("-e file://PROJECT", None),
        (f"-e {ROOT}", None),
        ("-e git+file:///clone@abc#egg=flamepy", None),
        ("flamepy-extras", "flamepy-extras\n"),
        ("--editable=PROJECT/lib", "./lib\n"),
        (
            "a @ file://PROJECT/my%20wheels/a.whl ; os_name == 'posix'",
            "a @ ./my wheels/a.whl ; os_name == 'posix'\n",
        ),
        ("/shared/a.whl", "/shared/a.whl\n"),
        ("--find-links ./wheels", "--find-links ./wheels\n"),
    ],
    ids=range(9),
)
def test_a_frozen_path_is_rewritten_for_the_worker(project, line, sent):
    write(project, {"requirements.txt": line.replace("PROJECT", str(project))})
    assert generated(project).get(".flame-requirements.txt") == sent


@pytest.mark.parametrize(("line", "why"), [("-r absent.txt", "no file"), ("-e ../common", "make a link")])
def test_a_line_that_cannot_work_is_named(project, line, why):
    write(project, {"requirements.txt": line})
    with pytest.raises(FlameError, match=rf"requirements\.txt has the line `{line}`.*{why}"):
        generated(project)


@pytest.mark.parametrize("text", ["--no-index", "six\n--no-index", "six\r-e .", "six --pre", "six\\", " "])
def test_a_dependency_is_one_requirement_and_never_an_option(project, text):
    with pytest.raises(FlameError, match="is not one requirement"):
        generated(project, [text])


def test_a_nested_runner_of_another_name_has_the_same_versions_and_files(cluster, project):
    write(project, {"pyproject.toml": settings("six"), ".gitignore": "uv.lock", "data.txt": "shipped"})
    lock()

    def look():
        with open("data.txt") as file:
            return file.read(), *map(metadata.version, ["six", "iniconfig", "idna"])

    def nest():
        with Runner("inner", dependencies=["idna==3.4"]) as inner:
            return inner.service(look)().get()

    with Runner("outer", dependencies=["iniconfig<2"]) as runner:
        assert runner.service(nest)().get() == ("shipped", SIX, INICONFIG, "3.4")
