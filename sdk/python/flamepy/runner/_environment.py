"""The caller's environment variables, for its tasks on the local cluster.

That cluster outlives the shell that started it, so what its instances inherit may be days old.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterable

# None stands for the value that the instance already has.
Environment = dict[str, str | None]

# The loader and the interpreter read these as a process starts, and take an empty one as unset.
_READ_AT_START = (
    *("PATH", "LD_LIBRARY_PATH", "LD_PRELOAD"),
    *("PYTHONHASHSEED", "PYTHONOPTIMIZE", "PYTHONUTF8", "PYTHONWARNINGS"),
)
# The worker sets these for each instance, as it does the thread counts and Flame's own.
_SET_BY_WORKER = (
    *("PATH", "LD_LIBRARY_PATH", "PYTHONPATH", "PYTHONUNBUFFERED"),
    *("TMPDIR", "TMP", "TEMP", "CUDA_VISIBLE_DEVICES", "RUST_LOG"),
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "BLIS")),
)


def for_application() -> dict[str, str]:
    """Only those that cannot be set later, since an application's variables are shown in listings."""
    return {name: os.environ.get(name, "") for name in _READ_AT_START}


def for_session(of_application: Iterable[str]) -> Environment:
    """This process's as they are now, except where the worker or the application decides."""
    own: Environment = {name: value for name, value in os.environ.items() if not _is_the_worker_s(name)}
    return own | dict.fromkeys(of_application)


def adopt(environment: Environment) -> None:
    had = dict(os.environ)
    for name in had.keys() - environment.keys():
        if not _is_the_worker_s(name):
            del os.environ[name]
    os.environ.update({name: value for name, value in environment.items() - had.items() if value is not None})
    time.tzset()


def _is_the_worker_s(name: str) -> bool:
    """Flame's own include the credentials, of which the caller and the instance each keep theirs."""
    return name in _SET_BY_WORKER or name.startswith(("FLAME_", "_FLAME_"))
