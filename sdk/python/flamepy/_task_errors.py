"""A failed task's error, which is both a `FlameError` and of the type that the task raised."""

from __future__ import annotations

import builtins
import contextlib
import copyreg
from collections.abc import Iterable
from types import MemberDescriptorType
from typing import Any
from weakref import WeakValueDictionary

from flamepy._errors import FlameError

# Bytes. A larger exception travels as its type alone.
_LARGEST_PICKLE = 1 << 20
# Raised in the caller, these would end its loop in silence.
_NEVER_RAISED = (StopIteration, StopAsyncIteration)


class _Combined(FlameError):
    """Comes before the task's own type among the bases. It is made by `_combine`, and never called."""

    # These hide a property of the same name in the other type.
    code = None  # type: ignore[assignment]
    message = None  # type: ignore[assignment]
    reason = None  # type: ignore[assignment]
    remote_type = None
    remote_traceback = None
    remote_error = None
    _plain: FlameError
    _builtin_names: list[str]
    _pickled: bytes | None

    def __str__(self) -> str:
        return str(self._plain)

    def __repr__(self) -> str:
        return repr(self._plain)

    def __bool__(self) -> bool:
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return typed, (self._plain, self._builtin_names, self._pickled)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()

    __eq__ = Exception.__eq__
    __hash__ = Exception.__hash__
    __setattr__ = Exception.__setattr__


_classes: WeakValueDictionary[type, type[_Combined]] = WeakValueDictionary()


def builtin_names(error: BaseException) -> list[str]:
    """Its built-in types, the nearest first. A caller can use these without unpickling anything."""
    return [kind.__name__ for kind in type(error).__mro__ if kind.__module__ == "builtins"]


def naming_its_type(error: FlameError) -> FlameError:
    """The text of a `KeyError` is only the key, so a printed error must say what was raised."""
    kind = error.remote_type
    if kind and not error.message.startswith(kind.rpartition(".")[2] + ":"):
        error.args = (f"{kind}: {error}",)
    return error


def typed(plain: FlameError, names: list[str], pickled: bytes | None = None) -> FlameError:
    """The error, as an instance of the task's own type too, or of the nearest that allows it.

    `pickled` is from `pickle_error`, and must be from a task whose results the caller would unpickle.
    """
    original = _unpickled(pickled)
    kinds = [getattr(builtins, name, None) for name in names]
    if original is not None:
        kinds = [*type(original).__mro__, *kinds]
    error = _first_combined(plain, kinds, original)
    if error is None:
        plain.remote_error = original
        return plain
    vars(error).update(_plain=plain, _builtin_names=names, _pickled=pickled, remote_error=original)
    return error


def retold(error: FlameError, message: str) -> FlameError:
    """The same failure, of the same types, in other words."""
    plain = FlameError(error.code, message, error.reason, error.remote_type, error.remote_traceback)
    plain = naming_its_type(plain)
    if isinstance(error, _Combined):
        return typed(plain, error._builtin_names, error._pickled)
    return plain


def pickle_error(error: BaseException) -> bytes | None:
    """As much of the exception as can be sent. Its constructor is not called again, unless it asks to be."""
    from flamepy._pickling.special import Deferred
    from flamepy._pickling.writer import dumps

    def small_pickle(value: object) -> bytes | None:
        try:
            pickled = dumps(value)
        except Exception:
            return None
        return pickled if len(pickled) <= _LARGEST_PICKLE else None

    if isinstance(error, _Combined):
        return error._pickled
    kind = type(error)
    attributes = _attributes(error)
    reducer_home = next(it for it in kind.__mro__ if "__reduce__" in vars(it) or "__reduce_ex__" in vars(it))
    has_own_reducer = reducer_home.__module__ != "builtins" or kind in copyreg.dispatch_table
    whole = small_pickle(error) if has_own_reducer else None
    if not whole:
        whole = small_pickle(Deferred(_assemble, kind, error.args, attributes))
    if whole:
        return whole
    args = tuple(it if small_pickle(it) else f"<{type(it).__name__}>" for it in error.args)
    attributes = {name: value for name, value in attributes.items() if small_pickle(value)}
    return small_pickle(Deferred(_assemble, kind, args, attributes))


def _unpickled(pickled: bytes | None) -> Exception | None:
    if pickled is None:
        return None
    from flamepy._pickling.reader import loads

    try:
        original = loads(pickled)
    except Exception:
        # Its module may be installed only where the task ran.
        return None
    return original if isinstance(original, Exception) else None


def _first_combined(plain: FlameError, kinds: Iterable[Any], original: Exception | None) -> _Combined | None:
    for kind in kinds:
        if not (isinstance(kind, type) and issubclass(kind, Exception)) or issubclass(FlameError, kind):
            continue
        if issubclass(kind, _NEVER_RAISED):
            return None
        # Some types cannot be subclassed, and some cannot be made without their own arguments.
        with contextlib.suppress(Exception):
            return _combine(plain, kind, original)
    return None


def _combine(plain: FlameError, kind: type[Exception], original: Exception | None) -> _Combined:
    combined = _classes.get(kind)
    if combined is None:
        # Tracebacks go on naming it FlameError. Its text names the task's type.
        namespace = {"__module__": FlameError.__module__}
        metaclass: Any = type(kind)
        combined = metaclass("FlameError", (_Combined, kind), namespace)
        _classes[kind] = combined
    if original is None:
        error = _assemble(combined, plain.args, {})
    else:
        error = _assemble(combined, original.args, _attributes(original))
    vars(error).update(vars(plain))
    error.__cause__ = plain.__cause__
    return error  # type: ignore[no-any-return]


def _assemble(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> Any:
    builtin = next(it for it in kind.__mro__ if it.__module__ == "builtins" and "__new__" in vars(it))
    # That of MemoryError refuses a class which has another exception before it among its bases.
    if builtin is MemoryError and issubclass(kind, _Combined):
        builtin = Exception
    error = builtin.__new__(kind, *args)
    BaseException.__setattr__(error, "args", args)
    fields = _fields(kind)
    for name, value in attributes.items():
        if name not in fields:
            vars(error)[name] = value
            continue
        # A read-only field, as of an exception group, was set from the arguments.
        with contextlib.suppress(AttributeError, TypeError):
            fields[name].__set__(error, value)
    return error


def _attributes(error: BaseException) -> dict[str, Any]:
    attributes = dict(vars(error))
    for name, field in _fields(type(error)).items():
        with contextlib.suppress(AttributeError):
            value = field.__get__(error)
            if value is not None:
                attributes[name] = value
    if isinstance(error, AttributeError):
        # The object that lacked the attribute may be a whole model.
        attributes.pop("obj", None)
    return attributes


def _fields(kind: type) -> dict[str, MemberDescriptorType]:
    """Attributes that are not in `__dict__`, such as `errno`."""
    return {
        name: field
        for base in kind.__mro__
        for name, field in vars(base).items()
        if isinstance(field, MemberDescriptorType) and not name.startswith("__")
    }
