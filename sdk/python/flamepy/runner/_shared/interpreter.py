"""The settings of the caller's interpreter that can be given to one which is already running."""

from __future__ import annotations

import contextlib
import logging
import re
import sys
import warnings
from typing import Any

Settings = dict[str, Any]

_FORMAT_STYLES: dict[type, str] = {logging.StrFormatStyle: "{", logging.StringTemplateStyle: "$"}


def of_this_process(with_files: bool) -> Settings:
    """Only tasks that see the caller's files can write to its log files."""
    known = dict(logging.root.manager.loggerDict).items()
    levels = {name: it.level for name, it in known if isinstance(it, logging.Logger) and it.level}
    handlers = [_described(handler, with_files) for handler in logging.root.handlers]
    return {
        "argv": [str(word) for word in sys.argv],
        "recursion_limit": sys.getrecursionlimit(),
        "switch_interval": sys.getswitchinterval(),
        "int_max_str_digits": getattr(sys, "get_int_max_str_digits", lambda: None)(),
        "levels": {"": logging.root.level, "flamepy": logging.NOTSET, **levels},
        "disabled_level": logging.root.manager.disable,
        "handlers": list({handler["file"]: handler for handler in handlers if handler}.values()),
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


def adopt_after_imports(settings: Settings) -> None:
    """Libraries set levels and filters as they are imported, which the caller may since have changed."""
    for name, level in settings["levels"].items():
        logger = logging.getLogger(name)
        if logger.level != level:
            logger.setLevel(level)
    if settings["disabled_level"]:
        logging.disable(settings["disabled_level"])
    # Any that there are came from a module, which gave the caller the same.
    if not logging.root.handlers:
        for described in settings["handlers"]:
            logging.root.addHandler(_handler(described))
    if settings["filters"] != [_described_filter(*entry) for entry in warnings.filters]:
        warnings.resetwarnings()
        warnings.filters[:] = filter(None, (_filter(*entry) for entry in settings["filters"]))  # type: ignore[index]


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
