"""The services of flame/v1/shim.proto."""

from typing import TYPE_CHECKING, Any

from flamepy.proto import shim_pb2
from flamepy.proto._services import define_services

define_services(shim_pb2.DESCRIPTOR, globals())

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
