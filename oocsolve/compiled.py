"""The one way in which kernels are compiled. Importing this imports numba, which takes a while."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: _F) -> _F:
    """Compile on first use, without the GIL, and keep the result on disk if there is a place for it.

    numba notices changes to the kernel's own file only, so a kernel calls none from another file.
    """
    try:
        return cast(_F, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(_F, numba.njit(**OPTIONS)(function))
