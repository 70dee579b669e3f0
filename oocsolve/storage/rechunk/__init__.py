"""Rechunking: one copy of a badly laid-out matrix into scratch, after which rows cost only their own bytes."""

from __future__ import annotations

from collections.abc import Generator
from pathlib import Path

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.errors import BudgetError
from oocsolve.storage.rechunk.dense import DenseRechunker
from oocsolve.storage.rechunk.panels import DenseSpool
from oocsolve.storage.rechunk.sparse import SparseRechunker
from oocsolve.storage.rechunk.triplets import TripletSpool, spool_memory

__all__ = [
    "DenseSpool",
    "TripletSpool",
    "rechunk",
    "rechunk_memory",
    "rechunk_passes",
    "rechunk_scratch",
    "spool_memory",
]


def rechunk(matrix: Matrix, *, memory: int, scratch: Path | None, counter: IOCounter) -> Generator[float, None, Matrix]:
    """Copy a matrix to scratch, yielding the fraction done after each bounded piece of work.

    Closing the generator releases the scratch. So does closing the copy that it returns, which leaves the
    source open.
    """
    job = _job(matrix)
    if memory < (needed := job.least_memory()):
        raise BudgetError(
            f"Re-laying {matrix.name} by rows needs {format_size(needed, round_up=True)} for one chunk, but "
            f"has {format_size(memory)}. Allow more memory (--memory), or store it in smaller chunks.",
            needed,
        )
    return job.run(memory, scratch, counter)


def rechunk_memory(matrix: Matrix) -> int:
    """The least `memory` that `rechunk` accepts."""
    return _job(matrix).least_memory()


def rechunk_scratch(matrix: Matrix) -> int:
    """The most scratch that `rechunk` holds at once, in bytes.

    Masked integers are the exception: their first NaN rewrites the copy as float64, after a check for room.
    """
    return _job(matrix).scratch_bytes()


def rechunk_passes(matrix: Matrix, memory: int | None = None) -> float:
    """The passes that `rechunk` reads, scratch included, within `memory` or else with plenty."""
    job = _job(matrix)
    return job.passes(max(2**62 if memory is None else memory, job.least_memory()))


def _job(matrix: Matrix) -> DenseRechunker | SparseRechunker:
    if isinstance(matrix, DenseMatrix):
        return DenseRechunker(matrix)
    assert isinstance(matrix, SparseMatrix)
    return SparseRechunker(matrix)
