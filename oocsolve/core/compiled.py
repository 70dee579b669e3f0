"""The decorators that compile every numba kernel. Importing this module imports numba, which is slow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: _F) -> _F:
    """Compile a function on first use, to run without the GIL, and cache the machine code on disk if possible.

    numba invalidates its cache only when the kernel's own file changes, so a kernel must not call a kernel from
    another file.
    """
    return _compile(function, OPTIONS)


def scalar_kernel(function: _F) -> _F:
    """Like `kernel`, but without reordering sums, for loops over scattered entries that vector gathers slow down."""
    return _compile(function, OPTIONS | {"fastmath": False})


def _compile(function: _F, options: dict[str, Any]) -> _F:
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(_F, numba.njit(**options)(function))
