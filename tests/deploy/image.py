"""What the Dockerfile says about the image."""

import shlex

from harness import ROOT

_TEXT = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ")
INSTRUCTIONS = [shlex.split(line) for line in _TEXT.splitlines() if line and not line.startswith("#")]


def arguments_of(keyword):
    """One list for each such instruction."""
    return [words[1:] for words in INSTRUCTIONS if words[0] == keyword]


def _owned_directories():
    (words,) = (words for words in arguments_of("RUN") if words[0] == "useradd")
    return [word for word in words[words.index("install") :] if word.startswith("/")]


UID = int(arguments_of("USER")[-1][0].split(":")[0])
ENV = dict(word.split("=", 1) for word in arguments_of("ENV")[-1])
(WORKDIR,) = arguments_of("WORKDIR")[-1]
OWNED_DIRECTORIES = _owned_directories()
