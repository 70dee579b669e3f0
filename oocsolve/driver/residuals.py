"""Stream b − Ax to a file."""

from __future__ import annotations

from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array, Steps
from oocsolve.driver.problem import OpenProblem
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.system import System
from oocsolve.paging.reader import read_dense
from oocsolve.paging.scale import Scale, shifted
from oocsolve.storage.matrices.buffers import read_new
from oocsolve.storage.matrices.cuts import cut_at_chunks
from oocsolve.storage.matrices.labels import labels_of
from oocsolve.storage.output import Destination, Transaction
from oocsolve.storage.output.cubes import write_coordinates
from oocsolve.storage.output.writers import DenseWriter
from oocsolve.storage.rechunk import rechunk, rechunk_memory, rechunk_passes
from oocsolve.views.columns import in_chunk_order

# A row of b is held as it was read, in C order, as it was fitted, and in the writer.
_COPIES = 4
# A block takes this part of the budget.
_SHARE = 3
# A copy takes a read, a write and a read, so it pays once blocks would read this many times their own bytes.
_WASTEFUL = 3


def write_residuals(
    problem: OpenProblem, system: System, scale: Scale, answer: Candidate, destination: Destination
) -> Steps[None]:
    """Write b − Ax for the answer. That takes a pass, unless verification has kept the residual."""
    sample = problem.present(answer.x[:1])
    with destination.writing() as out:
        writer = _writer(problem, destination, out, sample)

        def write(start: int, residual: Array) -> None:
            writer.write(start, problem.present(shifted(residual, scale.rhs)))

        if answer.check is not None and answer.check.residual_vector is not None:
            write(0, answer.check.residual_vector)
            return
        with system.stream(range(len(system.groups))) as groups:
            for group in groups:
                write(group.start, group.rhs - group.rows @ answer.x)
                yield


def write_residuals_afresh(
    problem: OpenProblem, x: Array, memory: int, scratch: Path | None, counter: IOCounter, destination: Destination
) -> None:
    """Write b − Ax for the x of a result, in one more pass over the problem as it is stored."""
    n_rows, n_cols = problem.matrix.shape
    height = max(1, memory // (_SHARE * (n_cols + _COPIES * problem.rhs.matrix.shape[1]) * x.itemsize))
    with ExitStack() as stack:

        def by_rows(matrix: Matrix) -> Matrix:
            """The matrix or, if blocks of its rows would each read far more than themselves, a copy in scratch."""
            is_wasteful = height < n_rows and matrix.share(0, height) * n_rows > _WASTEFUL * height
            if not is_wasteful or rechunk_memory(matrix) > memory:
                return matrix
            counter.loaded(rechunk_passes(matrix, memory) * (matrix is problem.matrix), groups=0)
            return stack.enter_context(run_to_end(rechunk(matrix, memory=memory, scratch=scratch, counter=counter)))

        ordered, order = in_chunk_order(problem.rhs.matrix)
        matrix, rhs, places = by_rows(problem.matrix), by_rows(ordered), order(0, ordered.shape[1])
        writer = _writer(problem, destination, stack.enter_context(destination.writing()), x)
        for start, stop in pairwise(cut_at_chunks(matrix, height)):
            fitted = read_new(matrix, start, stop, counter) @ x
            given = np.empty((stop - start, len(places)), rhs.dtype)
            given[:, places] = read_dense(rhs, start, stop, counter)
            writer.write(start, np.subtract(given.reshape(fitted.shape), fitted, out=fitted))
            counter.loaded(matrix.share(start, stop))


def _writer(problem: OpenProblem, destination: Destination, out: Transaction, x: Array) -> DenseWriter:
    """Begin the residuals of an x like this one. They get the shape of b, and the coordinates of a cube."""
    rhs = problem.rhs.matrix
    trailing = None if problem.is_vector else rhs.trailing_shape
    dimensions = write_coordinates(destination, out, labels_of(rhs).axes()) if trailing else None
    return out.dense((rhs.shape[0], *x.shape[1:]), x.dtype, trailing_shape=trailing, dimensions=dimensions)
