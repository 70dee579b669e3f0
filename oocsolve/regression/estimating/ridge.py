"""Ridge regression from a factor, with the intercept spared, and the ridge that generalised cross-validation picks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.linalg import lapack
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.path import gcv
from oocsolve.linalg.reductions import Householder, Square
from oocsolve.regression.estimating.arithmetic import EPSILON, SAFE_SIZE, column_norms
from oocsolve.regression.estimating.root import Root

# The search runs from this far below the least squared singular value to this far above the greatest. Beyond that
# range, the ridge changes the coefficients, or leaves of them, less than a millionth.
_MARGIN = 1e6
_STEPS_A_DECADE = 10
_TILE_ROWS = 128


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The solution for each target, with the ridge that it has and the norm of its residuals."""

    x: Array
    ridges: Array
    residual_norms: Array
    warnings: list[str]


def shrink(root: Root, ridge: float | None, rows: int) -> Shrunk:
    """Minimise ‖√W(y − Xx)‖² + λ‖x‖² without the intercept's term. With None, choose λ for each target.

    `rows` is the number of rows less the degrees of freedom of any absorbed effects.
    """
    first, n_targets = int(root.intercept), root.side.shape[1]
    ridges, warnings = _best_ridges(root, rows - first) if ridge is None else (np.full(n_targets, ridge), [])
    x = np.zeros(root.side.shape)
    for value in np.unique(ridges) if len(x) > first else ():
        targets = ridges == value
        square = Square(_penalised(root), np.asfortranarray(root.side[first:, targets]), np.zeros(targets.sum()))
        Householder(len(x) - first, int(targets.sum()), x.dtype, _TILE_ROWS).add_penalty(
            square, Objective(float(value))
        )
        lapack.solve_triangular(square.upper, square.side)
        x[first:, targets] = square.side
        del square
    if root.intercept:
        x[0] = (root.side[0] - root.upper[0] @ x) / root.upper[0, 0]
    misfit = column_norms((root.side - root.upper @ x)[root.kept])
    return Shrunk(x, ridges, np.hypot(root.residual_norms, misfit), warnings)


def _penalised(root: Root) -> Array:
    """The factor of the columns with their means removed. The ridge shares a coefficient among collinear columns."""
    first = int(root.intercept)
    upper = np.array(root.upper[first:, first:], order="F")
    upper[~root.kept[first:]] = 0
    return upper


def _best_ridges(root: Root, rows: int) -> tuple[Array, list[str]]:
    """For each target, the λ with the lowest score of generalised cross-validation; and warnings about those."""
    from scipy.linalg import svd
    from scipy.optimize import minimize_scalar

    first = int(root.intercept)
    if (rank := root.rank - first) == 0:
        return np.ones(root.side.shape[1]), []  # Any ridge gives the same coefficients: none, or all zero.
    left, values = svd(_penalised(root), overwrite_a=True, check_finite=False)[:2]
    if not SAFE_SIZE < values[0] < 1 / SAFE_SIZE:
        raise InputError("The predictors are so large or so small that no ridge could match them. Change their units.")
    squares = np.maximum(values[:rank], max(EPSILON**2 * values[0], SAFE_SIZE)) ** 2
    # The last row is what no coefficient explains. Each target is scaled to 1, so that its squares are in range.
    parts = np.vstack([left[:, :rank].T @ root.side[first:], root.residual_norms * (rows > rank)])
    parts /= np.maximum(column_norms(parts), np.finfo(float).tiny)

    def score(exponent: float, target: int) -> float:
        removed = 1 / (1 + squares / 10.0**exponent)
        misfit = np.sum((np.append(removed, 1) * parts[:, target]) ** 2)
        return float(gcv(rows, misfit, max(rows - rank, 0) + removed.sum()))

    exponents = np.arange(np.log10(squares[-1] / _MARGIN), np.log10(squares[0] * _MARGIN), 1 / _STEPS_A_DECADE)
    best, warnings, last = [], [], len(exponents) - 1
    for target in range(root.side.shape[1]):
        place = int(np.argmin([score(exponent, target) for exponent in exponents]))
        bounds = exponents[max(place - 1, 0)], exponents[min(place + 1, last)]
        best.append(10.0 ** minimize_scalar(score, bounds=bounds, args=(target,), method="bounded").x)
        if place in (0, last):
            meaning = "The predictors may explain nothing but noise" if place else "The data may need no ridge"
            warnings.append(f"The best ridge, {best[-1]:.3g}, is at an end of the range that was tried. {meaning}.")
    return np.array(best), warnings
