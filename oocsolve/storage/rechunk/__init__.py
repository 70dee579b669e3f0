"""Rechunking: copying a matrix whose rows are costly to read into scratch, where a row costs only its own bytes."""

from __future__ import annotations

from pathlib import Path

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Steps
from oocsolve.errors import BudgetError
from oocsolve.storage.rechunk.dense import DenseRechunker
from oocsolve.storage.rechunk.sparse import SparseRechunker


def rechunk(matrix: Matrix, *, memory: int, scratch: Path | None, counter: IOCounter) -> Steps[Matrix]:
    """Copy a matrix to scratch, yielding after each bounded piece of work.

    Closing the generator releases the scratch. So does closing the copy that it returns, which leaves the
    source open.
    """
    rechunker = _rechunker(matrix, memory)
    if memory < (needed := rechunker.least_memory()):
        raise BudgetError(
            f"Rechunking {matrix.name} by rows needs {format_size(needed, round_up=True)} for one chunk, but "
            f"has {format_size(memory)}. Allow more memory (--memory), or store it in smaller chunks.",
            needed,
        )
    return rechunker.run(memory, scratch, counter)


def rechunk_memory(matrix: Matrix) -> int:
    """The least `memory` that `rechunk` accepts."""
    return _rechunker(matrix).least_memory()


def rechunk_scratch(matrix: Matrix) -> int:
    """The most scratch that `rechunk` holds at once, in bytes.

    Masked integers can need more: at their first NaN the copy is rewritten as float64, after a check for room.
    """
    return _rechunker(matrix).scratch_bytes()


def rechunk_passes(matrix: Matrix, memory: int) -> float:
    """The passes over the matrix that `rechunk` reads within `memory`, counting its reads from scratch."""
    rechunker = _rechunker(matrix, memory)
    return rechunker.passes(max(memory, rechunker.least_memory()))


def _rechunker(matrix: Matrix, memory: int = 0) -> DenseRechunker | SparseRechunker:
    if isinstance(matrix, DenseMatrix):
        return DenseRechunker.within(matrix, memory)
    assert isinstance(matrix, SparseMatrix)
    return SparseRechunker(matrix)
