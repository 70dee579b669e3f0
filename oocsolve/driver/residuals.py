"""Stream b − Ax to a file."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array, Steps
from oocsolve.driver.problem import OpenProblem
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.system import System
from oocsolve.paging.reader import read_dense
from oocsolve.paging.scale import Scale, shifted
from oocsolve.storage.matrices.buffers import read_new
from oocsolve.storage.matrices.cuts import cut_at_chunks
from oocsolve.storage.output import Destination

# A row of b is held as it was read, as it was fitted, and in the writer.
_COPIES = 3


def write_residuals(
    problem: OpenProblem, system: System, scale: Scale, answer: Candidate, destination: Destination
) -> Steps[None]:
    """Write b − Ax for the answer. That takes a pass, unless verification has kept the residual."""
    n_rows, sample = system.shape[0], problem.present(answer.x[:1])
    with destination.writing() as out:
        writer = out.dense((n_rows, *sample.shape[1:]), sample.dtype)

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
    problem: OpenProblem, x: Array, memory: int, counter: IOCounter, destination: Destination
) -> None:
    """Write b − Ax in one more pass, for the x of a result."""
    matrix, rhs = problem.matrix, problem.rhs.matrix
    row_bytes = (matrix.shape[1] + _COPIES * rhs.shape[1]) * x.itemsize
    with destination.writing() as out:
        writer = out.dense((rhs.shape[0], *x.shape[1:]), x.dtype)
        for start, stop in pairwise(cut_at_chunks(rhs, max(1, memory // (2 * row_bytes)))):
            fitted = read_new(matrix, start, stop, counter) @ x
            given = read_dense(rhs, start, stop, counter).reshape(fitted.shape)
            writer.write(start, np.subtract(given, fitted, out=fitted))
            counter.loaded(matrix.share(start, stop))
