"""The errors that oocsolve raises. A message names the cause, the place and what to try."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oocsolve.result import Result


class OocsolveError(Exception):
    """The base of every error that oocsolve raises on purpose."""


class InputError(OocsolveError):
    """The data, an address or an option cannot be used as given."""


class BudgetError(OocsolveError):
    """The memory budget is too small. `needed` is a budget in bytes that works, where one is known."""

    def __init__(self, message: str, needed: int | None = None) -> None:
        super().__init__(message)
        self.needed = needed


class StorageError(OocsolveError):
    """A file or store could not be read or written, or what it holds is damaged."""


class NotConverged(OocsolveError):
    """The solve ended without a verified answer. `result` holds the best x seen."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}. Install it with: pip install 'oocsolve[{extra}]'"
        ) from error
