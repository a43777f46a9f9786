"""The settings of the caller's interpreter that can be given to one which is already running."""

from __future__ import annotations

import contextlib
import gc
import logging
import re
import sys
import warnings
from typing import Any

from flamepy._notices import tell

Settings = dict[str, Any]

_FORMAT_STYLES: dict[type, str] = {logging.StrFormatStyle: "{", logging.StringTemplateStyle: "$"}
# Not LC_CTYPE, which Python sets as it starts.
_LOCALE_CATEGORIES = ("LC_COLLATE", "LC_MONETARY", "LC_NUMERIC", "LC_TIME")
_DECIMAL_FIELDS = ("prec", "rounding", "Emin", "Emax", "capitals", "clamp")


def of_this_process(with_files: bool) -> Settings:
    """Only tasks that see the caller's files can write to its log files."""
    known = dict(logging.root.manager.loggerDict).items()
    levels = {name: it.level for name, it in known if isinstance(it, logging.Logger) and it.level}
    loggers = {name: it for name, it in known if isinstance(it, logging.Logger) and _belongs_to_script(it)}
    return {
        "argv": [str(word) for word in sys.argv],
        "recursion_limit": sys.getrecursionlimit(),
        "switch_interval": sys.getswitchinterval(),
        "int_max_str_digits": getattr(sys, "get_int_max_str_digits", lambda: None)(),
        "writes_bytecode": not sys.dont_write_bytecode,
        "gc": {"is_enabled": gc.isenabled(), "threshold": gc.get_threshold()},
        "socket_timeout": sys.modules["socket"].getdefaulttimeout() if "socket" in sys.modules else None,
        "locale": _described_locale(),
        "decimal": _described_decimal_context(),
        "authkey": _authkey() if with_files else None,
        "level_names": list(logging._levelToName.items()),
        "levels": {"": logging.root.level, "flamepy": logging.NOTSET, **levels},
        "disabled_level": logging.root.manager.disable,
        "handlers": _described_handlers(logging.root, with_files),
        "loggers": {
            name: {"handlers": _described_handlers(logger, with_files), "propagate": logger.propagate}
            for name, logger in loggers.items()
        },
        "filters": [_described_filter(*entry) for entry in warnings.filters],
    }


def script_categories() -> list[object]:
    """The script's own categories that filters name. They must reach the instance with the service."""
    return [entry[2] for entry in warnings.filters if getattr(entry[2], "__module__", None) == "__main__"]


def adopt_before_imports(settings: Settings) -> None:
    sys.argv[:] = settings["argv"]
    sys.setrecursionlimit(settings["recursion_limit"])
    sys.setswitchinterval(settings["switch_interval"])
    if settings["int_max_str_digits"] is not None and hasattr(sys, "set_int_max_str_digits"):
        sys.set_int_max_str_digits(settings["int_max_str_digits"])
    # Never the other way, since the worker or `env` may have turned it off.
    if not settings["writes_bytecode"]:
        sys.dont_write_bytecode = True


def adopt_after_imports(settings: Settings) -> None:
    """Libraries set levels and filters as they are imported, which the caller may since have changed."""
    _adopt_library_settings(settings)
    for level, name in settings["level_names"]:
        logging.addLevelName(level, name)
    for name, level in settings["levels"].items():
        logger = logging.getLogger(name)
        if logger.level != level:
            logger.setLevel(level)
    if settings["disabled_level"]:
        logging.disable(settings["disabled_level"])
    _add_handlers(logging.root, settings["handlers"])
    for name, described in settings["loggers"].items():
        logger = logging.getLogger(name)
        logger.propagate = described["propagate"]
        _add_handlers(logger, described["handlers"])
    if settings["filters"] != [_described_filter(*entry) for entry in warnings.filters]:
        warnings.resetwarnings()
        warnings.filters[:] = filter(None, (_filter(*entry) for entry in settings["filters"]))  # type: ignore[index]


def _adopt_library_settings(settings: Settings) -> None:
    """A module is imported only if the caller has changed its setting, so that an instance starts quickly."""
    gc.set_threshold(*settings["gc"]["threshold"])
    if not settings["gc"]["is_enabled"]:
        gc.disable()
    if settings["socket_timeout"] is not None:
        import socket

        socket.setdefaulttimeout(settings["socket_timeout"])
    for category, name in settings["locale"].items():
        import locale

        try:
            locale.setlocale(getattr(locale, category), name)
        except locale.Error:
            tell(f"the caller's {category} is {name}, and this node does not have that locale")
    if context := settings["decimal"]:
        import decimal

        traps = [getattr(decimal, name) for name in context["traps"]]
        decimal.setcontext(decimal.Context(**context["fields"], traps=traps))
    if settings["authkey"]:
        import multiprocessing

        multiprocessing.current_process().authkey = bytes.fromhex(settings["authkey"])


def _described_locale() -> dict[str, str]:
    locale = sys.modules.get("locale")
    if locale is None:
        return {}
    names = {category: locale.setlocale(getattr(locale, category)) for category in _LOCALE_CATEGORIES}
    return {category: name for category, name in names.items() if name != "C"}


def _described_decimal_context() -> Settings | None:
    """None if it is as Python starts with it."""
    decimal = sys.modules.get("decimal")
    if decimal is None:
        return None

    def described(context: Any) -> Settings:
        fields = {name: getattr(context, name) for name in _DECIMAL_FIELDS}
        traps = sorted(signal.__name__ for signal, is_set in context.traps.items() if is_set)
        return {"fields": fields, "traps": traps}

    # Not `DefaultContext`, which a program may change too.
    usual_traps = [decimal.DivisionByZero, decimal.InvalidOperation, decimal.Overflow]
    usual = decimal.Context(28, decimal.ROUND_HALF_EVEN, -999999, 999999, 1, 0, traps=usual_traps)
    own = described(decimal.getcontext())
    return None if own == described(usual) else own


def _authkey() -> str | None:
    """A `multiprocessing.Manager` lets in only the processes that have the key of the one that made it."""
    if "multiprocessing.managers" not in sys.modules:
        return None
    return str(sys.modules["multiprocessing"].current_process().authkey.hex())


def _belongs_to_script(logger: logging.Logger) -> bool:
    """A module gives its own logger a handler when a task imports it, and each line would be shown twice."""
    if logger.propagate and not logger.handlers:
        return False
    module = logger.name.partition(".")[0]
    has_file = any(type(handler) is logging.FileHandler for handler in logger.handlers)
    return has_file or module == "__main__" or module not in sys.modules


def _add_handlers(logger: logging.Logger, handlers: list[Settings]) -> None:
    # Any that there are came from a module, which gave the caller the same.
    if not logger.handlers:
        for described in handlers:
            logger.addHandler(_handler(described))


def _described_handlers(logger: logging.Logger, with_files: bool) -> list[Settings]:
    handlers = [_described(handler, with_files) for handler in logger.handlers]
    return list({handler["file"]: handler for handler in handlers if handler}.values())


def _described(handler: logging.Handler, with_files: bool) -> Settings | None:
    """Any handler but a plain file's is stood in for by standard error, which reaches the caller."""
    if isinstance(handler, logging.NullHandler):
        return None
    described: Settings = {"level": handler.level, "file": None, "format": []}
    if with_files and type(handler) is logging.FileHandler:
        described["file"] = handler.baseFilename
    formatter = handler.formatter
    if type(formatter) is logging.Formatter:
        style = _FORMAT_STYLES.get(type(formatter._style), "%")
        described["format"] = [formatter._fmt, formatter.datefmt, style]
    return described


def _handler(described: Settings) -> logging.Handler:
    path = described["file"]
    handler = logging.FileHandler(path, delay=True) if path else logging.StreamHandler()
    handler.setLevel(described["level"])
    with contextlib.suppress(ValueError):
        handler.setFormatter(logging.Formatter(*described["format"]))
    return handler


def _described_filter(action: str, message: Any, category: Any, module: Any, line: int) -> list[Any]:
    def described(pattern: Any) -> object:
        if isinstance(pattern, re.Pattern):
            return [pattern.pattern, pattern.flags]
        return str(pattern) if pattern else pattern

    return [action, described(message), [category.__module__, category.__name__], described(module), line]


def _filter(action: str, message: Any, category: list[str], module: Any, line: int) -> object:
    """None for a category whose module is not imported here."""

    def pattern(described: Any) -> object:
        return re.compile(*described) if isinstance(described, list) else described

    kind = getattr(sys.modules.get(category[0]), category[1], None)
    if not kind:
        return None
    return action, pattern(message), kind, pattern(module), line
