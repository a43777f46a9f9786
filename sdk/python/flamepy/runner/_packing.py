"""Packing a directory for workers. The same files always give the same bytes, which name the package."""

import fnmatch
import gzip
import io
import json
import os
import re
import stat
import tarfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flamepy.core.types import FlameError, FlameErrorCode

_ALWAYS_EXCLUDED = (
    *(".venv", "venv", ".tox", "node_modules", ".git", ".DS_Store", "*.egg-info"),
    *("__pycache__", ".pytest_cache", ".ruff_cache", ".mypy_cache", "*.pyc", "*.pyo"),
)
_PROJECT_FILES = ("pyproject.toml", "setup.py", "setup.cfg")
_LIMIT_VARIABLE = "FLAME_PACKAGE_MAX_MB"
_DEFAULT_LIMIT_MB = 512
# What an entry weighs beyond its content, so that a million empty files also count as huge.
_ENTRY_BYTES = 4096


class Project:
    """A directory as it was when this object was made."""

    def __init__(self, root: Path, excludes: Iterable[str] = ()) -> None:
        self.root = root
        patterns = [pattern.removeprefix("./").rstrip("/") for pattern in (*_ALWAYS_EXCLUDED, *excludes)]
        self._is_excluded = re.compile("|".join(map(fnmatch.translate, patterns))).match
        self._entries = dict(self._walk())

    def has_directory(self, relative: str) -> bool:
        return relative == "." or (relative in self._entries and (self.root / relative).is_dir())

    def pack(self, archive: Path, name: str, dependencies: Sequence[str]) -> None:
        self._check_size()
        with (
            open(archive, "wb") as file,
            gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0) as zipped,
            tarfile.open(fileobj=zipped, mode="w") as tar,
        ):
            for relative, status in self._entries.items():
                self._add(tar, relative, status)
            if not any(name in self._entries for name in _PROJECT_FILES):
                text = _generated_project(name, dependencies).encode()
                entry = tarfile.TarInfo("pyproject.toml")
                entry.size = len(text)
                tar.addfile(entry, io.BytesIO(text))

    def edited_sources(self) -> dict[str, bytes]:
        """The Python files that have been changed or added since, by relative path."""
        return {
            relative: (self.root / relative).read_bytes()
            for relative, status in self._walk()
            if relative.endswith(".py")
            and stat.S_ISREG(status.st_mode)
            and _version(status) != _version(self._entries.get(relative))
        }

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


def _version(status: os.stat_result | None) -> tuple[int, int, int] | None:
    return status and (status.st_ino, status.st_size, status.st_ctime_ns)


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

[tool.setuptools]
py-modules = []
"""
