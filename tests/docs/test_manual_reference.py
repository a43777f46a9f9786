"""The manual's tables, against the source that they describe."""

import re
import subprocess

import pytest
from docs.pages import manual
from harness import BIN, ROOT


def found_in(pattern, *globs):
    files = [file for glob in globs for file in ROOT.glob(glob)]
    found = {name for file in files for name in re.findall(pattern, file.read_text(), re.MULTILINE)}
    assert found, f"nothing matches {pattern} in {globs}"
    return found


def words_in_code(*pages):
    spans = re.findall(r"`([^`\n]+)`", "".join(map(manual, pages)))
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def test_each_crate_uses_exactly_the_crates_that_the_architecture_lists():
    rows = re.findall(r"^\| `crates/([\w-]+)` \|.*\|(.*)\|$", manual("architecture.md"), re.MULTILINE)
    listed = {crate: set(re.findall(r"[\w-]+", uses)) for crate, uses in rows}
    actual = {
        file.parent.name: set(re.findall(r"^flame-([\w-]+)", file.read_text(), re.MULTILINE))
        for file in ROOT.glob("crates/*/Cargo.toml")
    }
    assert listed == actual


@pytest.mark.parametrize(
    ("source", "pages"),
    [
        ("application.rs", ["configuration.md"]),
        ("client.rs", ["configuration.md"]),
        ("cluster.rs", ["configuration.md", "object-cache.md"]),
        ("security.rs", ["configuration.md"]),
        ("provisioner.rs", ["operating.md", "deploy.md"]),
    ],
)
def test_every_key_is_described(source, pages):
    reading = r'\b(?:get|text|size|millis|path|seconds)\((?:section, )?"([\w.-]+)"'
    keys = found_in(reading, f"crates/config/src/{source}")
    parts = {part for key in keys for part in key.split(".")}
    assert parts - words_in_code(*pages) - {"contexts"} == set()


def test_the_variables_described_are_those_in_the_source():
    used = found_in(r"\bFLAME_[A-Z_]+", "crates/*/src/**/*.rs", "sdk/python/flamepy/**/*.py", "sdk/js/src/*")
    described = {word for word in words_in_code("configuration.md", "shims.md") if word.startswith("FLAME_")}
    assert described == used


def test_the_error_codes_described_are_those_in_the_source():
    source = (ROOT / "crates/core/src/model/error.rs").read_text()
    variants = re.findall(r"^    (\w+),$", re.search(r"enum ErrorCode \{(.*?)\}", source, re.DOTALL)[1], re.M)
    codes = {re.sub(r"(?<=.)([A-Z])", r"_\1", variant).upper() for variant in variants}
    assert set(re.findall(r"^\| `([A-Z_]+)` \|", manual("errors.md"), re.MULTILINE)) == codes


@pytest.mark.parametrize("program", ["flame", "flmctl", "flmadm"])
def test_every_subcommand_is_described(program):
    usage = subprocess.run([BIN / program, "-h"], capture_output=True, text=True, check=True).stdout
    subcommands = set(re.findall(r"^  ([a-z]+)  ", usage, re.MULTILINE))
    assert subcommands - words_in_code("commands.md") == {"help"}


def test_each_guarantee_names_a_test_that_exists():
    def exists(directory, file, test):
        if directory == "core/":
            path, start = ROOT / f"crates/core/tests/scenarios/{file}.rs", f"fn {test}("
        else:
            path, start = ROOT / f"tests/{directory or 'faults/'}test_{file}.py", f"def test_{test}("
        return path.exists() and start in path.read_text()

    named = re.findall(r"`((?:\w+/)*)(\w+): (\w+_\w+)`", manual("guarantees.md"))
    assert named
    assert [name for name in named if not exists(*name)] == []
