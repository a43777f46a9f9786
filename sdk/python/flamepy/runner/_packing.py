"""Packing a directory for workers. The same files always give the same bytes, which name the package."""

import fnmatch
import gzip
import hashlib
import io
import json
import os
import re
import stat
import tarfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flamepy.core.types import FlameError, FlameErrorCode

_ALWAYS_EXCLUDED = (
    *(".venv", "venv", ".tox", "node_modules", ".git", ".DS_Store", "*.egg-info"),
    *("__pycache__", ".pytest_cache", ".ruff_cache", ".mypy_cache", "*.pyc", "*.pyo"),
)
_SETTINGS = "pyproject.toml"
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
        self._is_excluded = re.compile("|".join(map(fnmatch.translate, patterns))).match
        self._recent_since = time.time_ns() - _RECENT_NS
        self._entries = dict(self._walk())
        # Of the Python files whose timestamps are too recent to go by, as they were packed.
        self._digests: dict[str, bytes] = {}

    def has_directory(self, relative: str) -> bool:
        return relative == "." or (relative in self._entries and (self.root / relative).is_dir())

    def pack(self, archive: Path, name: str, dependencies: Sequence[str]) -> None:
        self._check_size()
        settings = self._completed_settings(name, dependencies)
        with (
            open(archive, "wb") as file,
            gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0) as zipped,
            tarfile.open(fileobj=zipped, mode="w") as tar,
        ):
            for relative, status in self._entries.items():
                if not (settings and relative == _SETTINGS):
                    self._add(tar, relative, status)
            if settings:
                entry = tarfile.TarInfo(_SETTINGS)
                entry.size = len(settings)
                tar.addfile(entry, io.BytesIO(settings))

    def edited_sources(self) -> dict[str, bytes | None]:
        """The Python files that differ from those packed, by relative path. None is for a deleted one."""
        now = dict(self._walk())
        edits: dict[str, bytes | None] = {
            relative: None
            for relative, status in self._entries.items()
            if relative not in now and _is_source(relative, status)
        }
        for relative, status in now.items():
            digest = self._digests.get(relative)
            if _is_source(relative, status) and (
                digest or _version(status) != _version(self._entries.get(relative))
            ):
                source = (self.root / relative).read_bytes()
                if hashlib.sha256(source).digest() != digest:
                    edits[relative] = source
        return edits

    def _completed_settings(self, name: str, dependencies: Sequence[str]) -> bytes | None:
        """A pyproject.toml for the archive, if the directory cannot be installed as it is."""
        own = self._read(_SETTINGS)
        if (
            "setup.py" in self._entries
            or _has_table(self._read("setup.cfg"), "metadata|options")
            or _has_table(own, r"build-system|tool\.poetry|tool\.setuptools")
        ):
            return None
        if not _has_table(own, "project"):
            return own + b"\n" + _generated_project(name, dependencies).encode()
        return None if self.has_directory("src") else own + b"\n" + _NO_MODULES.encode()

    def _read(self, relative: str) -> bytes:
        path = self.root / relative
        return path.read_bytes() if relative in self._entries and path.is_file() else b""

    def _walk(self, prefix: str = "") -> Iterator[tuple[str, os.stat_result]]:
        for name in sorted(os.listdir(self.root / prefix)):
            relative = prefix + name
            if relative == "dist" or self._is_excluded(name) or self._is_excluded(relative):
                continue
            try:
                status = os.lstat(f"{self.root}/{relative}")
            except FileNotFoundError:
                continue
            if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFLNK, stat.S_IFDIR):
                yield relative, status
            if stat.S_ISDIR(status.st_mode):
                yield from self._walk(f"{relative}/")

    def _add(self, tar: tarfile.TarFile, relative: str, status: os.stat_result) -> None:
        entry = tarfile.TarInfo(relative)
        entry.mode = 0o755 if status.st_mode & stat.S_IXUSR else 0o644
        if _is_source(relative, status) and status.st_ctime_ns >= self._recent_since:
            source = (self.root / relative).read_bytes()
            entry.size, self._digests[relative] = len(source), hashlib.sha256(source).digest()
            tar.addfile(entry, io.BytesIO(source))
            return
        if stat.S_ISREG(status.st_mode):
            with open(self.root / relative, "rb") as file:
                entry.size = os.fstat(file.fileno()).st_size
                tar.addfile(entry, file)
            return
        if stat.S_ISLNK(status.st_mode):
            entry.type, entry.linkname = tarfile.SYMTYPE, os.readlink(self.root / relative)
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
            "Run from a directory that holds only the code, list these under `package.excludes` "
            f"in flame.yaml, or raise {_LIMIT_VARIABLE}",
        )


def _is_source(relative: str, status: os.stat_result) -> bool:
    return relative.endswith(".py") and stat.S_ISREG(status.st_mode)


def _version(status: os.stat_result | None) -> tuple[int, int, int] | None:
    return status and (status.st_ino, status.st_size, status.st_ctime_ns)


def _has_table(settings: bytes, names: str) -> bool:
    """By its header or a dotted key. Python 3.10 has no TOML parser."""
    return re.search(rf"(?m)^\s*(\[+\s*({names})\s*[.\]]|({names})\.)".encode(), settings) is not None


def _generated_project(name: str, dependencies: Sequence[str]) -> str:
    # JSON's strings and arrays are also TOML's.
    return f"""\
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"

[project]
name = {json.dumps(name.strip("._-") or "runner")}
version = "0.1.0"
requires-python = ">=3.9"
dependencies = {json.dumps(sorted(dependencies), ensure_ascii=False)}

{_NO_MODULES}"""
