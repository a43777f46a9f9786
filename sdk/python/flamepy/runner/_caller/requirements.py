"""What a worker installs for a packed directory, as files for uv that go into the archive."""

import codecs
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from flamepy._instance import shipped
from flamepy._instance.shipped import (
    CONSTRAINTS_FILE,
    GENERATED_FILES,
    OVERRIDES_FILE,
    REQUIREMENTS_FILE,
    SETTINGS_FILE,
)
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._shared.workspace import PACKAGE_VARIABLE

_LOCK_FILE = "uv.lock"
_LIST_FILE = "requirements.txt"

_COMMENT = re.compile(r"(^|\s)#.*")
_INCLUDE = re.compile(r"(?P<option>-r|-c|--requirement|--constraint)[\s=]*(?P<path>.+)")
_EDITABLE = re.compile(r"^(-e|--editable)[\s=]*")
_LOCAL_PATH = re.compile(
    r"(?P<name>[\w.-]+(\[.*\])?\s*@\s*)?(?P<scheme>file:(//)?)?(?P<path>[./][^\[;#]*?)"
    r"(?P<rest>\[.*|\s*[;#].*|\s+--.*)?"
)
_FLAMEPY = re.compile(r"^flamepy(?![\w.-])|[#&]egg=flamepy(?![\w.-])", re.IGNORECASE)
# How uv says that a requirement excludes a pinned version.
_CONFLICT = re.compile(r"Because (?:you require|\S+ depends on) (?P<wanted>\S+) and (?P<locked>\S+==\S+),")


@dataclass
class _Lists:
    requirements: list[str] = field(default_factory=list)
    # These choose a package's version, if something else asks for the package.
    constraints: list[str] = field(default_factory=list)
    # These replace what the project says about a package.
    overrides: list[str] = field(default_factory=list)

    def files(self) -> dict[str, bytes]:
        """Those that are not empty. With no file, the worker need not run uv."""
        include = [f"-c {CONSTRAINTS_FILE}"] if self.constraints else []
        contents = {
            REQUIREMENTS_FILE: [*include, *self.requirements],
            CONSTRAINTS_FILE: self.constraints,
            OVERRIDES_FILE: self.overrides,
        }
        return {name: _joined(lines).encode() for name, lines in contents.items() if lines}


def requirement_files(
    root: Path, packed: Collection[str], is_project: bool, dependencies: Sequence[str]
) -> dict[str, bytes]:
    """The files to add to the archive, by name. The worker also installs `root` itself if `is_project`."""
    added = sorted(_checked(dependency) for dependency in dependencies)
    lists = _inherited(root)
    if lists is None:
        lists = _locked(root, is_project, added)
    if lists is None:
        lists = _Lists()
        if _LIST_FILE in packed:
            _read_list(root / _LIST_FILE, root, lists, lists.requirements)
    if added or is_project:
        # These come with no hashes. uv still checks every hash that is given.
        lists.requirements = [line for line in lists.requirements if line != "--require-hashes"]
        lists.constraints = [line for line in lists.constraints if line != "--require-hashes"]
    lists.requirements.extend(added)
    return lists.files()


def _checked(dependency: str) -> str:
    """In a file of requirements, a dash starts an option, and a backslash takes in the next line."""
    text = dependency.strip()
    if not text or not text.isprintable() or text.endswith("\\") or re.search(r"(^|\s)[-#]", text):
        raise FlameError(
            FlameErrorCode.INVALID_ARGUMENT,
            f"{dependency!r} in `dependencies` is not one requirement, such as 'numpy>=2'; "
            f"options and comments belong in {_LIST_FILE}",
        )
    return text


def _inherited(root: Path) -> _Lists | None:
    """A task that packs its own package's files passes on that package's versions."""
    package = os.environ.get(PACKAGE_VARIABLE)
    if not package or str(root) not in (package, shipped.copied_to):
        return None
    requirements, constraints, overrides = (_lines_if_any(Path(package, name)) for name in GENERATED_FILES)
    return _Lists(requirements, constraints, overrides) if requirements else None


def _lines_if_any(path: Path) -> list[str]:
    return path.read_text("utf-8").splitlines() if path.exists() else []


def _locked(root: Path, is_project: bool, added: list[str]) -> _Lists | None:
    """None if there is no lock, or it holds nothing, as after `uv init`."""
    lock = _find_lock(root)
    if lock is None:
        return None
    try:
        pins = _export(root, lock, "--no-emit-local", "--all-extras", "--all-groups")
    except FlameError:
        # Extras or groups that are declared to conflict cannot be exported together.
        pins = _export(root, lock, "--no-emit-local", "--no-default-groups")
    if not pins:
        return None
    _check_agreement(root, lock, pins, added, is_project)
    # As constraints, the pins leave the project's indexes and sources in force.
    lists = _Lists(constraints=pins)
    # But uv refuses a locked commit beside a branch that has moved on, unless the commit overrides it.
    lists.overrides = [pin for pin in pins if " @ git+" in pin]
    # An override drops the extras that were asked of it, and the root of a workspace may ask for nothing.
    if lists.overrides or not is_project:
        lists.requirements = _export(root, lock, "--no-emit-project", "--no-editable", "--no-default-groups")
    return lists


def _find_lock(root: Path) -> Path | None:
    if (root / _LOCK_FILE).is_file():
        return root / _LOCK_FILE
    if not (root / SETTINGS_FILE).is_file():
        return None
    if not any(os.path.isfile(parent / _LOCK_FILE) for parent in root.parents):
        return None
    # A lock further up counts only if this project is a member of its workspace.
    found = _run_uv(root, "workspace", "dir")
    lock = Path(found.stdout.rstrip("\n"), _LOCK_FILE)
    return lock if found.returncode == 0 and lock.is_file() else None


def _export(root: Path, lock: Path, *options: str) -> list[str]:
    plain = ("--format", "requirements.txt", "--no-hashes", "--no-header", "--no-annotate")
    done = _run_uv(root, "export", "--frozen", "--no-emit-package", "flamepy", *plain, *options)
    if done.returncode != 0:
        raise _invalid(f"cannot read the versions in {lock}; mend it with `uv lock`\n{done.stderr.rstrip()}")
    return [line for line in done.stdout.splitlines() if line]


def _check_agreement(root: Path, lock: Path, pins: list[str], added: list[str], is_project: bool) -> None:
    """A worker would find the same conflict, but could not say that one side of it is the lock."""
    with tempfile.TemporaryDirectory(prefix="flame-") as scratch:
        constraints = Path(scratch, "constraints.txt")
        constraints.write_text(_joined([pin for pin in pins if " @ " not in pin]), "utf-8")
        requirements = Path(scratch, "requirements.txt")
        requirements.write_text(_joined(added), "utf-8")
        inputs = [SETTINGS_FILE, str(requirements)] if is_project else [str(requirements)]
        # With no index this always fails, but uv reports a conflict before it misses a package.
        alone = ("--no-index", "--no-deps", "--no-build", "--no-sources", "--python", sys.executable)
        done = _run_uv(root, "pip", "compile", *alone, "--constraints", str(constraints), *inputs)
    if conflict := _CONFLICT.search(" ".join(done.stderr.split())):
        raise _invalid(
            f"{lock} has {conflict['locked']}, but {SETTINGS_FILE} or `dependencies` asks for "
            f"{conflict['wanted']}; update the lock with `uv lock` or `uv add`, or ask for the locked version"
        )


def _run_uv(root: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    # These would point uv at another project.
    variables = {
        name: value for name, value in os.environ.items() if name not in ("UV_PROJECT", "UV_WORKING_DIR")
    }
    return subprocess.run(
        [_find_uv(), "--offline", "--no-cache", "--color", "never", *arguments],
        cwd=root,
        env=variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )


def _find_uv() -> str:
    try:
        from uv import find_uv_bin

        return find_uv_bin()
    except (ImportError, FileNotFoundError):
        # `flmadm install` brings the program without its package.
        beside_flame = os.path.join(os.environ.get("FLAME_HOME", "/"), "bin/uv")
        if found := shutil.which("uv") or shutil.which(beside_flame):
            return found
        raise _invalid(f"reading {_LOCK_FILE} takes uv; install it with `pip install uv`") from None


def _read_list(path: Path, root: Path, lists: _Lists, into: list[str], parents: Sequence[Path] = ()) -> None:
    """Takes in the lists that this one names too, since they may lie outside the package."""
    if path.resolve() in parents:
        return
    for line in _logical_lines(path):
        include = _INCLUDE.fullmatch(line)
        if include and "://" not in include["path"]:
            is_constraint = include["option"] in ("-c", "--constraint")
            included = path.parent / include["path"].strip("\"'")
            if not included.is_file():
                raise _invalid(f"{path} has the line `{line}`, but there is no file {included}")
            target = lists.constraints if is_constraint else into
            _read_list(included, root, lists, target, [*parents, path.resolve()])
        elif requirement := _for_a_worker(line, path, root):
            into.append(requirement)


def _logical_lines(path: Path) -> Iterator[str]:
    """Without comments, and with continued lines joined."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise _invalid(f"cannot read {path}: {error.strerror}") from None
    # PowerShell's `pip freeze >` writes UTF-16. A comment in a legacy encoding does no harm.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    uncommented = "".join(_COMMENT.sub("", line).strip() + "\n" for line in text.splitlines())
    for line in uncommented.replace("\\\n", " ").splitlines():
        if line.strip():
            yield line.strip()


def _for_a_worker(line: str, path: Path, root: Path) -> str | None:
    """The line as it must read in the unpacked package, or None if it is not needed there."""
    # An editable installation would point into a directory that the worker renames.
    requirement = _EDITABLE.sub("", line)
    # After `-e`, a bare word is a directory. Alone, it would name a package in the index.
    if requirement != line and not re.match(r"[./]|.*[:@]", requirement):
        requirement = f"./{requirement}"
    # The worker supplies flamepy.
    if _FLAMEPY.search(requirement):
        return None
    local = _LOCAL_PATH.fullmatch(requirement)
    if not local:
        return requirement
    written = unquote(local["path"]) if local["scheme"] else local["path"]
    location = Path(os.path.normpath(root / written))
    # `pip freeze` lists an editable flamepy by the path of its clone alone.
    if (location / "sdk/python/flamepy").is_dir():
        return None
    if location.is_relative_to(root):
        relative = "." if location == root else f"./{location.relative_to(root)}"
        rest = local["rest"] or ""
        # The worker installs the project in any case, but not its extras.
        if relative == "." and "[" not in requirement:
            return None
        return f"{local['name'] or ''}{relative}{rest}"
    if not os.path.isabs(written):
        raise _invalid(
            f"{path} has the line `{line}`, but only {root} is sent to the workers; "
            f"make a link to {written} in it, and name the link"
        )
    return requirement


def _joined(lines: list[str]) -> str:
    # uv refuses a second `--index-url`, which lists that include each other often repeat.
    return "".join(f"{line}\n" for line in dict.fromkeys(lines))


def _invalid(message: str) -> FlameError:
    return FlameError(FlameErrorCode.INVALID_CONFIG, message)
