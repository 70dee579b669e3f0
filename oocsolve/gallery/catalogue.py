"""The table of gallery problems, and `problem`, which checks its arguments and builds a problem."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

from oocsolve.errors import InputError
from oocsolve.gallery import hard, matrices
from oocsolve.gallery.matrices import Recipe, Rows
from oocsolve.gallery.system import Problem

# Indices are int32, and products of two of them must fit in int64.
_MOST_ALONG_AXIS = 2**31 - 1


@dataclass(frozen=True)
class Entry:
    """A kind of problem. `condition` and `per_row` are its defaults, or None if it has no such option."""

    matrix: Callable[[Recipe], Rows]
    shape: tuple[int, int]
    """The default shape."""
    description: str
    square: bool = False
    proportional: bool = False
    """Whether a dimension that is not given is derived from the other, in the ratio of `shape`."""
    condition: float | None = None
    per_row: int | None = None


PROBLEMS: dict[str, Entry] = {
    entry.matrix.__name__: entry
    for entry in (
        Entry(matrices.gaussian, (12_800, 800), "Independent standard normal entries"),
        Entry(matrices.row_scaled, (3200, 1600), "Gaussian, with rows scaled from 1e-2 to 1e2"),
        Entry(matrices.uniform, (3200, 1600), "Entries uniform on (0, 1): one large singular value"),
        Entry(matrices.boundary_integral, (2000, 2000), "Second-kind integral equation: easy", square=True),
        Entry(matrices.rbf, (2000, 2000), "Gaussian kernel of random points, plus I", square=True),
        Entry(matrices.ct, (3240, 1296), "Parallel-beam tomography of a square: hard", proportional=True),
        Entry(matrices.conditioned, (10_000, 500), "Dense, with a given condition number", condition=1e3),
        Entry(matrices.sparse, (50_000, 5000), "CSR, with per_row Gaussian entries a row", per_row=40),
        Entry(hard.kernel, (4000, 4000), "Gaussian process with a smooth kernel: hard", square=True),
        Entry(hard.matern, (4000, 4000), "Gaussian process with a rough kernel: hard", square=True),
        Entry(hard.features, (9000, 3000), "Random rectified features of a table: hard"),
        Entry(hard.gravity, (2500, 9000), "Gravity at stations over buried masses: wide and hard"),
        Entry(hard.fixed_effects, (200_000, 3000), "CSR indicators of per_row factors: rank-deficient", per_row=2),
        Entry(matrices.orthogonal_blocks, (20, 20), "Five diagonal blocks, each of rank 1", proportional=True),
        Entry(matrices.five_groups, (20, 15), "Gaussian, in five groups that each just fit in memory"),
    )
}


def problem(
    name: str,
    rows: int | None = None,
    columns: int | None = None,
    *,
    noise: float = 0.0,
    condition: float | None = None,
    per_row: int | None = None,
    seed: int = 0,
) -> Problem:
    """Build one of `PROBLEMS`. The same arguments give the same system, and rows are generated only when needed.

    b = A x + e, where ‖e‖ = noise·‖A x‖.
    """
    if not isinstance(name, str) or name not in PROBLEMS:
        raise InputError(f"The gallery has no problem {name!r}. Choose from: {', '.join(PROBLEMS)}.")
    entry = PROBLEMS[name]
    rows, columns = _shape(name, entry, rows, columns)
    for option, value in (("condition", condition), ("per_row", per_row)):
        if value is not None and getattr(entry, option) is None:
            takers = [other for other, kind in PROBLEMS.items() if getattr(kind, option) is not None]
            raise InputError(f"{name} has no option {option}. That option belongs to: {', '.join(takers)}.")
    condition = entry.condition if condition is None else _real("condition", condition, 1)
    if entry.per_row is not None:
        per_row = min(entry.per_row, columns) if per_row is None else _whole("per_row", per_row, 1, columns)
    recipe = Recipe(rows, columns, _whole("seed", seed, 0, 2**63 - 1), condition, per_row)
    return Problem(name, recipe, entry.matrix(recipe), _real("noise", noise, 0))


def _shape(name: str, entry: Entry, n_rows: int | None, n_cols: int | None) -> tuple[int, int]:
    """Check the requested shape, and fill in the dimensions that were not given."""
    n_rows = None if n_rows is None else _whole("rows", n_rows, 1, _MOST_ALONG_AXIS)
    n_cols = None if n_cols is None else _whole("columns", n_cols, 1, _MOST_ALONG_AXIS)
    if entry.square and n_rows and n_cols and n_rows != n_cols:
        raise InputError(f"{name} is square, so it cannot be {n_rows}×{n_cols}. Give just one of the two.")
    if entry.square or entry.proportional:
        ratio = entry.shape[0] / entry.shape[1]
        if n_cols and not n_rows:
            n_rows = round(n_cols * ratio)
        elif n_rows and not n_cols:
            # Only ct has a ratio other than 1. Its columns are the pixels of a square image, so their number is a
            # square.
            n_cols = n_rows if ratio == 1 else max(math.isqrt(int(n_rows / ratio)), 1) ** 2
    return n_rows or entry.shape[0], n_cols or entry.shape[1]


def _whole(option: str, value: object, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"{option} is {value!r}. Give a whole number from {least} to {most}.")


def _real(option: str, value: object, least: float) -> float:
    if isinstance(value, numbers.Real) and least <= float(value) < math.inf:
        return float(value)
    raise InputError(f"{option} is {value!r}. Give a finite number that is at least {least}.")
