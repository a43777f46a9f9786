"""Whether an interrupt would land in an import, and leave modules half initialised."""

from types import CodeType, FrameType

_MACHINERY = ("importlib._bootstrap", "_frozen_importlib")


def is_importing(frame: FrameType | None, outermost: CodeType) -> bool:
    """Looks no further out than the code that serves tasks, which may itself run during an import."""
    while frame and frame.f_code is not outermost:
        if frame.f_globals.get("__name__") in _MACHINERY:
            return True
        frame = frame.f_back
    return False
