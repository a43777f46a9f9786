"""Inside a crate, imports between folders run one way.

At the top of a crate, no files or folders import each other in a circle. Lower down, the files of one folder
may, since they are one module's parts, but no circle passes through a folder.
"""

import re

import pytest
from harness import ROOT

CRATES = sorted(path.parent for path in ROOT.glob("crates/*/Cargo.toml"))
COMMENT_OR_TEXT = re.compile(r"""//[^\n]*|r#".*?"#|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*["]""", re.DOTALL)
PATH_START = re.compile(r"\b(?:crate|super|self)::")


def modules_of(source):
    """Each module's path within the crate, with its code. Tests may import anything."""
    modules = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        if parts[-1] != "tests":
            code = COMMENT_OR_TEXT.sub("", file.read_text()).split("#[cfg(test)]\nmod tests {")[0]
            modules[parts[:-1] if parts[-1] in ("lib", "main", "mod") else parts] = code
    return modules


def paths_at(code, start):
    """The paths of the `use` tree or plain path that begins there."""
    paths = []
    open_prefixes = []
    current = []
    for token in re.finditer(r"\w+|::|\S", code[start:]):
        word = token[0]
        if word == "{" and code[start : start + token.start()].endswith("::"):
            open_prefixes.append(list(current))
        elif word in ",}" and open_prefixes:
            if len(current) > len(open_prefixes[-1]):
                paths.append(current)
            if word == "}":
                open_prefixes.pop()
            if not open_prefixes:
                return paths
            current = list(open_prefixes[-1])
        elif word.isidentifier():
            current.append(word)
        elif word != "::":
            break
    return [*paths, current]


def imports_of(module, modules):
    """A module imports those that it declares, and those that it names by a path."""
    found = {other for other in modules if other[:-1] == module and other != module}
    code = modules[module]
    for start in PATH_START.finditer(code):
        if code[: start.start()].endswith("::"):
            continue
        for path in paths_at(code, start.start()):
            target = module
            for word in path:
                if word == "crate":
                    target = ()
                elif word == "super":
                    target = target[:-1]
                elif (*target, word) in modules:
                    target = (*target, word)
                elif word != "self":
                    break
            found.add(target)
    return found


def reachable(graph, start):
    found = set()
    waiting = [start]
    while waiting:
        new = graph[waiting.pop()] - found
        found |= new
        waiting += new
    return found


def in_circles(source):
    """The files and folders that import themselves by way of their siblings or their parent."""
    modules = modules_of(source)
    folders = {file.parent.relative_to(source).parts for file in source.rglob("*.rs")}
    found = set()
    for folder in folders:
        inside = {module for module in modules if module[: len(folder)] == folder}
        depth = len(folder) + 1
        graph = {module[:depth]: set() for module in inside}
        for module in inside:
            imported = {other[:depth] for other in imports_of(module, modules) & inside}
            graph[module[:depth]] |= imported - {module[:depth]}
        checked = [part for part in graph if part != folder and (part in folders or not folder)]
        found |= {"/".join(part) for part in checked if part in reachable(graph, part)}
    return found


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_a_crate_has_no_import_circle(crate):
    assert in_circles(crate / "src") == set()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a/x.rs": "use crate::{b::{y::Y, Z}};", "b/y.rs": "fn f() { crate::a::f() }"}, {"a", "b"}),
        ({"a/x.rs": "use super::super::Thing;"}, {"a"}),
        ({"a/c/mod.rs": "use super::x::X;", "a/x.rs": "use super::c::C;"}, {"a/c"}),
        ({"a/x.rs": "use super::A; use crate::b::y::{self, Y};", "b/y.rs": "// crate::a::x"}, set()),
    ],
)
def test_circles_are_found(tmp_path, files, expected):
    for name, code in {"lib.rs": "", "a/mod.rs": "", "b/mod.rs": "", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(code)
    assert in_circles(tmp_path) == expected
