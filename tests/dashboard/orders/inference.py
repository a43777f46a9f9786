"""An app with an input of every kind that a form can show."""

import asyncio
import enum
from collections.abc import AsyncGenerator
from typing import Any

from flamepy.lease import BaseApp
from pydantic import BaseModel, Field

EDITION = "first"


class Size(enum.Enum):
    SMALL = "small"
    LARGE = "large"


class Address(BaseModel):
    city: str
    floor: int | None = None


class Order(BaseModel):
    item: str = Field(description="What to <b>send</b>")
    serial: int = 1
    weight: float = 2.5
    size: Size = Size.SMALL
    urgent: bool = False
    tags: list[str] = Field(default_factory=list)
    address: Address
    gift_for: Address | None = None


class Nothing(BaseModel):
    pass


class Answer(BaseModel):
    value: Any


class App(BaseApp):
    calls: int = 0

    async def run(self, order: Order) -> Answer:
        return Answer(value=order.model_dump(mode="json"))

    async def count(self, request: Nothing) -> Answer:
        self.calls += 1
        return Answer(value=f"call {self.calls} of the {EDITION} edition")

    async def refuse(self, request: Nothing) -> Answer:
        raise LookupError("out of stock")

    async def track(self, request: Nothing) -> AsyncGenerator[Answer, None]:
        yield Answer(value="on its way")
        await asyncio.sleep(600)
