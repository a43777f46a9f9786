"""The messages of flame/v1/frontend.proto."""

from typing import TYPE_CHECKING, Any

from flamepy.proto import types_pb2  # noqa: F401 (it defines the classes of nested messages)
from flamepy.proto._messages import define_messages

define_messages("frontend", globals())

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
