"""Imports in the Python package run one way.

In each folder, the files and the folders directly inside it must form no circle. A folder counts as one
thing, which imports whatever any file under it imports. Imports in functions and under TYPE_CHECKING count.
"""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest
from harness import ROOT

PACKAGE = ROOT / "sdk/python/flamepy"
PUBLIC = {"cache", "core", "lease", "proto", "runner", "service", "tools", "util"}


def modules_in(package):
    """Each file by its module's name, as a tuple. A package's own file is its member `__init__`."""
    files = sorted([*package.rglob("*.py"), *package.rglob("*.pyi")])
    return {file.relative_to(package.parent).with_suffix("").parts: file for file in files}


def names_imported_by(module, file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield tuple(alias.name.split("."))
        elif isinstance(node, ast.ImportFrom):
            source = module[: -node.level] if node.level else ()
            if node.module:
                source += tuple(node.module.split("."))
            for alias in node.names:
                yield (*source, alias.name)


def module_that_has(name, modules):
    """None for a name from outside the package."""
    while name:
        if name in modules:
            return name
        if (*name, "__init__") in modules:
            return (*name, "__init__")
        name = name[:-1]
    return None


def imports_in(package):
    """Pairs of an importing and an imported module."""
    modules = modules_in(package)
    for importer, file in modules.items():
        for name in names_imported_by(importer, file):
            imported = module_that_has(name, modules)
            if imported is not None and imported != importer:
                yield importer, imported


def find_circle(package):
    """The members of one circle, or None."""
    graph = defaultdict(set)
    for importer, imported in imports_in(package):
        # An import joins the two entries at which the paths of its modules part.
        depth = 1
        while importer[:depth] == imported[:depth]:
            depth += 1
        graph[".".join(importer[:depth])].add(".".join(imported[:depth]))
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return None


def is_under(module, folder):
    return Path(*module[1:]).is_relative_to(folder)


def test_the_package_has_no_import_circle():
    assert find_circle(PACKAGE) is None


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("_client", {"_instance", *PUBLIC}),
        ("_instance", {"_client", *PUBLIC}),
        ("runner/_caller", {"runner/_task"}),
        ("runner/_task", {"runner/_caller"}),
    ],
)
def test_each_side_keeps_to_itself(folder, forbidden):
    imports = [pair for pair in imports_in(PACKAGE) if is_under(pair[0], folder)]
    assert imports
    assert [pair for pair in imports if any(is_under(pair[1], other) for other in forbidden)] == []


@pytest.mark.parametrize(
    "import_back",
    [
        "import sample.upper.other",
        "from sample.upper import other",
        "from sample.upper import VALUE",
        "from ..upper.other import VALUE",
        "def later():\n    from sample.upper.other import VALUE",
        "if TYPE_CHECKING:\n    from sample.upper.other import VALUE",
    ],
)
def test_the_checker_finds_a_circle(tmp_path, import_back):
    package = tmp_path / "sample"
    for name in ("__init__", "upper/__init__", "upper/user", "upper/other", "lower/used"):
        file = package / f"{name}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("import os\n")
    (package / "upper/user.py").write_text("from sample.lower import used\n")
    assert find_circle(package) is None

    # No file is in a circle, but the two folders are.
    (package / "lower/other.py").write_text(import_back)
    assert find_circle(package) == {"sample.upper", "sample.lower"}
