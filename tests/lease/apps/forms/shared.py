from typing import Any

from inferencesh import BaseApp, BaseAppInput, BaseAppOutput


class Nothing(BaseAppInput):
    pass


class Value(BaseAppOutput):
    value: Any = None


class Parent(BaseApp):
    async def inherited(self, anything: Nothing) -> Value:
        return Value(value="from the parent")
