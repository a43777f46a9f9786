"""Packing a directory for workers. The same files always give the same bytes, which name the package."""

import codecs
import fnmatch
import gzip
import hashlib
import io
import json
import os
import re
import stat
import sys
import tarfile
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from flamepy._instance.shipped import ADDED_SETTINGS_MARK, GENERATED_FILES, SETTINGS_FILE
from flamepy._native import NativeError, list_project
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._caller.requirements import requirement_files

_ALWAYS_EXCLUDED = (
    ".venv",
    "venv",
    ".tox",
    "node_modules",
    ".git",
    ".DS_Store",
    "*.egg-info",
    "__pycache__",
    ".pytest_cache",
    ".ruff_cache",
    ".mypy_cache",
    "*.pyc",
    "*.pyo",
)
_EXCLUDED_AT_THE_ROOT = ("dist", *GENERATED_FILES)
# The sources are on the tasks' path as they are, and setuptools refuses to choose among several.
_NO_MODULES = "[tool.setuptools]\npy-modules = []\n"
_LIMIT_VARIABLE = "FLAME_PACKAGE_MAX_MB"
_DEFAULT_LIMIT_MB = 512
# What an entry weighs beyond its content, so that a million empty files also count as huge.
_ENTRY_BYTES = 4096
# A file written this recently can be written again and keep its timestamp. FAT's step is 2 s.
_RECENT_NS = 3 * 10**9


class Project:
    """A directory as it was when this object was made."""

    def __init__(self, root: Path, excludes: Iterable[str] = ()) -> None:
        self.root = root
        patterns = [pattern.removeprefix("./").rstrip("/") for pattern in (*_ALWAYS_EXCLUDED, *excludes)]
        self._matches_a_pattern = re.compile("|".join(map(fnmatch.translate, patterns))).match
        self._recent_since = time.time_ns() - _RECENT_NS
        listed, self._note = self._list()
        self._entries = self._statuses(listed)
        # Of the Python files whose timestamps are too recent to go by, as they were packed.
        self._digests: dict[str, bytes] = {}

    def has_directory(self, relative: str) -> bool:
        return relative == "." or (relative in self._entries and (self.root / relative).is_dir())

    def pack(self, archive: Path, name: str, dependencies: Sequence[str]) -> None:
        if self._note:
            print(f"flame: {self._note}", file=sys.stderr)
        self._check_size()
        generated = requirement_files(self.root, self._entries, self._is_project(), dependencies)
        if settings := self._added_settings(name):
            generated[SETTINGS_FILE] = self._read(SETTINGS_FILE) + ADDED_SETTINGS_MARK + settings.encode()
        with (
            open(archive, "wb") as file,
            gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0) as zipped,
            tarfile.open(fileobj=zipped, mode="w") as tar,
        ):
            for relative, status in self._entries.items():
                if relative not in generated:
                    self._add(tar, relative, status)
            for relative, content in generated.items():
                entry = tarfile.TarInfo(relative)
                entry.size = len(content)
                tar.addfile(entry, io.BytesIO(content))

    def edited_sources(self) -> dict[str, bytes | None]:
        """The Python files that differ from those packed, by relative path. None is for a deleted one."""
        listed, _ = self._list()
        now = self._statuses((relative, kind) for relative, kind in listed if relative.endswith(".py"))
        edits: dict[str, bytes | None] = {
            relative: None
            for relative, status in self._entries.items()
            if relative not in now and _is_source(relative, status)
        }
        for relative, status in now.items():
            if not _is_source(relative, status):
                continue
            digest = self._digests.get(relative)
            if digest or _version(status) != _version(self._entries.get(relative)):
                source = (self.root / relative).read_bytes()
                if hashlib.sha256(source).digest() != digest:
                    edits[relative] = source
        return edits

    def _has_build_settings(self) -> bool:
        return (
            "setup.py" in self._entries
            or _has_table(self._read("setup.cfg"), "metadata|options")
            or _has_table(self._read(SETTINGS_FILE), r"build-system|tool\.poetry|tool\.setuptools")
        )

    def _is_project(self) -> bool:
        return self._has_build_settings() or _has_table(self._read(SETTINGS_FILE), "project")

    def _added_settings(self, name: str) -> str | None:
        """What pyproject.toml lacks, if the directory cannot be installed as it is."""
        if not self._is_project():
            return _generated_project(name)
        if self._has_build_settings() or self.has_directory("src"):
            return None
        return _NO_MODULES

    def _read(self, relative: str) -> bytes:
        path = self.root / relative
        return path.read_bytes() if relative in self._entries and path.is_file() else b""

    def _list(self) -> tuple[Sequence[tuple[str, str]], str | None]:
        try:
            return list_project(self.root, self._is_excluded)
        except NativeError as error:
            reason, message = error.args[:2]
            raise FlameError(
                FlameErrorCode.INVALID_CONFIG, f"cannot pack {self.root}: {message}", reason
            ) from None

    def _is_excluded(self, relative: str) -> bool:
        if relative in _EXCLUDED_AT_THE_ROOT:
            return True
        name = relative.rpartition("/")[2]
        return bool(self._matches_a_pattern(name) or self._matches_a_pattern(relative))

    def _statuses(self, listed: Iterable[tuple[str, str]]) -> dict[str, os.stat_result]:
        """A symlink that is packed as what it points to has the status of that."""
        statuses = {}
        for relative, kind in listed:
            try:
                statuses[relative] = os.stat(f"{self.root}/{relative}", follow_symlinks=kind != "link")
            except FileNotFoundError:
                continue
        return statuses

    def _add(self, tar: tarfile.TarFile, relative: str, status: os.stat_result) -> None:
        entry = tarfile.TarInfo(relative)
        entry.mode = 0o755 if status.st_mode & stat.S_IXUSR else 0o644
        if _is_source(relative, status) and status.st_ctime_ns >= self._recent_since:
            source = (self.root / relative).read_bytes()
            entry.size = len(source)
            self._digests[relative] = hashlib.sha256(source).digest()
            tar.addfile(entry, io.BytesIO(source))
            return
        if stat.S_ISREG(status.st_mode):
            with open(self.root / relative, "rb") as file:
                entry.size = os.fstat(file.fileno()).st_size
                tar.addfile(entry, file)
            return
        if stat.S_ISLNK(status.st_mode):
            entry.type = tarfile.SYMTYPE
            entry.linkname = os.readlink(self.root / relative)
        else:
            entry.type = tarfile.DIRTYPE
        tar.addfile(entry)

    def _check_size(self) -> None:
        limit = os.environ.get(_LIMIT_VARIABLE, str(_DEFAULT_LIMIT_MB))
        if not limit.isdecimal():
            raise FlameError(FlameErrorCode.INVALID_CONFIG, f"{_LIMIT_VARIABLE} must be a whole number")
        sizes: Counter[str] = Counter()
        for relative, status in self._entries.items():
            sizes[relative.partition("/")[0]] += max(status.st_size, _ENTRY_BYTES)
        if sizes.total() <= int(limit) << 20:
            return
        largest = "".join(f"\n  {size / 2**20:9.1f} MiB  {name}" for name, size in sizes.most_common(5))
        raise FlameError(
            FlameErrorCode.INVALID_CONFIG,
            f"{self.root} is too large to send to the workers: {sizes.total() / 2**20:.0f} MiB, "
            f"over the limit of {limit} MiB. Its largest entries are{largest}\n"
            "Run from a directory that holds only the code, list these in .flameignore "
            f"or under `package.excludes` in flame.yaml, or raise {_LIMIT_VARIABLE}",
        )


def _is_source(relative: str, status: os.stat_result) -> bool:
    return relative.endswith(".py") and stat.S_ISREG(status.st_mode)


def _version(status: os.stat_result | None) -> tuple[int, int, int] | None:
    if status is None:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns


def _has_table(settings: bytes, names: str) -> bool:
    """By its header or a dotted key. Python 3.10 has no TOML parser."""
    settings = settings.removeprefix(codecs.BOM_UTF8)
    return re.search(rf"(?m)^\s*(\[+\s*({names})\s*[.\]]|({names})\.)".encode(), settings) is not None


def _generated_project(name: str) -> str:
    # JSON's strings are also TOML's.
    return f"""\
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"

[project]
name = {json.dumps(name.strip("._-") or "runner")}
version = "0.1.0"
requires-python = ">=3.9"
dependencies = []

{_NO_MODULES}"""
