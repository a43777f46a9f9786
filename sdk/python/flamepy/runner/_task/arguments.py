"""Giving a call the values of those of its arguments that are references."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flamepy.core.cache import ObjectRef, _get_private_copy
from flamepy.runner._shared.encoding import as_ref
from flamepy.runner._shared.store import Store

_PARALLEL_FETCHES = 8

# An index into `args`, or a name in `kwargs`.
_Position = int | str


class ArgumentFetcher:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._threads: ThreadPoolExecutor | None = None

    def replace_references(self, args: list[Any], kwargs: dict[str, Any]) -> None:
        given: list[tuple[_Position, Any]] = [*enumerate(args), *kwargs.items()]
        refs: dict[_Position, ObjectRef] = {}
        for position, argument in given:
            if ref := as_ref(argument):
                refs[position] = ref
        if not refs:
            return
        for position, value in zip(refs, self._fetch_all(refs), strict=True):
            if isinstance(position, int):
                args[position] = value
            else:
                kwargs[position] = value

    def _fetch_all(self, refs: dict[_Position, ObjectRef]) -> list[Any]:
        if len(refs) == 1:
            return [self._fetch(position, ref) for position, ref in refs.items()]
        if self._threads is None:
            self._threads = ThreadPoolExecutor(_PARALLEL_FETCHES, "flame-fetch")
        return list(self._threads.map(self._fetch, refs.keys(), refs.values()))

    def _fetch(self, position: _Position, ref: ObjectRef) -> Any:
        try:
            with self._store.acting():
                return _get_private_copy(ref)
        except Exception as error:
            kind = "arg" if isinstance(position, int) else "kwarg"
            raise ValueError(f"Failed to resolve ObjectRef at {kind}:{position}: {error}") from error
