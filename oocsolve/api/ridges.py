"""Solve for many ridges in the same passes, and choose one by generalised cross-validation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from oocsolve.api.job import open_job
from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Array
from oocsolve.driver.mistakes import ridge_warnings
from oocsolve.errors import InputError, NotConverged
from oocsolve.methods import chosen_method
from oocsolve.methods.ridges.method import CGPath, QRPath
from oocsolve.result import Result, RidgePath


def ridge_path(A: Any, b: Any, ridges: Any = None, *, check: bool = True, **options: Any) -> RidgePath:
    """Minimise ‖b − Ax‖² + λ‖Lx‖² for many ridges λ, and choose one by generalised cross-validation.

    Args:
        A: The matrix, from any source that `solve` takes.
        b: The right-hand side, likewise. One ridge is chosen for all of its columns.
        ridges: Positive numbers, in any order. By default, up to fifty that suit the data.
        check: If False, return a path that did not converge instead of raising.
        options: Those of `solve`, except ridge, bounds, skip_nan and x0. L is `penalty`, or else the identity.
            `method` is auto, qr for one factorisation, or lsqr for an iteration.

    Raises:
        InputError: The data or an option cannot be used.
        BudgetError: The budget is too small. The message names one that works.
        StorageError: A file or store cannot be read or written.
        NotConverged: A given ridge, or the best of the default ones, has no verified x. Its `result` is the path.
    """
    with open_job(A, b, path_options(SolveOptions(**options), ridges)) as job:
        path = as_path(job.run(), has_penalty=job.problem.penalty is not None)
    if check and not path.converged:
        raise NotConverged(path)
    return path


def path_options(options: SolveOptions, ridges: Any) -> SolveOptions:
    """The options of the solve that finds the path: a method that holds the ridges, and a penalty of weight 1."""
    ridges, method = None if ridges is None else _checked(ridges), chosen_method(options.method)
    if options.ridge:
        raise InputError("ridge_path takes its ridges as `ridges`. For one ridge, use solve.")
    if options.bounds is not None:
        raise InputError(
            "A ridge cannot be chosen with bounds, since GCV needs an x that is linear in b. "
            "Choose the ridge without the bounds, and then solve with both."
        )
    if options.skip_nan:
        raise InputError(
            "A ridge cannot be chosen with skip_nan, since each column of b would have its own rows. "
            "Give the missing rows a weight of zero, or solve with a fixed ridge."
        )
    if options.x0 is not None:
        raise InputError("A ridge cannot be chosen with x0, since all the ridges start from zero. Leave x0 out.")
    if method is not None and method.name not in ("qr", "lsqr"):
        raise InputError(f"{method.name} cannot solve for many ridges at once. Use qr, lsqr or auto.")
    chosen = CGPath(ridges) if method and method.name == "lsqr" else QRPath(ridges, may_iterate=method is None)
    return replace(options, method=chosen, ridge=float(options.penalty is not None))


def as_path(result: Result, *, has_penalty: bool) -> RidgePath:
    """The result of that solve, with each of the xs in the shape of x. A run that was stopped may have no ridges."""
    if not isinstance(result, RidgePath):
        names = "ridges", "xs", "residual_norms", "gcv", "degrees_of_freedom", "error_estimates"
        empty: dict[str, Any] = {name: np.zeros(0) for name in names}
        result = RidgePath(**vars(result), **empty, best_ridge=math.nan)
    shrinking = () if has_penalty else ridge_warnings(result.column_names, 1.0)
    xs = result.xs.reshape(len(result.ridges), *result.x.shape)
    return replace(result, xs=xs, warnings=shrinking + result.warnings)


def _checked(ridges: Any) -> Array:
    try:
        values = np.asarray(ridges)
    except ValueError:
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise InputError("ridges must be a sequence of one or more real numbers, such as numpy.logspace(-3, 3, 50).")
    if not (is_usable := np.isfinite(values) & (values > 0)).all():
        place = int(np.argmin(is_usable))
        raise InputError(
            f"Each ridge must be positive and finite, but entry {place}, counting from 0, is {values[place]:g}. "
            "For no ridge, use solve."
        )
    return values.astype(float)
