"""The versions that a project's uv.lock pins. uv itself reads the lock."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from flamepy._instance.shipped import (
    SETTINGS_FILE,
)
from flamepy.core.types import FlameError
from flamepy.runner._caller.requirements.lists import Lists, invalid_config, joined

_LOCK_FILE = "uv.lock"
# How uv says that a requirement excludes a pinned version.
_CONFLICT = re.compile(r"Because (?:you require|\S+ depends on) (?P<wanted>\S+) and (?P<locked>\S+==\S+),")


def read_lock(root: Path, is_project: bool, added: list[str]) -> Lists | None:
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
    lists = Lists(constraints=pins)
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
        raise invalid_config(
            f"cannot read the versions in {lock}; mend it with `uv lock`\n{done.stderr.rstrip()}"
        )
    return [line for line in done.stdout.splitlines() if line]


def _check_agreement(root: Path, lock: Path, pins: list[str], added: list[str], is_project: bool) -> None:
    """A worker would find the same conflict, but could not say that one side of it is the lock."""
    with tempfile.TemporaryDirectory(prefix="flame-") as scratch:
        constraints = Path(scratch, "constraints.txt")
        constraints.write_text(joined([pin for pin in pins if " @ " not in pin]), "utf-8")
        requirements = Path(scratch, "requirements.txt")
        requirements.write_text(joined(added), "utf-8")
        inputs = [SETTINGS_FILE, str(requirements)] if is_project else [str(requirements)]
        # With no index this always fails, but uv reports a conflict before it misses a package.
        alone = ("--no-index", "--no-deps", "--no-build", "--no-sources", "--python", sys.executable)
        done = _run_uv(root, "pip", "compile", *alone, "--constraints", str(constraints), *inputs)
    if conflict := _CONFLICT.search(" ".join(done.stderr.split())):
        raise invalid_config(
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
        raise invalid_config(f"reading {_LOCK_FILE} takes uv; install it with `pip install uv`") from None
