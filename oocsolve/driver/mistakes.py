"""Warnings about problems that can be solved, but are probably not the ones that were meant.

No warning names a file or a row, so that the many batches of a stream or a fit repeat the same sentence.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.labels import labels_of
from oocsolve.storage.matrices.memory import ArrayMatrix

# The name that --intercept gives to its column of ones.
_INTERCEPT = "intercept"
# Labels and values are compared this many at a time, which any budget has room for.
_PIECE = 4096
# Two columns of fewer distinct values than this, such as indicators in a small batch, may be equal by chance.
_TELLING_VALUES = 8


def likely_mistakes(matrix: Matrix, rhs: Matrix) -> tuple[str, ...]:
    """The warnings about A and b, which have the same number of rows. No file is read."""
    warnings = [*labels_of(matrix).warnings, *labels_of(rhs).warnings, *misalignment(matrix, rhs, "b")]
    column = _target_in_table(matrix, rhs) or _target_in_array(matrix, rhs) or _target_in_memory(matrix, rhs)
    if column is not None:
        warnings.append(
            f"b is also a column of A (column {column}), so x only picks out that column. "
            "Leave it out of A; for a table, name it with --target."
        )
    return tuple(dict.fromkeys(warnings))


def misalignment(matrix: Matrix, other: Matrix, name: str, first: str = "A") -> tuple[str, ...]:
    """A warning if the rows of two inputs, which the warning calls `first` and `name`, have different labels."""
    ours, theirs = labels_of(matrix).row_indexes, labels_of(other).row_indexes
    if all(same_labels(ours[index], theirs[index]) for index in ours.keys() & theirs.keys()):
        return ()
    return (
        f"The indexes or coordinates of the rows of {first} and {name} differ, but rows are paired by position. "
        f"Align {name} with {first} first, as {name}.loc[{first}.index] or xarray.align does, or pass plain arrays.",
    )


def misordered_columns(matrix: Matrix, other: Matrix, name: str) -> tuple[str, ...]:
    """A warning if an input with an entry for each column of A has the names of those columns in another order."""
    if not (ours := matrix.column_names):
        return ()
    index = labels_of(other).row_indexes.get("", ())
    theirs = other.column_names if other.shape[1] > 1 else tuple(map(str, _as_index(index)))
    if theirs is None or theirs == ours or sorted(theirs) != sorted(ours):
        return ()
    return (
        f"The columns of A are named in another order by {name}, but entries are paired with columns by position. "
        f"Put {name} in the order of A's columns.",
    )


def bounds_by_entry(bounds: Any, n_cols: int) -> tuple[str, ...]:
    """A warning if the bounds look like those of `scipy.optimize.minimize`. Only with two columns do they fit."""
    if n_cols != 2 or not isinstance(bounds, tuple | list):
        return ()
    if not all(isinstance(side, tuple) and len(side) == 2 and side[0] != side[1] for side in bounds):
        return ()
    return (
        "bounds is read as (all lower bounds, all upper bounds), and not as a (lower, upper) pair for each entry "
        "of x. If the first is what you meant, give the two sides as lists or arrays.",
    )


def ridge_warnings(column_names: Sequence[str] | None, ridge: float) -> tuple[str, ...]:
    """A warning if the ridge would shrink the column that --intercept added."""
    if not ridge or _INTERCEPT not in (column_names or ()):
        return ()
    return (
        "The ridge shrinks the intercept like any other coefficient, which biases the fit unless the data is "
        "centred. To spare the intercept, subtract the mean from each column and from b, and leave out --intercept.",
    )


def same_labels(first: Any, second: Any) -> bool:
    """Whether two pandas indexes or xarray coordinates of one length hold the same labels in the same order."""
    return first is second or all(
        _same_index(_as_index(first[start : start + _PIECE]), _as_index(second[start : start + _PIECE]))
        for start in range(0, len(first), _PIECE)
    )


def _as_index(labels: Any) -> Any:
    return labels.to_index() if hasattr(labels, "to_index") else labels


def _same_index(first: Any, second: Any) -> bool:
    if first.equals(second):
        return True
    if first.dtype.kind == second.dtype.kind == "f":  # One of the two may have been stored in single precision.
        narrower = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
        return bool(first.astype(narrower).equals(second.astype(narrower)))
    try:
        return bool((first == second).all())  # Unlike `equals`, this sees one instant in two time zones as equal.
    except (TypeError, ValueError):
        return False


def _target_in_table(matrix: Matrix, rhs: Matrix) -> str | None:
    """The column of A, as a message names it, that was read from the same column of the same table as b."""
    ours, theirs = labels_of(matrix), labels_of(rhs)
    if ours.table is None or ours.table != theirs.table:
        return None
    used = set(ours.used_columns)
    return next((repr(name) for name in theirs.used_columns if name in used), None)


def _target_in_array(matrix: Matrix, rhs: Matrix) -> str | None:
    """The first column of A, as a message names it, that is the same part of the same stored array as one of b."""
    ours, theirs = labels_of(matrix).region, labels_of(rhs).region
    if ours is None or theirs is None or ours.array != theirs.array:
        return None
    row_axis, column = ours.selection.kept[0], 0
    if theirs.selection.kept[0] != row_axis or theirs.selection.box[row_axis] != ours.selection.box[row_axis]:
        return None  # Other rows of a column are other data, as in an autoregression.
    for axis, (own, other) in enumerate(zip(ours.selection.box, theirs.selection.box, strict=True)):
        if (first := max(own.start, other.start)) >= min(own.stop, other.stop):
            return None
        if axis != row_axis:
            column = column * len(own) + first - own.start
    return repr(matrix.column_names[column]) if matrix.column_names else f"{column}, counting from 0"


def _target_in_memory(matrix: Matrix, rhs: Matrix) -> str | None:
    """The column of A, as a message names it, that shares b's memory, or that equals b if either is a data frame."""
    values, targets = _values_of(matrix), _values_of(rhs)
    if values is None or targets is None:
        return None
    is_frame = labels_of(matrix).values is not None or labels_of(rhs).values is not None
    names = matrix.column_names or ()
    target_names = rhs.column_names or (labels_of(rhs).series_name,) * rhs.shape[1]
    for target, name in zip(targets.T, target_names, strict=True):
        column = _viewed_column(values, target)
        if column is None and is_frame:
            if len(np.unique(target[:_PIECE])) >= _TELLING_VALUES:
                column = _equal_column(values, target, np.arange(values.shape[1]))
            elif name is not None and name in names:
                column = _equal_column(values, target, np.array([names.index(name)]))
        if column is not None:
            return repr(names[column]) if names else f"{column}, counting from 0"
    return None


def _values_of(matrix: Matrix) -> Array | None:
    return matrix.array if isinstance(matrix, ArrayMatrix) else labels_of(matrix).values


def _viewed_column(values: Array, target: Array) -> int | None:
    """The column that lies in the very memory of `target`."""
    if (values.dtype, values.strides[0]) != (target.dtype, target.strides[0]):
        return None
    column, remainder = divmod(target.ctypes.data - values.ctypes.data, values.strides[1] or values.itemsize)
    return column if not remainder and 0 <= column < (values.shape[1] if values.strides[1] else 1) else None


def _equal_column(values: Array, target: Array, candidates: Array) -> int | None:
    """The first of the candidate columns that equals `target`. Nearly all of them fail in the first rows."""
    start = 0
    while len(candidates) and start < len(target):
        rows = slice(start, start + max(1, _PIECE // len(candidates)))
        candidates = candidates[np.all(np.asarray(values[rows, candidates] == target[rows, None]), axis=0)]
        start = rows.stop
    return int(candidates[0]) if len(candidates) else None
