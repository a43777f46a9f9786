"""The messages of flame/v1/types.proto."""

from typing import TYPE_CHECKING, Any

from flamepy.proto._messages import define_messages

define_messages("types", globals())

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
