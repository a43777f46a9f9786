"""The manual's code, run as a reader would: page by page, from nothing."""

import ast
import re
import subprocess
from dataclasses import replace

import pytest
from docs.pages import BLOCKS, PAGES, blocks, prose
from harness import BIN, ROOT, Cluster, clean_environment

INTERPRETERS = {
    "sh": (["bash", "-euo", "pipefail"], "sh"),
    "python": ([BIN / "python"], "py"),
    "js": (["node"], "mjs"),
}
PROMISED_OUTPUT = re.compile(r"^ *(?:print|console\.log)\(.*\);? +(?:#|//) (.*)$", re.MULTILINE)


def steps(page):
    """The blocks to save or run, each joined with those that continue it."""
    found = []
    for block in blocks(page):
        if block.mark == "continues":
            [it for it in found if it.language == block.language][-1].text += "\n" + block.text
        elif block.mark in ("", "saved only") and (block.file_name or block.language in INTERPRETERS):
            found.append(replace(block))
    return found


@pytest.fixture
def reader(tmp_path):
    """A directory like a clone's root, and an environment in which the first client starts a cluster."""
    directory = tmp_path / "clone"
    directory.mkdir()
    for name in ("examples", "sdk", "tests"):
        (directory / name).symlink_to(ROOT / name)
    # Only for its file, which keeps the local cluster off the usual ports.
    home = Cluster(tmp_path / "home").home
    env = {**clean_environment(home), "BROWSER": "true", "npm_config_offline": "true"}
    yield directory, env
    subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)


@pytest.mark.parametrize("page", [page for page in PAGES if steps(page)], ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, reader):
    directory, env = reader
    for step in steps(page):
        command, suffix = INTERPRETERS.get(step.language, (None, None))
        file = directory / (step.file_name or f"line_{step.line}.{suffix}")
        file.parent.mkdir(exist_ok=True)
        file.write_text(step.text)
        if not command or step.mark == "saved only":
            continue
        done = subprocess.run(
            [*command, file], cwd=directory, env=env, input="", capture_output=True, text=True, timeout=200
        )
        report = f"{step}\n{done.stdout}\n{done.stderr}"
        assert done.returncode == 0, report
        assert not re.search(r"^warning:", done.stderr, re.MULTILINE), report
        assert set(PROMISED_OUTPUT.findall(step.text)) <= set(done.stdout.splitlines()), report


def is_accounted_for(block):
    match block.mark:
        case "" if block.language == "rust,no_run":
            return f'/{block.page.relative_to(ROOT)}")]' in (ROOT / "crates/sdk/src/lib.rs").read_text()
        case "":
            return block.language in (*INTERPRETERS, "yaml", "text")
        case "continues":
            return block.language in INTERPRETERS
        case "saved only":
            return bool(block.file_name)
        case "run by":
            return block.page.name in (ROOT / block.detail).read_text()
        case "not run":
            return bool(block.detail)
    return False


def test_every_block_is_checked_or_says_why_not():
    assert [str(block) for block in BLOCKS if not is_accounted_for(block)] == []


def test_no_block_is_fenced_in_a_way_that_hides_it_from_these_tests():
    assert [page.name for page in PAGES if re.search(r"```|~~~", prose(page))] == []


@pytest.mark.parametrize("block", [it for it in BLOCKS if it.language == "python" and it.mark], ids=str)
def test_marked_python_parses(block):
    assert ast.parse(block.text).body
