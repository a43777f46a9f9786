"""Leased sessions: the classes that an app is written with, and clients for the HTTP API."""

from typing import TYPE_CHECKING

from flamepy._lazy import lazy_attributes

if TYPE_CHECKING:
    from flamepy.lease._app import BaseApp, BaseAppInput, BaseAppOutput, BaseAppSetup, Metadata
    from flamepy.lease._file import File
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        [],
        {
            "flamepy.lease._app": ["BaseApp", "BaseAppInput", "BaseAppOutput", "BaseAppSetup", "Metadata"],
            "flamepy.lease._file": ["File"],
        },
    )

__all__ = ["BaseApp", "BaseAppInput", "BaseAppOutput", "BaseAppSetup", "File", "Metadata"]
