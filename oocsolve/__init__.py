"""Solve A x = b when A is larger than memory and lives in HDF5 or Zarr."""

from __future__ import annotations

import importlib
import logging
from typing import TYPE_CHECKING, Any

from oocsolve.version import __version__

if TYPE_CHECKING:
    from oocsolve import gallery, rules
    from oocsolve.api import plan, solve
    from oocsolve.errors import BudgetError, InputError, NotConverged, OocsolveError, StorageError
    from oocsolve.methods import LSQR, LU, QR, Coordinate, Kaczmarz
    from oocsolve.planner import Plan
    from oocsolve.result import Progress, Result, Status
    from oocsolve.storage.open import open_matrix

# Names are imported on first use, so that the command's --help does not wait for NumPy.
_HOMES = {
    "api": ("plan", "solve"),
    "errors": ("BudgetError", "InputError", "NotConverged", "OocsolveError", "StorageError"),
    "methods": ("LSQR", "LU", "QR", "Coordinate", "Kaczmarz"),
    "planner": ("Plan",),
    "result": ("Progress", "Result", "Status"),
    "storage.open": ("open_matrix",),
}

__all__ = ["__version__"]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("gallery", "rules"):
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
