"""Re-laying: one copy of a badly laid-out matrix into scratch, after which rows cost only their own bytes."""

from __future__ import annotations

from collections.abc import Generator
from pathlib import Path

from oocsolve.errors import BudgetError
from oocsolve.sizes import format_size
from oocsolve.storage.base import DenseMatrix, Matrix, SparseMatrix, Tally
from oocsolve.storage.relay.dense import DenseRelay
from oocsolve.storage.relay.panels import DenseSpool
from oocsolve.storage.relay.sparse import SparseRelay
from oocsolve.storage.relay.triplets import TripletSpool, spool_memory

__all__ = ["DenseSpool", "TripletSpool", "relay", "relay_memory", "relay_passes", "relay_scratch", "spool_memory"]


def relay(matrix: Matrix, *, memory: int, scratch: Path | None, tally: Tally) -> Generator[float, None, Matrix]:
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
    return job.run(memory, scratch, tally)


def relay_memory(matrix: Matrix) -> int:
    """The least `memory` that `relay` accepts."""
    return _job(matrix).least_memory()


def relay_scratch(matrix: Matrix) -> int:
    """The most scratch that `relay` holds at once, in bytes.

    Masked integers are the exception: their first NaN rewrites the copy as float64, after a check for room.
    """
    return _job(matrix).scratch_bytes()


def relay_passes(matrix: Matrix, memory: int | None = None) -> float:
    """The passes that `relay` reads, scratch included, within `memory` or else with plenty."""
    job = _job(matrix)
    return job.passes(max(2**62 if memory is None else memory, job.least_memory()))


def _job(matrix: Matrix) -> DenseRelay | SparseRelay:
    if isinstance(matrix, DenseMatrix):
        return DenseRelay(matrix)
    assert isinstance(matrix, SparseMatrix)
    return SparseRelay(matrix)
