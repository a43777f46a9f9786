"""The cache's refusals, as subclasses of the built-in errors that compatible programs catch."""


class CacheError(Exception):
    """`code` is the engine's stable name for what went wrong, such as "UNAVAILABLE"."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class MissingObjectError(CacheError, KeyError):
    pass


class RejectedArgumentError(CacheError, ValueError):
    pass


_CLASSES: dict[str, type[CacheError]] = {
    "NOT_FOUND": MissingObjectError,
    "INVALID_ARGUMENT": RejectedArgumentError,
    "INVALID_CONFIG": RejectedArgumentError,
    "TOO_LARGE": RejectedArgumentError,
}


def cache_error(code: str, message: str) -> CacheError:
    return _CLASSES.get(code, CacheError)(code, message)
