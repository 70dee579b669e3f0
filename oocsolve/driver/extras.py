"""Check the options that add to the objective: a penalty, and bounds."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.linalg.bounds import Bounds
from oocsolve.paging.penalty import Penalty
from oocsolve.paging.reader import read_dense
from oocsolve.storage.matrices.memory import SparseArrayMatrix
from oocsolve.storage.opening.slicing import written_shape


def checked_penalty(penalty: Matrix, ridge: float, matrix: Matrix) -> Penalty:
    """The penalty for A, which is `matrix`. A vector stands for the diagonal matrix that holds it."""
    n_cols = matrix.shape[1]
    if not ridge:
        raise InputError("A penalty has no effect without a ridge, which is its weight. Give a ridge above zero.")
    if (penalty.shape[0] if penalty.is_vector else penalty.shape[1]) != n_cols or not penalty.shape[0]:
        raise InputError(
            f"The penalty must have {n_cols} columns, as A has, or be a vector of that length for a diagonal, "
            f"but {penalty.name} has {shape_in_words(penalty)}."
        )
    if penalty.dtype.kind == "c" and matrix.dtype.kind != "c":
        raise InputError(f"The penalty {penalty.name} is complex, but A is real. Give A as complex too.")
    if penalty.is_vector:
        from scipy.sparse import diags_array

        values = read_dense(penalty, 0, n_cols, IOCounter())[:, 0]
        if not np.isfinite(values).all():
            j = int(np.argmin(np.isfinite(values)))
            raise InputError(
                f"Entry {j} of the penalty, counting from 0, is {values[j]:g} in {penalty.name}. "
                "Each must be finite; 0 spares its column."
            )
        paths, penalty = penalty.paths, SparseArrayMatrix(diags_array(values, format="csr"), penalty.name)
        penalty.paths = paths
    return Penalty(penalty, float(ridge), matrix.layout.nonzeros is not None)


def checked_bounds(bounds: Any, n_cols: int, opened: Callable[[Any, str], Matrix]) -> Bounds | None:
    """Read a pair (lower, upper), or a `scipy.optimize.Bounds`. Returns None if no entry of x is bounded.

    `opened` opens a source, given what a warning should call it.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            f"bounds must be a pair (lower, upper), each None, a number or {n_cols} values. For x ≥ 0, give (0, None)."
        )
    lower, upper = (_side(value, name, n_cols, opened) for value, name in zip(bounds, ("lower", "upper"), strict=True))
    if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = int(np.argmax(is_empty))
        raise InputError(
            f"The bounds are crossed at entry {j} of x, counting from 0: no number lies from the lower bound, "
            f"{lower[j]:g}, to the upper bound, {upper[j]:g}."
        )
    is_bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
    return Bounds(lower[:, np.newaxis], upper[:, np.newaxis]) if is_bounded else None


def shape_in_words(matrix: Matrix) -> str:
    return ("length " if matrix.is_vector else "shape ") + "×".join(map(str, written_shape(matrix)))


def _side(value: Any, name: str, n_cols: int, opened: Callable[[Any, str], Matrix]) -> Array:
    """One bound for each column of A. None, alone or in a list, is no bound."""
    unbounded = -np.inf if name == "lower" else np.inf
    if value is None or isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        value = [value]
    if isinstance(value, list | tuple):
        value = [unbounded if each is None else each for each in value]
    side = opened(value, f"the {name} bound")
    if side.shape not in ((1, 1), (n_cols, 1), (1, n_cols)):
        raise InputError(
            f"The {name} bound must be a number or {n_cols} values, one for each column of A, "
            f"but {side.name} has {shape_in_words(side)}."
        )
    if side.dtype.kind == "c":
        raise InputError(f"The {name} bound must be real, but {side.name} is complex.")
    values = read_dense(side, 0, side.shape[0], IOCounter()).reshape(-1)
    if np.isnan(values).any():
        raise InputError(
            f"The {name} bound is NaN at entry {np.argmax(np.isnan(values))}, counting from 0. "
            f"For no bound, give {unbounded}."
        )
    return np.broadcast_to(values, n_cols)
