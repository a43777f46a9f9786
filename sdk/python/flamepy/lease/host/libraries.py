"""The two libraries that an app may be written with: flamepy.lease and inferencesh."""

import asyncio
import contextlib
import importlib.util
import mimetypes
import sys

from pydantic import BaseModel, create_model

from flamepy.lease._app import BaseApp, BaseAppInput, BaseAppOutput, Metadata
from flamepy.lease._file import File
from flamepy.lease._files import incoming

file_classes: list[type] = [File]


def prepare() -> None:
    """Does once, before any fork, what every instance would otherwise do at its start."""
    bases: list[type[BaseModel]] = [BaseAppInput, BaseAppOutput]
    # A worker installs it only for an app that may need it.
    if importlib.util.find_spec("inferencesh"):
        inferencesh = importlib.import_module("inferencesh")
        incoming.guard(inferencesh.File)
        file_classes.append(inferencesh.File)
        bases += [inferencesh.BaseAppInput, inferencesh.BaseAppOutput]
    # A session pays only for the models that it uses. Deploying has built them all once.
    for base in bases:
        base.model_config["defer_build"] = True
    mimetypes.init()
    rehearse()


def rehearse() -> None:
    """Uses pydantic and asyncio as an app will. Both import their insides on first use."""
    sample = create_model("Sample", __base__=BaseAppOutput, file=(File | None, None), words=(list[str], []))
    sample.model_validate({}).model_dump_json()
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(asyncio.sleep(0))
    asyncio.set_event_loop(None)


def build_common_models(app_class: type) -> None:
    """Those that nearly every session needs. One that cannot be built fails again where it is used."""
    for model in (app_class, metadata_class(app_class)):
        if issubclass(model, BaseModel):
            with contextlib.suppress(Exception):
                model.model_rebuild()


def metadata_class(app_class: type) -> type[BaseModel]:
    theirs: type[BaseModel] = getattr(sys.modules.get("inferencesh"), "Metadata", Metadata)
    return Metadata if issubclass(app_class, BaseApp) else theirs


def is_base_class(kind: type) -> bool:
    """Whether its methods are a library's, and so not functions of the app."""
    return kind in BaseApp.__mro__ or kind is getattr(sys.modules.get("inferencesh"), "BaseApp", None)
