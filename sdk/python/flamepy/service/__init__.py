"""Services and sessions that exchange Python objects."""

from flamepy.service.client import Session
from flamepy.service.instance import FlameInstance

__all__ = ["FlameInstance", "Session"]
