"""Which instructions and how many threads the core uses, and where its headers are."""

import os
import platform
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from poolreg.kernels import _simd

LEVELS = ("baseline", "avx2", "avx512")[: _simd.best_level() + 1]

MAX_THREADS = 1024  # guards against a mistyped POOLREG_NUM_THREADS

# Set while fits themselves run in parallel, so that they do not oversubscribe the cores.
single_threaded: ContextVar[bool] = ContextVar("single_threaded", default=False)


def settings() -> tuple[int, int]:
    """Threads and SIMD level for a call into the core. The environment is read each time."""
    return _threads(), _level()


def _threads() -> int:
    if single_threaded.get():
        return 1
    if text := os.environ.get("POOLREG_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"POOLREG_NUM_THREADS must be a positive integer, not {text!r}.")
        return min(int(text), MAX_THREADS)
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # joblib and Dask tell their workers how many cores they own through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(share)) if share.isdecimal() and int(share) > 0 else cores


def _level() -> int:
    name = os.environ.get("POOLREG_SIMD", "").strip().lower() or LEVELS[-1]
    if name not in LEVELS:
        raise ValueError(
            f"POOLREG_SIMD={name} is not available: this processor has {', '.join(LEVELS)}."
        )
    return LEVELS.index(name)


def show_config() -> None:
    """Print the SIMD level and the number of threads in use, and what poolreg was built with.

    Examples
    --------
    >>> pr.show_config()
    poolreg ...
    SIMD: ...
    """
    from importlib.metadata import version

    threads, level = settings()
    print(f"poolreg {version('poolreg')}")
    print(f"SIMD: {LEVELS[level]} (available: {', '.join(LEVELS)})")
    print(f"threads: {threads}")
    print(f"compiler: {_simd.compiler}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}")


def get_include() -> str:
    """The folder to give a C++17 compiler for ``#include <poolreg/...>``.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path(pr.get_include(), "poolreg", "common.hpp").is_file()
    True
    """
    package = Path(__file__).resolve().parents[1]
    installed = package / "include"
    return str(installed if installed.is_dir() else package.parents[1] / "csrc" / "include")
