"""Small utilities that programs import from flamepy."""

from flamepy.core.types import short_name

__all__ = ["short_name"]
