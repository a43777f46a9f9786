"""The services of flame/v1/frontend.proto."""

from typing import TYPE_CHECKING, Any

from flamepy.proto import frontend_pb2
from flamepy.proto._services import define_services

define_services(frontend_pb2.DESCRIPTOR, globals())

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
