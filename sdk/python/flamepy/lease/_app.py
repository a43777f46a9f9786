"""The classes that an app is written with."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class BaseAppInput(BaseModel):
    """What a function takes."""


class BaseAppOutput(BaseModel):
    """What a function returns or yields."""

    output_meta: dict[str, Any] | None = None


class BaseAppSetup(BaseModel):
    """What `setup` takes."""


class Metadata(BaseModel):
    """Given to any method with a parameter called `metadata`. In `setup` there is no task yet."""

    model_config = ConfigDict(extra="allow")

    app_id: str
    app_version_id: str
    app_variant: str
    worker_id: str
    task_id: str | None = None


class BaseApp(BaseModel):
    """One object serves a whole session, and may keep anything in its attributes.

    Its functions are the public methods that take one model and return or yield another. It may
    also define `setup`, `unload` and `on_cancel`. Any of them may be `async`.
    """

    model_config = ConfigDict(extra="allow", arbitrary_types_allowed=True)
