"""The manual's pages, and their fenced blocks. docs/contributing.md explains the marks."""

import re
from dataclasses import dataclass
from pathlib import Path

from harness import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@dataclass
class Block:
    page: Path
    line: int
    language: str
    text: str
    mark: str
    detail: str

    def __str__(self):
        return f"{self.page.name}:{self.line}"

    @property
    def file_name(self):
        named = re.match(r"(?:#|//) ([\w/]+\.\w+)\n", self.text)
        return named and named[1]


def blocks(page):
    text = page.read_text()
    for found in FENCED.finditer(text):
        mark, _, detail = (found[1] or "").partition(": ")
        yield Block(page, text.count("\n", 0, found.start(3)), found[2], found[3], mark, detail)


def prose(page):
    return FENCED.sub("", page.read_text())


def manual(name):
    return (ROOT / "docs" / name).read_text()


BLOCKS = [block for page in PAGES for block in blocks(page)]
