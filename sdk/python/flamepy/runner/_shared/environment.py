"""The caller's environment variables, for its tasks on the local cluster.

That cluster outlives the shell that started it, so what its instances inherit may be days old.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Mapping

from flamepy._instance.variables import replace_variables

# None stands for the value that the instance already has.
Environment = dict[str, str | None]

# Tells the worker to start the interpreter with none of its own settings.
_STARTS_AS_CALLER = "FLAME_STARTS_AS_CALLER"
# The worker sets this if it has chosen the instance's GPUs.
_GPUS = "FLAME_GPUS"
# The loader and the interpreter read these as a process starts. A prefix would also catch secrets.
_READ_AT_START = (
    "PATH",
    "LD_LIBRARY_PATH",
    "LD_PRELOAD",
    "HOME",
    "LANG",
    "LANGUAGE",
    "LC_ALL",
    "LC_CTYPE",
    "PYTHONHASHSEED",
    "PYTHONIOENCODING",
    "PYTHONMALLOC",
    "PYTHONUSERBASE",
    "PYTHONTRACEMALLOC",
    "PYTHONNODEBUGRANGES",
    "PYTHON_CPU_COUNT",
    "PYTHON_GIL",
    "PYTHON_JIT",
)
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
)
# The worker sets these for each instance, as it does Flame's own.
_SET_BY_WORKER = frozenset(
    {"PATH", "LD_LIBRARY_PATH", "PYTHONPATH", "PYTHONUNBUFFERED", "TMPDIR", "TMP", "TEMP", *_THREAD_COUNTS}
)


def checked(variables: Mapping[str, str] | None) -> dict[str, str]:
    """The errors never show a value, which may be a secret."""
    if not isinstance(variables, Mapping | None):
        raise TypeError(f"env must map names to values, and is a {type(variables).__name__}")
    for name, value in (variables or {}).items():
        if not isinstance(name, str) or not name or "=" in name or "\0" in name:
            raise ValueError("a name in env must be a string that is not empty and has no '=' or NUL")
        if not isinstance(value, str):
            raise TypeError(f"env[{name!r}] must be a string, not {type(value).__name__}")
        if "\0" in value:
            raise ValueError(f"env[{name!r}] has a NUL character")
    return dict(variables or {})


def for_application() -> dict[str, str]:
    """Only those that cannot be set later, since an application's variables are shown in listings."""
    names = [name for name in _READ_AT_START if name in os.environ]
    if sys.flags.ignore_environment:
        names = [name for name in names if not name.startswith("PYTHON")]
    return {name: os.environ[name] for name in names} | _flags() | {_STARTS_AS_CALLER: "1"}


def _flags() -> dict[str, str]:
    """The options that this interpreter was started with, by variable or on its command line."""
    flags = sys.flags
    faulthandler = "faulthandler" in sys._xoptions or os.environ.get("PYTHONFAULTHANDLER")
    options = {
        "PYTHONOPTIMIZE": flags.optimize,
        "PYTHONDEVMODE": int(flags.dev_mode),
        "PYTHONUTF8": flags.utf8_mode,
        "PYTHONDONTWRITEBYTECODE": flags.dont_write_bytecode,
        "PYTHONNOUSERSITE": flags.no_user_site,
        "PYTHONSAFEPATH": int(getattr(flags, "safe_path", 0)),
        "PYTHONWARNDEFAULTENCODING": flags.warn_default_encoding,
        "PYTHONFAULTHANDLER": int(bool(faulthandler)),
        "PYTHONWARNINGS": ",".join(sys.warnoptions),
        "PYTHONPYCACHEPREFIX": sys.pycache_prefix,
    }
    return {name: str(value) for name, value in options.items() if value}


def for_session(of_application: Iterable[str]) -> Environment:
    """This process's as they are now, except where the worker or the application decides."""
    own: Environment = {name: value for name, value in os.environ.items() if not _is_set_by_worker(name)}
    return own | dict.fromkeys(of_application)


def adopt(environment: Environment) -> None:
    if _GPUS in os.environ:
        environment = environment | {"CUDA_VISIBLE_DEVICES": None}
    replace_variables(environment, is_kept=_is_set_by_worker)
    os.environ["FLAME_LOG"] = os.environ.get("RUST_LOG") or "info"
    time.tzset()


def _is_set_by_worker(name: str) -> bool:
    """Flame's own include the credentials, of which the caller and the instance each keep theirs."""
    return name in _SET_BY_WORKER or name.startswith(("FLAME_", "_FLAME_"))
