"""The objects that this process has fetched, kept so that the next read costs only what has changed."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from flamepy._pickling.reader import Substitutes
from flamepy.core._cache.transport import Part
from flamepy.core._cache.values import ATOMS

MAX_OBJECTS = 1000
MAX_BYTES = 1 << 30

Address = tuple[str, str]
"""An endpoint and a key."""


class FetchMode(str, Enum):
    FULL = "full"
    PATCHES = "patches"


@dataclass
class Patch:
    version: int
    data: Any


class Base:
    """A base value that keeps its stored form, from which any number of separate copies can be made."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self._decoded: dict[None, Any] = {}

    def shared(self) -> Any:
        if self._decoded:
            return self._decoded[None]
        # Of two threads that decode at once, both return the first's value.
        return self._decoded.setdefault(None, self._part.decode())

    def private(self, substitutes: Substitutes | None = None) -> Any:
        if self._decoded and type(self._decoded[None]) in ATOMS:
            return self._decoded[None]
        value = self._part.decode_private(substitutes)
        return self._decoded.setdefault(None, value) if type(value) in ATOMS else value


class _DecodedOnUse:
    """A field that reads as the shared value of the `Base` put in it. `vars` gives the `Base` itself."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, kind: type) -> Any:
        value = None if instance is None else vars(instance)[self._name]
        return value.shared() if isinstance(value, Base) else value

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = value


@dataclass
class FetchResult:
    mode: FetchMode
    version: int
    base: Any = _DecodedOnUse()
    patches: list[Patch] = field(default_factory=list)
    size: int = field(default=0, compare=False)

    def to_object(self) -> Object:
        return Object(self.version, vars(self)["base"], self.patches, size=self.size)


@dataclass
class Object:
    version: int
    data: Any = _DecodedOnUse()
    patches: list[Patch] = field(default_factory=list)
    # What each deserializer made of this version.
    materialized: dict[Any, Any] = field(default_factory=dict)
    size: int = field(default=0, compare=False)
    # The identity that read it. Another tenant's object may have the same key and version.
    reader: object = field(default=None, compare=False, repr=False)

    def private_base(self, substitutes: Substitutes | None = None) -> Any:
        base = vars(self)["data"]
        return base.private(substitutes) if isinstance(base, Base) else base


class FetchedObjects(MutableMapping[Address, Object]):
    """The least recently used leave first, and the latest always stays. The caller does the locking.

    An object that this process has patched is out of date, so the mapping no longer shows it. It is
    kept all the same, since everything in it still holds and the next read then fetches one patch.
    """

    def __init__(self, max_objects: int = MAX_OBJECTS, max_bytes: int = MAX_BYTES) -> None:
        self.max_objects = max_objects
        self.max_bytes = max_bytes
        self._objects: OrderedDict[Address, Object] = OrderedDict()
        self._patched: set[Address] = set()
        self._bytes = 0

    def use(self, address: Address) -> Object | None:
        cached = self._objects.get(address)
        if cached is not None:
            self._objects.move_to_end(address)
        return cached

    def note_patched(self, address: Address) -> None:
        if address in self._objects:
            self._patched.add(address)

    def extend(self, address: Address, cached: Object, fetched: FetchResult) -> None:
        """Adds the patches that `cached` lacks; another thread may have added some meanwhile."""
        is_kept = self._objects.get(address) is cached
        if is_kept:
            self.discard(address)
        if fetched.version > cached.version:
            cached.patches.extend(patch for patch in fetched.patches if patch.version > cached.version)
            cached.version = fetched.version
            cached.materialized = {}
            cached.size += fetched.size
        if is_kept:
            self[address] = cached

    def discard(self, address: Address) -> None:
        self._patched.discard(address)
        cached = self._objects.pop(address, None)
        if cached is not None:
            self._bytes -= cached.size

    def discard_matching(self, matches: Callable[[str], bool]) -> None:
        for address in [address for address in self._objects if matches(address[1])]:
            self.discard(address)

    def clear(self) -> None:
        self._objects.clear()
        self._patched.clear()
        self._bytes = 0

    def __setitem__(self, address: Address, cached: Object) -> None:
        self.discard(address)
        self._objects[address] = cached
        self._bytes += cached.size
        while len(self._objects) > 1 and self._is_over_limit():
            oldest = next(iter(self._objects))
            self.discard(oldest)

    def _is_over_limit(self) -> bool:
        return len(self._objects) > self.max_objects or self._bytes > self.max_bytes

    def __getitem__(self, address: Address) -> Object:
        if address in self._patched:
            raise KeyError(address)
        return self._objects[address]

    def __delitem__(self, address: Address) -> None:
        if address not in self:
            raise KeyError(address)
        self.discard(address)

    def __iter__(self) -> Iterator[Address]:
        return (address for address in self._objects if address not in self._patched)

    def __len__(self) -> int:
        return len(self._objects) - len(self._patched)
