"""Changing an instance's environment variables to those of its session."""

import os
from collections.abc import Callable, Mapping


def replace_variables(wanted: Mapping[str, str | None], is_kept: Callable[[str], bool] | None = None) -> None:
    """Sets those that differ, since most are already right. One that is wanted as None stays as it is.

    The others are removed, unless `is_kept` says otherwise.
    """
    present = dict(os.environ)
    for name in present.keys() - wanted.keys():
        if is_kept is None or not is_kept(name):
            del os.environ[name]
    for name, value in wanted.items() - present.items():
        if value is not None:
            os.environ[name] = value
