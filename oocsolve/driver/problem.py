"""A, b and x0: opened, and checked against each other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, cast

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, OpenOptions
from oocsolve.core.types import Array
from oocsolve.driver.extras import checked_bounds, checked_penalty, shape_in_words
from oocsolve.driver.mistakes import bounds_by_entry, likely_mistakes, misalignment, misordered_columns, ridge_warnings
from oocsolve.driver.outcome import presented
from oocsolve.errors import InputError
from oocsolve.linalg.acceptance import Acceptance, stored_epsilon
from oocsolve.linalg.bounds import Bounds
from oocsolve.linalg.objective import Objective
from oocsolve.paging.penalty import Penalty
from oocsolve.paging.reader import Rhs, read_dense
from oocsolve.paging.scale import Scale
from oocsolve.storage.arrays.chunk_order import ColumnOrder
from oocsolve.storage.matrices.components import components
from oocsolve.storage.matrices.labels import transpose_with_labels
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.opening.sources import open_source
from oocsolve.views.base import View, view_of
from oocsolve.views.columns import ColumnRange, in_chunk_order, range_end
from oocsolve.views.shift import Shift
from oocsolve.views.weights import Weighting, Weights

# Row numbers and byte offsets are 64-bit integers, with room for sums of them.
_MOST_CELLS = 2**56
_PLAIN = Objective()
# The weights are read once and held if the budget is at least this many times their size.
_HELD_WEIGHTS_SHARE = 16


@dataclass(frozen=True, eq=False)
class Part:
    """The columns of a batch of b that hold values in the same rows."""

    batch: Rhs
    columns: Array
    rows: Array
    """True for each row that they use."""


@dataclass(frozen=True, eq=False)
class OpenProblem:
    """The problem as the user gave it: open, but not yet read, scaled or paged."""

    matrix: Matrix
    rhs: Rhs
    x0: Array | None
    """The starting point, in the working type and with a column for each right-hand side. None stands for zero."""
    is_vector: bool
    """b was given as a vector, so x is returned as one."""
    objective: Objective
    mistakes: tuple[str, ...]
    """Warnings that this is probably not the problem that was meant."""
    weights: Weights | None = None
    """If there are weights, `matrix` and `rhs` are views that have them applied."""
    part: Part | None = None
    """Set if the problem is that of some columns of a batch of b, which have the same gaps."""
    penalty: Penalty | None = None
    """If there is a penalty, the ridge is its weight, and `objective` has none."""
    bounds: Bounds | None = None
    """If there are bounds, the starting point is within them."""
    is_shifted: bool = False
    """Whether `matrix` is a view that shifts the diagonal."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that the methods solve with: A, and beneath it the rows of any penalty.

        A penalty or bounds rule out the wide form x = Aᴴy. Rows of zeros, at no cost, then make the matrix tall.
        """
        n_rows, n_cols = self.matrix.shape
        if self.penalty is None and self.bounds is None:
            return n_rows, n_cols
        return max(n_rows + (self.penalty.matrix.shape[0] if self.penalty else 0), n_cols), n_cols

    def penalised(self, penalty: Matrix) -> OpenProblem:
        """The problem in which the ridge weighs ‖Lx‖² for this L."""
        return replace(self, objective=_PLAIN, penalty=checked_penalty(penalty, self.objective.ridge, self.matrix))

    def bounded(self, bounds: Bounds | None) -> OpenProblem:
        """The problem with these bounds, to which the starting point is moved."""
        if bounds is None:
            return self
        if self.matrix.dtype.kind == "c" or self.rhs.split:
            raise InputError(
                "Bounds need a real problem, but A, b or x0 is complex, and complex numbers have no order."
            )
        start = bounds.clip(np.zeros(1) if self.x0 is None else self.x0)
        start = np.broadcast_to(start, (len(start), self.rhs.n_rhs))
        return replace(self, bounds=bounds, x0=start if start.any() else None)

    def posed(self, weights: Matrix | None, shift: float) -> OpenProblem:
        """The problem with this shift of A's diagonal, and then with these weights on its rows."""
        matrix, (n_rows, n_cols) = self.matrix, self.matrix.shape
        if shift and n_rows != n_cols:
            raise InputError(
                f"shift needs a square A, but {matrix.name} is {n_rows}×{n_cols}. To steady a fit, use ridge."
            )
        matrix = view_of(matrix, Shift(float(shift))) if shift else matrix
        if weights is None:
            return replace(self, matrix=matrix, is_shifted=bool(shift))
        column = _as_weights(weights, matrix)
        unaligned = misalignment(self.matrix, column, "weights") or misalignment(
            self.rhs.matrix, column, "weights", "b"
        )
        held, mistakes = Weights(column), self.mistakes + unaligned
        rhs = replace(self.rhs, matrix=view_of(self.rhs.matrix, Weighting(held)))
        matrix = view_of(matrix, Weighting(held))
        return replace(self, matrix=matrix, rhs=rhs, mistakes=mistakes, weights=held, is_shifted=bool(shift))

    def unweighted(self) -> OpenProblem:
        if self.weights is None:
            return self
        assert isinstance(self.matrix, View)
        assert isinstance(self.rhs.matrix, View)
        return replace(self, matrix=self.matrix.base, rhs=replace(self.rhs, matrix=self.rhs.matrix.base), weights=None)

    def held_bytes(self, memory: int) -> int:
        """The bytes of this budget that go to holding the weights, which is none if they are streamed.

        The entries of a CSC matrix come in no order of rows, so its weights are always held.
        """
        nbytes = self.weights.nbytes if self.weights else 0
        is_csc = self.matrix.layout.nonzeros is not None and self.matrix.layout.by_column
        return nbytes if nbytes * _HELD_WEIGHTS_SHARE <= memory or is_csc else 0

    @property
    def inputs(self) -> tuple[Matrix, ...]:
        return (self.matrix, self.rhs.matrix, *(each.matrix for each in (self.weights, self.penalty) if each))

    @property
    def fewest_values(self) -> int:
        """The values that a series needs: one for each unknown, or just one with a ridge or a wide A."""
        n_rows, n_cols = self.matrix.shape
        return 1 if self.objective.is_penalised or self.penalty or n_rows < n_cols else n_cols

    @cached_property
    def ordered_rhs(self) -> tuple[DenseMatrix, ColumnOrder]:
        """A dense b with its columns in the order in which batches take them, and that order."""
        matrix, order = in_chunk_order(self.rhs.matrix)
        assert isinstance(matrix, DenseMatrix)
        return matrix, order

    def batch(self, start: int, stop: int) -> OpenProblem:
        """The problem for columns `start` to `stop` - 1 of `ordered_rhs`. A batch of all columns keeps b's order."""
        whole, order = self.ordered_rhs
        if stop - start == whole.shape[1]:
            whole, order = cast(DenseMatrix, self.rhs.matrix), np.arange
        rhs = replace(self.rhs, matrix=ColumnRange(whole, start, stop), first_column=start, numbers=order(start, stop))
        return replace(self, rhs=rhs, x0=self._start_of(rhs.numbers), is_vector=False)

    def next_batch(self, done: int, width: int) -> OpenProblem:
        """The batch of at most `width` columns that follows the first `done`."""
        return self.batch(done, range_end(self.ordered_rhs[0], done, width))

    def _start_of(self, columns: Array | None) -> Array | None:
        """The columns of x0 that belong to these columns of b."""
        if self.x0 is None or columns is None:
            return self.x0
        return self.x0[:, (2 * columns[:, np.newaxis] + [0, 1]).ravel() if self.rhs.split else columns]

    def with_gaps(self, columns: Array, rows: Array) -> OpenProblem:
        """The problem for these columns of b, on the rows for which `rows` is true."""
        return replace(
            self, rhs=self.rhs.chosen(columns), x0=self._start_of(columns), part=Part(self.rhs, columns, rows)
        )

    def shaped(self, x: Array) -> Array:
        """An x with a column for each of b's, as a vector or with b's trailing axes if b has that shape."""
        return x.reshape(len(x), *(() if self.is_vector else self.rhs.matrix.trailing_shape or (-1,)))

    def present(self, x: Array) -> Array:
        """An x of shape (n_cols, n_rhs), in the shape and type that the user expects."""
        return presented(self.is_vector, self.rhs.presented(x))

    def present_solution(self, x: Array) -> Array:
        """Like `present`, and within the bounds, of which a tiny one underflows to zero if the data is scaled."""
        return self.present(x if self.bounds is None else self.bounds.clip(x))

    def acceptance(self, tol: float, scale: Scale) -> Acceptance:
        """The acceptance test, in the scale in which the methods see the data."""
        epsilon = stored_epsilon(self.matrix.layout.stored_dtype)
        has_rounded_rows = self.weights is not None or self.is_shifted
        return Acceptance(tol, self.objective.scaled(scale.matrix), self.shape, epsilon, has_rounded_rows)

    def unchanged_inputs(self) -> list[str]:
        """The names of the inputs that are read from local files, and whose files are as they were when opened.

        A file that the caller has open for writing has no stamp, and is expected to change.
        """
        provenances = (provenance for matrix in self.inputs for provenance in components(matrix, Provenance))
        return [each.name for each in provenances if each.stamp and each.paths and each.is_current()]

    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(chain(self.mistakes, *(each.warnings() for each in self.inputs))))


@contextmanager
def open_problem(
    A: Any,
    b: Any,
    x0: Any,
    open_options: OpenOptions,
    *,
    transpose: bool = False,
    objective: Objective = _PLAIN,
    weights: Any = None,
    shift: float = 0.0,
    skip_nan: bool = False,
    penalty: Any = None,
    bounds: Any = None,
) -> Iterator[OpenProblem]:
    """Open A, b and the other inputs, and check their shapes. Only metadata and vectors as long as x are read.

    A matrix that the caller had opened stays open afterwards.
    """
    with ExitStack() as stack:

        def opened(source: Any) -> Matrix:
            matrix = open_source(source, open_options)
            return matrix if isinstance(source, Matrix) else stack.enter_context(matrix)

        matrix = check_matrix(opened(A), transpose=transpose)
        rhs, is_vector = _as_columns(opened(b), matrix)
        start = None if x0 is None else read_start(opened(x0), matrix.shape[1], rhs.shape[1], skip_nan=skip_nan)
        is_complex = rhs.dtype.kind == "c" or (start is not None and start.dtype.kind == "c")
        working = Rhs(rhs, matrix.dtype, split=is_complex and matrix.dtype.kind != "c")
        start = None if start is None or not start.any() else working.working(start)
        problem = OpenProblem(matrix, working, start, is_vector, objective, ())
        mistakes = list(likely_mistakes(matrix, rhs))

        def by_column(source: Any, name: str) -> Matrix:
            other = opened(source)
            mistakes.extend(misordered_columns(matrix, other, name))
            return other

        if penalty is not None:
            problem = problem.penalised(by_column(penalty, "the penalty"))
        if bounds is not None:
            problem = problem.bounded(checked_bounds(bounds, matrix.shape[1], by_column))
            mistakes += bounds_by_entry(bounds, matrix.shape[1])
        problem = replace(problem, mistakes=(*mistakes, *ridge_warnings(matrix.column_names, problem.objective.ridge)))
        yield problem.posed(None if weights is None else opened(weights), shift)


def check_matrix(matrix: Matrix, *, transpose: bool = False) -> Matrix:
    """Refuse a vector, an empty matrix or an impossible shape as A. Returns A, transposed if that is asked for."""
    n_rows, n_cols = matrix.shape
    if matrix.is_vector:
        raise InputError(
            f"A must have two dimensions, but {matrix.name} has one, of length {n_rows}. "
            "Were A and b swapped? For a single column, give the shape (n, 1)."
        )
    if not n_rows or not n_cols:
        raise InputError(f"A is empty: {matrix.name} has shape {n_rows}×{n_cols}.")
    if max(n_rows, n_cols, n_rows * n_cols if matrix.layout.nonzeros is None else 0) > _MOST_CELLS:
        raise InputError(f"{matrix.name} declares the shape {n_rows}×{n_cols}, which no storage can hold.")
    return transpose_with_labels(matrix) if transpose else matrix


def _as_columns(rhs: Matrix, matrix: Matrix) -> tuple[Matrix, bool]:
    """b with a row for each row of A, and whether it was given as a vector."""
    n_rows, n_cols = matrix.shape
    if rhs.shape[0] == n_rows and rhs.shape[1]:
        return rhs, rhs.is_vector
    if rhs.shape == (1, n_rows):
        return transpose_with_labels(rhs), True
    given = shape_in_words(rhs)
    hint = " If A was stored transposed, use transpose (--transpose)." if n_cols in rhs.shape else ""
    if n_rows in (rhs.trailing_shape or ()):
        hint = " The axis of b that matches the rows of A must come first."
    raise InputError(
        f"b must have {n_rows} rows, as A ({matrix.name}, {n_rows}×{n_cols}) has, but {rhs.name} has {given}.{hint}"
    )


def _as_weights(weights: Matrix, matrix: Matrix) -> Matrix:
    """The weights as one column, with a row for each row of A."""
    n_rows = matrix.shape[0]
    if weights.shape not in ((n_rows, 1), (1, n_rows)):
        given = shape_in_words(weights)
        raise InputError(f"There must be {n_rows} weights, one for each row of A, but {weights.name} has {given}.")
    if weights.dtype.kind == "c":
        raise InputError(f"Weights must be real, but {weights.name} is complex.")
    return weights if weights.shape == (n_rows, 1) else transpose_with_labels(weights)


def read_start(start: Matrix, n_cols: int, n_rhs: int, *, skip_nan: bool = False) -> Array:
    """x0, with a column for each right-hand side. With `skip_nan`, a column that is all NaN stands for zero."""
    if start.shape not in ((n_cols, n_rhs), (n_cols, 1), (1, n_cols)):
        raise InputError(
            f"x0 must have {n_cols} rows, one for each column of A, and 1 or {n_rhs} columns, "
            f"but {start.name} has shape {start.shape[0]}×{start.shape[1]}."
        )
    values = read_dense(start, 0, start.shape[0], IOCounter()).reshape(n_cols, -1)
    if skip_nan:
        values[:, np.isnan(values).all(axis=0)] = 0
    if not np.isfinite(values).all():
        raise InputError(f"x0 holds NaN or infinity at row {np.argwhere(~np.isfinite(values))[0][0]}, counting from 0.")
    return np.broadcast_to(values, (n_cols, n_rhs))
