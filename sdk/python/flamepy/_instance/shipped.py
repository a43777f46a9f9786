"""Giving an instance its own copy of its package's files, so that relative paths to them work."""

import os
import stat

# What a Runner adds to its package, for the worker to install from.
REQUIREMENTS_FILE = ".flame-requirements.txt"
CONSTRAINTS_FILE = ".flame-constraints.txt"
OVERRIDES_FILE = ".flame-overrides.txt"
GENERATED_FILES = (REQUIREMENTS_FILE, CONSTRAINTS_FILE, OVERRIDES_FILE)
SETTINGS_FILE = "pyproject.toml"
# In a package's settings, this line separates the project's own text from the Runner's.
ADDED_SETTINGS_MARK = b"\n# Flame added the rest of this file.\n"

# The worker sets this if the working directory is this instance's alone.
_OWN_DIRECTORY = "FLAME_OWN_DIRECTORY"
# An isolated instance's directory is in memory, and counts against the instance's limit.
_ISOLATED_FILE_BYTES = 1 << 20
_ISOLATED_TOTAL_BYTES = 32 << 20
_PAGE_BYTES = 4096
_CHUNK_BYTES = 1 << 30
_SETUPTOOLS_OUTPUT = ("bdist.", "lib", "scripts-", "temp.")

# The directory that `copy_shipped_files` filled, if it filled one.
copied_to: str | None = None


def copy_shipped_files(source: str) -> None:
    """Fills the working directory from `source`, unless the application names one that instances share."""
    global copied_to
    if not os.environ.get(_OWN_DIRECTORY) or os.listdir():
        return
    # Only an isolated instance has a relay.
    _Copier(is_isolated="FLAME_RELAY" in os.environ).copy_package(source)
    copied_to = os.getcwd()


class _Copier:
    def __init__(self, is_isolated: bool) -> None:
        self._is_isolated = is_isolated
        self._bytes_copied = 0

    def copy_package(self, source: str) -> None:
        for entry in _shipped_entries(source):
            if entry.name in GENERATED_FILES or _is_left_by_the_build(entry):
                continue
            if entry.name == SETTINGS_FILE and entry.is_file():
                _copy_own_settings(entry)
            else:
                self._copy_entry(entry, entry.name)

    def _copy_entry(self, entry: os.DirEntry[str], target: str) -> None:
        # A relative symlink is the project's own. An absolute one stands for a file of the shared package.
        if entry.is_symlink() and not os.path.isabs(os.readlink(entry)):
            os.symlink(os.readlink(entry), target)
        elif entry.is_dir(follow_symlinks=False):
            os.mkdir(target)
            for child in _shipped_entries(entry.path):
                self._copy_entry(child, f"{target}/{child.name}")
        elif entry.is_file():
            self._copy_or_symlink(entry, target)

    def _copy_or_symlink(self, entry: os.DirEntry[str], target: str) -> None:
        status = entry.stat()
        total = self._bytes_copied + max(status.st_size, _PAGE_BYTES)
        if self._is_isolated and (status.st_size > _ISOLATED_FILE_BYTES or total > _ISOLATED_TOTAL_BYTES):
            # The package is mounted read-only there, so nothing can be written through the symlink.
            os.symlink(entry.path, target)
            return
        self._bytes_copied = total
        with open(entry, "rb", buffering=0) as original, open(target, "xb", buffering=0) as copy:
            _copy_content(original.fileno(), copy.fileno())
            os.fchmod(copy.fileno(), stat.S_IMODE(status.st_mode))


def _shipped_entries(directory: str) -> list[os.DirEntry[str]]:
    """In order, so that every instance copies and symlinks the same files."""
    with os.scandir(directory) as entries:
        shipped = [entry for entry in entries if not _is_made_by_python(entry.name)]
    return sorted(shipped, key=lambda entry: entry.name)


def _is_made_by_python(name: str) -> bool:
    return name == "__pycache__" or name.endswith(".egg-info")


def _is_left_by_the_build(entry: os.DirEntry[str]) -> bool:
    """setuptools builds a project inside the package's directory."""
    if entry.name != "build" or not entry.is_dir():
        return False
    names = os.listdir(entry)
    has_built = any(name.startswith("bdist.") for name in names)
    return has_built and all(name.startswith(_SETUPTOOLS_OUTPUT) for name in names)


def _copy_own_settings(entry: os.DirEntry[str]) -> None:
    with open(entry, "rb") as original:
        own, _, _ = original.read().partition(ADDED_SETTINGS_MARK)
    if own:
        with open(entry.name, "xb") as copy:
            copy.write(own)
            os.fchmod(copy.fileno(), stat.S_IMODE(entry.stat().st_mode))


def _copy_content(original: int, copy: int) -> None:
    try:
        # Where the file system can, this shares the blocks until one side writes to them.
        while os.copy_file_range(original, copy, _CHUNK_BYTES):
            pass
    except (OSError, AttributeError):
        # It does not cross file systems, and some builds of Python lack it.
        while os.sendfile(copy, original, None, _CHUNK_BYTES):
            pass
