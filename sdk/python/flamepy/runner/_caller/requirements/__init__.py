"""What a worker installs for a packed directory, as files for uv that go into the archive."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from flamepy._errors import invalid_argument
from flamepy._instance import shipped
from flamepy._instance.shipped import GENERATED_FILES
from flamepy.runner._caller.requirements.lists import Lists
from flamepy.runner._caller.requirements.requirements_txt import read_list
from flamepy.runner._caller.requirements.uv_lock import read_lock
from flamepy.runner._shared.workspace import PACKAGE_VARIABLE

_LIST_FILE = "requirements.txt"


def requirement_files(
    root: Path, packed: Collection[str], is_project: bool, dependencies: Sequence[str]
) -> dict[str, bytes]:
    """The files to add to the archive, by name. The worker also installs `root` itself if `is_project`."""
    added = sorted(_checked(dependency) for dependency in dependencies)
    lists = _inherited(root)
    if lists is None:
        lists = read_lock(root, is_project, added)
    if lists is None:
        lists = Lists()
        if _LIST_FILE in packed:
            read_list(root / _LIST_FILE, root, lists, lists.requirements)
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
        raise invalid_argument(
            f"{dependency!r} in `dependencies` is not one requirement, such as 'numpy>=2'; "
            f"options and comments belong in {_LIST_FILE}"
        )
    return text


def _inherited(root: Path) -> Lists | None:
    """A task that packs its own package's files passes on that package's versions."""
    package = os.environ.get(PACKAGE_VARIABLE)
    if not package or str(root) not in (package, shipped.copied_to):
        return None
    requirements, constraints, overrides = (_lines_if_any(Path(package, name)) for name in GENERATED_FILES)
    return Lists(requirements, constraints, overrides) if requirements else None


def _lines_if_any(path: Path) -> list[str]:
    return path.read_text("utf-8").splitlines() if path.exists() else []
