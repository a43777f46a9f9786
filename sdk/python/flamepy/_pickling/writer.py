"""Pickling that marks a script's definitions for `reader`, and names the variable that cannot be sent."""

from __future__ import annotations

import contextlib
import enum
import functools
import logging
import os
import pickle
from collections.abc import Callable, Mapping
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from cloudpickle import cloudpickle

from flamepy._notices import tell
from flamepy._pickling import decorated, definitions, imported, scripts, special
from flamepy._pickling.scripts import SCRIPT_MARK, STAMPS_MARK, Script, Stamp

Pieces = list[bytes | memoryview]
Roots = Callable[[], Mapping[str, Any]]

PROTOCOL = 5

_STAMPED_BY_REPR = frozenset({type(None), bool, float, ModuleType})
# Two variables that hold the same one of these do not depend on each other.
UNCHANGING = (
    str,
    bytes,
    tuple,
    frozenset,
    enum.Enum,
    logging.Logger,
    type,
    FunctionType,
    BuiltinFunctionType,
    ModuleType,
    CodeType,
)
_REWORDED = (TypeError, ValueError, AttributeError, RuntimeError, NotImplementedError, pickle.PicklingError)


def _reduce_code(code: CodeType) -> tuple[Any, ...]:
    """Keeps the file name, which newer versions of cloudpickle drop, and tracebacks need."""
    make, fields = cloudpickle.Pickler.dispatch_table[CodeType](code)
    return make, tuple(
        code.co_filename if type(it) is str and it == "<dynamic-code>" else it for it in fields
    )


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """For a service or a call: definitions go as they are now."""

    dispatch_table = cloudpickle.Pickler.dispatch_table.new_child({CodeType: _reduce_code})

    def __init__(self, write: Callable[[Any], object]) -> None:
        super().__init__(SimpleNamespace(write=write), PROTOCOL)
        # The random generators that were copied.
        self.generators: list[object] = []
        self.stamps: dict[Script, _Stamps] = {}

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is FunctionType or issubclass(kind, type):
            if not definitions.is_sent_by_value(value):
                return NotImplemented
            return self._reduce_definition(value)
        name = kind.__name__
        if name in special.REDUCERS:
            module, reduce = special.REDUCERS[name]
            if kind.__module__ == module:
                return reduce(value)
        elif name in special.GENERATOR_TYPES and special.is_random_generator(value):
            reduced = special.reduce_generator(value)
            if reduced is NotImplemented:
                self.generators.append(value)
            return reduced
        if kind.__module__ == "__main__" and special.has_own_rule(kind):
            if special.extends_random(value):
                self.generators.append(value)
            return NotImplemented if kind in self.dispatch_table else special.reduce_by_own_rule(value)
        return NotImplemented

    def _reduce_definition(self, definition: Any) -> Any:
        if isinstance(definition, type):
            return self._reduce_class(definition)
        if decorated.is_dispatcher(definition):
            return decorated.reduce_dispatcher(definition)
        return self._reduce_function(definition)

    def _reduce_class(self, kind: type) -> Any:
        reduced = cloudpickle._class_reduce(kind)
        # Such as the type of None, which has no importable name.
        if reduced is NotImplemented or len(reduced) == 2:
            return reduced
        make, (*args, _), (attributes, slots), *rest = reduced
        if make is cloudpickle._make_skeleton_class:
            args[3].update(_needed_at_creation(kind))
        else:
            args[3], attributes = _whole_enum(kind, attributes)
        extra = {SCRIPT_MARK: definitions.script_token_of(kind)}
        return make, (*args, extra), (self._attributes(kind, attributes), slots), *rest

    def _reduce_function(self, function: FunctionType) -> Any:
        make, (code, base, name, *args), (attributes, slots), *rest = self._dynamic_function_reduce(function)
        if definition_id := definitions.id_of(function):
            name = f"{definitions.FUNCTION_MARK}{definition_id}:{definitions.script_token_of(function)}"
        script = scripts.owning(function.__globals__)
        if script and self._shares_globals(script):
            base[SCRIPT_MARK] = script.token
            slots["__globals__"] = self._globals(script, slots["__globals__"])
        return make, (code, base, name, *args), (self._attributes(function, attributes), slots), *rest

    def _attributes(self, definition: Any, now: dict[str, Any]) -> dict[str, Any]:
        return now

    def _shares_globals(self, script: Script) -> bool:
        return True

    def _globals(self, script: Script, now: dict[str, Any]) -> dict[str, Any]:
        stamps = self.stamps.setdefault(script, _Stamps(script))
        # After `from os import environ`, a copy would take the caller's variables to any cluster.
        sent = {name: special.ENVIRON if value is os.environ else value for name, value in now.items()}
        return sent | {STAMPS_MARK: {name: stamps.of(name, value) for name, value in sent.items()}}


class ValuePickler(Pickler):
    """For a result or a stored value: a definition from another process goes back as it came.

    What tasks have cached on a class or in a global is then neither sent nor a reason to fail.
    """

    def _reduce_definition(self, definition: Any) -> Any:
        origin = definitions.origin_of(definition)
        if origin is None or origin.attributes is None:
            return super()._reduce_definition(definition)
        if origin.pickled is None:
            origin.pickled = _pickle_alone(definition)
        return pickle.loads, (origin.pickled,)

    def _shares_globals(self, script: Script) -> bool:
        """A closure that a task returns takes its globals with it, and changes no other process's."""
        return script.is_own


class _AsArrivedPickler(Pickler):
    def _attributes(self, definition: Any, now: dict[str, Any]) -> dict[str, Any]:
        origin = definitions.origin_of(definition)
        if origin is None or origin.attributes is None:
            return now
        return origin.attributes

    def _globals(self, script: Script, now: dict[str, Any]) -> dict[str, Any]:
        return now if script.is_own else script.as_arrived(list(now))


class _DigestPickler(Pickler):
    """Definitions stand for themselves, and a function's globals have stamps of their own."""

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        is_definition = issubclass(kind, type | FunctionType) or kind.__name__ == "_lru_cache_wrapper"
        if is_definition and definitions.is_sent_by_value(value):
            definition_id = definitions.id_of(value)
            if definition_id:
                return _Named, (definition_id,)
        return super().reducer_override(value)

    def _globals(self, script: Script, now: dict[str, Any]) -> dict[str, Any]:
        return {}


class _Named:
    """Stands for a definition in a pickle that is only digested."""


class _Stamps:
    """The stamps of one script's variables in one pickle."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self._known: dict[str, Stamp] = {}
        # Every object that each variable leads to, by its id.
        self.reached: dict[str, dict[int, tuple[int, Any]]] = {}

    def of(self, name: str, value: Any) -> Stamp:
        if name not in self._known:
            self._known[name] = self._make(name, value)
        return self._known[name]

    def _make(self, name: str, value: Any) -> Stamp:
        kind = type(value)
        is_short = (kind is int and value.bit_length() <= 64) or (kind is str and len(value) <= 64)
        if is_short or kind in _STAMPED_BY_REPR:
            return repr(value), [], None
        if kind.__name__ == "memmap" and getattr(value, "mode", None) in ("r+", "w+"):
            _tell_of_mapped_file(name)
        digest, reached = _digested(value)
        sharers = [other for other, theirs in self.reached.items() if _share_state(reached, theirs)]
        self.reached[name] = reached
        if isinstance(value, UNCHANGING):
            return digest, sharers, None
        return digest, sharers, imported.module_holding(name, value, self._script.variables)


@functools.cache
def _tell_of_mapped_file(name: str) -> None:
    tell(
        f"`{name}` is a memmap, of which each process gets a copy, so what a task writes to it does not "
        "reach the file; open the file inside the task"
    )


def digest_of(value: Any) -> str:
    return _digested(value)[0]


def _digested(value: Any) -> tuple[str, dict[int, tuple[int, Any]]]:
    """Also gives every object that the value leads to, by its id."""
    import hashlib

    digest = hashlib.sha1(usedforsecurity=False)
    pickler = _DigestPickler(lambda piece: digest.update(_contiguous(piece)))
    # The pickle itself is about to fail in the same way, and can say where.
    with contextlib.suppress(Exception):
        pickler.dump(value)
    return digest.hexdigest(), pickler.memo.copy()


def _share_state(one: dict[int, tuple[int, Any]], other: dict[int, tuple[int, Any]]) -> bool:
    for address in one.keys() & other.keys():
        shared = one[address][1]
        is_data_type = "dtype" in type(shared).__name__.lower()
        if not isinstance(shared, UNCHANGING) and not is_data_type:
            return True
    return False


def _needed_at_creation(kind: type) -> dict[str, Any]:
    """Set on a class that exists, `__slots__` would give it no slots."""
    needed: dict[str, Any] = {"__qualname__": kind.__qualname__}
    slots = vars(kind).get("__slots__")
    has_members = any(isinstance(value, MemberDescriptorType) for value in vars(kind).values())
    # `NamedTuple` and `TypedDict` are functions that make the class, and choose its slots themselves.
    is_made = any(isinstance(base, FunctionType) for base in vars(kind).get("__orig_bases__", ()))
    if slots is not None and (has_members or not slots) and not is_made:
        needed["__slots__"] = slots
    return needed


def _whole_enum(kind: Any, attributes: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its members' values and its attributes. cloudpickle drops aliases, and what `__init__` set."""
    members = kind.__members__
    attributes = {name: value for name, value in attributes.items() if name not in members}
    attributes[definitions.MEMBERS_MARK] = {
        name: {key: value for key, value in vars(member).items() if not key.endswith("_")}
        for name, member in members.items()
    }
    return {name: member.value for name, member in members.items()}, attributes


def _pickle_alone(definition: Any) -> bytes:
    try:
        pickled = dumps_as_arrived(definition)
    except Exception as error:
        # The process that it came from needs only its id.
        why = f"{definition.__qualname__} could not be sent on from the task that used it: {error}"
        pickled = pickle.dumps(special.Deferred(_refuse, why), PROTOCOL)
    return definitions.mark_as_alone(pickled, definitions.id_of(definition) or "")


def _refuse(why: str) -> None:
    raise pickle.UnpicklingError(why)


def _contiguous(piece: Any) -> Any:
    return piece.raw() if isinstance(piece, pickle.PickleBuffer) else piece


def pickled(
    value: Any,
    kind: Callable[[Callable[[Any], object]], Pickler] = ValuePickler,
    roots: Roots | None = None,
    generators: list[object] | None = None,
) -> Pieces:
    """Large pieces are the value's own memory, so it must not change until they are sent.

    `roots` names the parts of the value, for an error. Copied random generators are added to `generators`.
    """
    written: list[Any] = []
    pickler = kind(written.append)
    try:
        pickler.dump(value)
    except Exception as error:
        raise _naming_the_holder(error, value, kind, roots() if roots else {"value": value}) from None
    if generators is not None:
        generators.extend(pickler.generators)
    return written if len(written) == 1 else [_contiguous(piece) for piece in written]


def dumps(value: Any, roots: Roots | None = None) -> bytes:
    return b"".join(pickled(value, ValuePickler, roots))


def dumps_as_arrived(value: Any) -> bytes:
    return b"".join(pickled(value, _AsArrivedPickler))


def _naming_the_holder(
    error: Exception, value: Any, kind: Callable[[Callable[[Any], object]], Pickler], roots: Mapping[str, Any]
) -> Exception:
    """The same error, saying where the object is. Pickling again shows which object was the last."""
    from flamepy._pickling.holders import holder_of

    seen: list[object] = []
    pickler = kind(lambda _: None)
    reduce = pickler.reducer_override

    def note(part: object) -> Any:
        seen.append(part)
        del seen[:-8]
        return reduce(part)

    pickler.reducer_override = note  # type: ignore[method-assign,assignment]
    with contextlib.suppress(Exception):
        pickler.dump(value)
    # The very last may be something that an object's `__getstate__` made on the way.
    holders = (holder_of(part, roots) for part in reversed(seen))
    holder = next(filter(None, holders), None)
    if holder is None:
        return error
    message = f"{error}: it is in {holder}"
    if type(error) in _REWORDED:
        return type(error)(message)
    error.__notes__ = [*getattr(error, "__notes__", ()), message]
    return error
