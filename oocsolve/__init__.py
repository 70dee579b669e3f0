"""Solve A x = b when A is larger than memory and lives in HDF5 or Zarr."""

from __future__ import annotations

import importlib
import logging
from typing import TYPE_CHECKING, Any

from oocsolve.version import __version__

if TYPE_CHECKING:
    from oocsolve import bench, gallery, rules
    from oocsolve.api.conversion import convert
    from oocsolve.api.diagnosis import diagnose
    from oocsolve.api.operator import linear_operator
    from oocsolve.api.ridges import ridge_path
    from oocsolve.api.solving import plan, solve
    from oocsolve.api.stepping import Step, iterate
    from oocsolve.errors import BudgetError, InputError, NotConverged, OocsolveError, StorageError
    from oocsolve.methods import LSQR, LU, QR, BlockCG, Cholesky, Coordinate, Kaczmarz
    from oocsolve.planning.summary import Plan
    from oocsolve.regression.fit import LeastSquares
    from oocsolve.regression.model import Model
    from oocsolve.regression.regress import regress
    from oocsolve.regression.streams import solve_stream
    from oocsolve.result import Progress, Result, RidgePath, Status
    from oocsolve.storage.opening.sources import open_matrix

# Names are imported on first use, so that the command's --help does not wait for NumPy.
_HOMES = {
    "api.solving": ("plan", "solve"),
    "api.conversion": ("convert",),
    "api.diagnosis": ("diagnose",),
    "api.operator": ("linear_operator",),
    "api.ridges": ("ridge_path",),
    "api.stepping": ("Step", "iterate"),
    "regression.fit": ("LeastSquares",),
    "regression.model": ("Model",),
    "regression.regress": ("regress",),
    "regression.streams": ("solve_stream",),
    "errors": ("BudgetError", "InputError", "NotConverged", "OocsolveError", "StorageError"),
    "methods": ("LSQR", "LU", "QR", "BlockCG", "Cholesky", "Coordinate", "Kaczmarz"),
    "planning.summary": ("Plan",),
    "result": ("Progress", "Result", "RidgePath", "Status"),
    "storage.opening.sources": ("open_matrix",),
}

__all__ = [
    "LSQR",
    "LU",
    "QR",
    "BlockCG",
    "BudgetError",
    "Cholesky",
    "Coordinate",
    "InputError",
    "Kaczmarz",
    "LeastSquares",
    "Model",
    "NotConverged",
    "OocsolveError",
    "Plan",
    "Progress",
    "Result",
    "RidgePath",
    "Status",
    "Step",
    "StorageError",
    "__version__",
    "bench",
    "convert",
    "diagnose",
    "gallery",
    "iterate",
    "linear_operator",
    "open_matrix",
    "plan",
    "regress",
    "ridge_path",
    "rules",
    "solve",
    "solve_stream",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("bench", "gallery", "rules"):
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
