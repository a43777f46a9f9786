from __future__ import annotations

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncGenerator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import inferencesh
from inferencesh import BaseAppInput, BaseAppOutput, BaseAppSetup, File
from pydantic import BaseModel, Field, field_validator

from .shared import Nothing, Parent, Value

if TYPE_CHECKING:
    from inferencesh import Metadata


class Settings(BaseAppSetup):
    label: str = "plain"
    journal: str | None = None
    file: File | None = None


class Count(BaseModel):
    count: int


class Box(BaseModel):
    file: File


class Files(BaseAppInput):
    one: File | None = None
    many: list[File] = Field(default_factory=list)
    named: dict[str, File] = Field(default_factory=dict)
    either: int | File | None = None
    box: Box | None = None
    built: Any = None

    @field_validator("built")
    @classmethod
    def build(cls, value):
        return File(value)


class Made(BaseAppOutput):
    boxes: list[Box]
    named: dict[str, File]
    untyped: Any
    echo: Any


class Echo(BaseAppInput):
    echo: Any = None


class App(Parent):
    def __init__(self):
        self.events = ["init"]

    async def setup(self, config: Settings, metadata: Metadata):
        if config.label == "broken":
            raise RuntimeError("no model to load")
        self.logger.info("setting up")
        self.config, self.setup_metadata, self.loop = config, metadata, asyncio.get_running_loop()

    async def unload(self):
        await asyncio.sleep(0)
        self._note("unloaded")

    async def on_cancel(self):
        await asyncio.sleep(0.01)
        self._note("on_cancel")

    async def about(self, metadata: Metadata, request: Nothing = None) -> Value:
        """Says what the app was given."""
        return Value(
            value={
                "label": self.config.label,
                "setup_file": self.config.file and Path(self.config.file.path).read_text(),
                "events": self.events,
                "metadata": metadata.model_dump(),
                "is_their_metadata": isinstance(metadata, inferencesh.Metadata),
                "setup_worker": self.setup_metadata.worker_id,
                "same_loop": self.loop is asyncio.get_running_loop(),
                "environment": [os.environ.get(it) for it in ("GREETING", "FORMS_SECRET", "FLAME_API_KEY")],
                "pid": os.getpid(),
                "directories": [os.getcwd(), tempfile.gettempdir()],
            }
        )

    def plain(self, request: Count) -> Count:
        return Count(count=asyncio.run(asyncio.sleep(0, request.count + 1)))

    def plain_steps(self, request: Count) -> Iterator[Count]:
        for count in range(request.count):
            yield Count(count=count)

    async def steps_then_error(self, request: Nothing) -> AsyncGenerator[Count, None]:
        yield Count(count=1)
        raise KeyError("after one step")

    async def exit(self, request: Nothing) -> Value:
        sys.exit(3)

    async def waiting(self, request: Nothing) -> AsyncGenerator[Value, None]:
        try:
            yield Value(value="started")
            await asyncio.sleep(600)
        finally:
            self._note("stopped")

    async def blocking(self, request: Nothing) -> AsyncGenerator[Value, None]:
        yield Value(value="started")
        time.sleep(600)

    def spinning(self, request: Nothing) -> Iterator[Value]:
        yield Value(value="started")
        while True:
            pass

    async def stubborn(self, request: Nothing) -> AsyncGenerator[Value, None]:
        yield Value(value="started")
        while True:
            try:
                await asyncio.sleep(600)
            except asyncio.CancelledError:
                continue

    async def gated(self, request: Echo) -> AsyncGenerator[Value, None]:
        yield Value(value="started")
        while not os.path.exists(request.echo):
            await asyncio.sleep(0.02)
        self.events.append("passed")
        yield Value(value="passed")

    async def later(self, request: Echo) -> Value:
        self.loop.call_later(0.2, Path(request.echo).touch)
        return Value()

    async def spawn(self, request: Nothing) -> Value:
        child = subprocess.Popen(["sleep", "600"])
        daemon = subprocess.check_output("setsid sleep 600 >/dev/null 2>&1 & echo $!", shell=True)
        return Value(value=[child.pid, int(daemon)])

    async def read(self, request: Files) -> Value:
        files = [request.one, *request.many, *request.named.values(), request.either, request.built]
        files.append(request.box and request.box.file)
        return Value(value=[[it.filename, Path(it.path).read_text(), it.path] for it in files if it])

    async def make(self, request: Echo) -> Made:
        def file(name):
            Path(name).write_text(f"in {name}")
            return File(path=name)

        return Made(
            boxes=[Box(file=file("a b#.txt"))],
            named={"page": file("page.html")},
            untyped=[file("c.txt")],
            echo=request.echo,
        )

    async def make_missing(self, request: Nothing) -> Box:
        return Box(file=File(path="never-written"))

    async def untyped(self, request):
        return request

    async def two_inputs(self, first: Nothing, second: Nothing) -> Value:
        return Value()

    async def not_a_model(self, request: Nothing) -> dict:
        return {}

    async def _private(self, request: Nothing) -> Value:
        return Value()

    def _note(self, event):
        self.events.append(event)
        if self.config.journal:
            with open(self.config.journal, "a") as journal:
                print(event, file=journal)
