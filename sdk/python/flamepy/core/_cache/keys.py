"""Keys, checked by the server's rules so that a mistake is caught before a value is encoded and sent."""

from __future__ import annotations

import re
from dataclasses import dataclass

WILDCARD_SESSION = "*"

_FORBIDDEN = re.compile(r"\.\.|^\.\Z|[/\\\x00-\x1f\x7f-\x9f]")
# Each part names a file, and an object's id leaves room for the suffix of its patches' directory.
_MAX_NAME_BYTES = 255
_MAX_ID_BYTES = _MAX_NAME_BYTES - len(".deltas")


def _check(name: str, part: str, max_bytes: int) -> None:
    if not part:
        raise ValueError(f"{name} cannot be empty")
    if _FORBIDDEN.search(part):
        raise ValueError(
            f"{name} {part!r} contains invalid characters: "
            "it cannot be '.' or hold '..', a slash, a backslash or a control character"
        )
    if len(part.encode()) > max_bytes:
        raise ValueError(f"{name} is longer than {max_bytes} bytes")


@dataclass(frozen=True)
class ObjectKey:
    """`app/session/object`, the prefix `app/session`, or `app/*` for every session."""

    app_name: str
    session_id: str
    object_id: str | None = None

    def __post_init__(self) -> None:
        _check("app_name", self.app_name, _MAX_NAME_BYTES)
        _check("session_id", self.session_id, _MAX_NAME_BYTES)
        if self.app_name == "*":
            raise ValueError("Wildcard '*' not allowed for app_name")
        if self.object_id is None:
            return
        if self.is_all_sessions():
            raise ValueError("Wildcard session '*' cannot have object_id")
        _check("object_id", self.object_id, _MAX_ID_BYTES)
        if self.object_id == "*":
            raise ValueError("Wildcard '*' not allowed for object_id")

    @classmethod
    def from_path(cls, path: str) -> ObjectKey:
        parts = path.split("/")
        if len(parts) not in (2, 3):
            raise ValueError(f"Invalid object key path {path!r}: expected app/session or app/session/object")
        return cls(*parts)

    @classmethod
    def from_prefix(cls, prefix: str) -> ObjectKey:
        parts = prefix.split("/")
        if len(parts) != 2:
            raise ValueError(f"Invalid key prefix {prefix!r}: expected app/session")
        return cls(*parts)

    @classmethod
    def from_key(cls, key: str) -> ObjectKey:
        parts = key.split("/")
        if len(parts) != 3:
            # Programs of each generation match on one of the two openings.
            raise ValueError(f"Invalid object key {key!r}. Invalid key format: expected app/session/object")
        return cls(*parts)

    @classmethod
    def for_shared(cls, app_name: str) -> ObjectKey:
        return cls(app_name, "shared")

    @classmethod
    def for_all_sessions(cls, app_name: str) -> ObjectKey:
        return cls(app_name, WILDCARD_SESSION)

    def is_all_sessions(self) -> bool:
        return self.session_id == WILDCARD_SESSION

    def with_generated_id(self) -> ObjectKey:
        import uuid

        return ObjectKey(self.app_name, self.session_id, str(uuid.uuid4()))

    def to_prefix(self) -> str:
        return f"{self.app_name}/{self.session_id}"

    def to_key(self) -> str | None:
        return None if self.object_id is None else f"{self.to_prefix()}/{self.object_id}"

    def matches_key(self, key: str) -> bool:
        """Whether the full key `key` is this one, or lies under this prefix."""
        parts = key.split("/")
        return (
            len(parts) == 3
            and parts[0] == self.app_name
            and self.session_id in (parts[1], WILDCARD_SESSION)
            and self.object_id in (parts[2], None)
        )

    def __str__(self) -> str:
        return self.to_key() or self.to_prefix()
