"""The three lists that uv is given, whichever file they were read from."""

from dataclasses import dataclass, field

from flamepy._instance.shipped import (
    CONSTRAINTS_FILE,
    OVERRIDES_FILE,
    REQUIREMENTS_FILE,
)
from flamepy.core.types import FlameError, FlameErrorCode


@dataclass
class Lists:
    requirements: list[str] = field(default_factory=list)
    # These choose a package's version, if something else asks for the package.
    constraints: list[str] = field(default_factory=list)
    # These replace what the project says about a package.
    overrides: list[str] = field(default_factory=list)

    def files(self) -> dict[str, bytes]:
        """Those that are not empty. With no file, the worker need not run uv."""
        include = [f"-c {CONSTRAINTS_FILE}"] if self.constraints else []
        contents = {
            REQUIREMENTS_FILE: [*include, *self.requirements],
            CONSTRAINTS_FILE: self.constraints,
            OVERRIDES_FILE: self.overrides,
        }
        return {name: joined(lines).encode() for name, lines in contents.items() if lines}


def joined(lines: list[str]) -> str:
    # uv refuses a second `--index-url`, which lists that include each other often repeat.
    return "".join(f"{line}\n" for line in dict.fromkeys(lines))


def invalid_config(message: str) -> FlameError:
    return FlameError(FlameErrorCode.INVALID_CONFIG, message)
