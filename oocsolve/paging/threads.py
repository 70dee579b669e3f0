"""Count the usable cores, and limit the threads of the BLAS."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

_lock = threading.Lock()
_requests: list[int] = []
_original: list[int] = []


def default_workers() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = psutil.cpu_count() or 1
    with suppress(AttributeError, OSError):  # macOS has no affinity.
        cores = len(psutil.Process().cpu_affinity() or range(cores))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return max(cores, 1)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit the BLAS of NumPy and of SciPy to `count` threads.

    The setting belongs to the whole process. Overlapping solves get the lowest limit that any asks for, and
    the last one to leave restores what the first one found.
    """
    with _lock:
        if not _requests:
            _original[:] = [library.num_threads for library in _libraries()]
        _requests.append(count)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _requests.remove(count)
            _apply()


def _apply() -> None:
    for library, original in zip(_libraries(), _original, strict=True):
        library.set_num_threads(min([original or 1, *_requests]))


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
