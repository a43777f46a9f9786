"""From an app's directory to its App object."""

import contextlib
import importlib
import importlib.machinery
import importlib.util
import logging
import os
import sys
from typing import Any

from pydantic import BaseModel, ValidationError

PACKAGE = "deployed_app"


def load_app_class(directory: str) -> type:
    """Imports the directory as a package, whether or not it has an `__init__.py`."""
    # Every instance of this version shares the directory.
    sys.dont_write_bytecode = True
    # For siblings that are imported by their bare names. It is last, so that none hides a library.
    sys.path[:] = [*(entry for entry in sys.path if entry != directory), directory]
    init = os.path.join(directory, "__init__.py")
    loader = importlib.machinery.SourceFileLoader(PACKAGE, init) if os.path.isfile(init) else None
    spec = importlib.machinery.ModuleSpec(PACKAGE, loader, origin=init if loader else None, is_package=True)
    spec.submodule_search_locations = [directory]
    spec.has_location = loader is not None
    package = importlib.util.module_from_spec(spec)
    sys.modules[PACKAGE] = package
    if loader:
        loader.exec_module(package)
    app_class = getattr(importlib.import_module(f"{PACKAGE}.inference"), "App", None)
    if not isinstance(app_class, type):
        raise TypeError("inference.py must define `class App(BaseApp)`")
    return app_class


def build_app(app_class: Any) -> Any:
    if issubclass(app_class, BaseModel) and app_class.__init__ is not BaseModel.__init__:
        # Many an `__init__` sets attributes without calling pydantic's, which must come first.
        app = app_class.__new__(app_class)
        # One that does call it may be about to supply a required field.
        with contextlib.suppress(ValidationError):
            BaseModel.__init__(app)
        app_class.__init__(app)
    else:
        app = app_class()
    if not hasattr(app, "logger"):
        # An App that forbids extra attributes goes without.
        with contextlib.suppress(ValueError):
            app.logger = _logger()
    return app


def _logger() -> logging.Logger:
    logger = logging.getLogger("app")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler())
    logger.propagate = False
    return logger
