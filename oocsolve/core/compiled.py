"""The one way in which kernels are compiled. Importing this imports numba, which takes a while."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: _F) -> _F:
    """Compile on first use, without the GIL, and keep the result on disk if there is a place for it.

    numba notices changes to the kernel's own file only, so a kernel calls none from another file.
    """
    return _compile(function, OPTIONS)


def scalar_kernel(function: _F) -> _F:
    """The same for loops over scattered entries, which vector gathers were measured to slow by half."""
    return _compile(function, OPTIONS | {"fastmath": False})


def _compile(function: _F, options: dict[str, Any]) -> _F:
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(_F, numba.njit(**options)(function))
