"""A project's requirements.txt, rewritten to hold on a worker."""

import codecs
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from flamepy.runner._caller.requirements.lists import Lists, invalid_config

_COMMENT = re.compile(r"(^|\s)#.*")
_INCLUDE = re.compile(r"(?P<option>-r|-c|--requirement|--constraint)[\s=]*(?P<path>.+)")
_EDITABLE = re.compile(r"^(-e|--editable)[\s=]*")
_LOCAL_PATH = re.compile(
    r"(?P<name>[\w.-]+(\[.*\])?\s*@\s*)?(?P<scheme>file:(//)?)?(?P<path>[./][^\[;#]*?)"
    r"(?P<rest>\[.*|\s*[;#].*|\s+--.*)?"
)
_FLAMEPY = re.compile(r"^flamepy(?![\w.-])|[#&]egg=flamepy(?![\w.-])", re.IGNORECASE)


def read_list(path: Path, root: Path, lists: Lists, into: list[str], parents: Sequence[Path] = ()) -> None:
    """Takes in the lists that this one names too, since they may lie outside the package."""
    if path.resolve() in parents:
        return
    for line in _logical_lines(path):
        include = _INCLUDE.fullmatch(line)
        if include and "://" not in include["path"]:
            is_constraint = include["option"] in ("-c", "--constraint")
            included = path.parent / include["path"].strip("\"'")
            if not included.is_file():
                raise invalid_config(f"{path} has the line `{line}`, but there is no file {included}")
            target = lists.constraints if is_constraint else into
            read_list(included, root, lists, target, [*parents, path.resolve()])
        elif requirement := _for_a_worker(line, path, root):
            into.append(requirement)


def _logical_lines(path: Path) -> Iterator[str]:
    """Without comments, and with continued lines joined."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise invalid_config(f"cannot read {path}: {error.strerror}") from None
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
        raise invalid_config(
            f"{path} has the line `{line}`, but only {root} is sent to the workers; "
            f"make a link to {written} in it, and name the link"
        )
    return requirement
