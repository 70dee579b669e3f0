"""Cut a matrix into row groups: at chunk edges if it is dense, by nonzeros if it is sparse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.cuts import cut_at_chunks, cut_by_size

# The bytes that a sparse row takes beside its entries: its indptr as stored, as int64 and as the kernels take it.
SPARSE_ROW_BYTES = 24
# A sparse matrix can be cut about every 1/64 of the budget, which wastes little of any buffer.
CUTS_PER_BUDGET = 64
# Cuts are at most this many bytes apart, unless that would make more than `_MOST_CUTS` of them.
_LONGEST_STEP = 1_000_000
_MOST_CUTS = 100_000


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of a matrix into groups of consecutive rows.

    Group i is rows bounds[i] to bounds[i + 1] - 1, and holds offsets[i + 1] - offsets[i] entries.
    """

    bounds: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def span(self, index: int) -> tuple[int, int]:
        return int(self.bounds[index]), int(self.bounds[index + 1])

    def entries(self, index: int) -> int:
        return int(self.offsets[index + 1] - self.offsets[index])

    @property
    def most_rows(self) -> int:
        return int(np.diff(self.bounds).max())

    @property
    def most_entries(self) -> int:
        return int(np.diff(self.offsets).max())


@dataclass(frozen=True, eq=False)
class RowProfile:
    """The shape, row lengths and chunking of a matrix, from which its groups are sized."""

    shape: tuple[int, int]
    entry_bytes: int
    cuts: Groups | None = None
    """The finest groups of a sparse matrix. A dense one can be cut anywhere."""
    stored: Matrix | None = None
    """The matrix whose chunks matter. None for a copy, in scratch or memory, that is yet to be made."""

    @classmethod
    def of(cls, matrix: Matrix, memory: int, group_rows: int | None, counter: IOCounter) -> RowProfile:
        """The profile of a stored matrix. Making it reads the indptr of a CSR matrix, and no other data."""
        if not isinstance(matrix, SparseMatrix):
            return cls(matrix.shape, matrix.dtype.itemsize, stored=matrix)
        entry_bytes = matrix.dtype.itemsize + matrix.index_dtype.itemsize
        rows, entries = matrix.shape[0], matrix.layout.nonzeros or 0
        step = max(
            min(memory // CUTS_PER_BUDGET, _LONGEST_STEP),
            (entries * entry_bytes + rows * SPARSE_ROW_BYTES) // _MOST_CUTS,
            1,
        )
        if matrix.layout.by_column:  # The row lengths of a CSC matrix are unknown until it is rechunked.
            height = group_rows or max(1, step * rows // (entries * entry_bytes + rows * SPARSE_ROW_BYTES))
            bounds = _every(height, rows)
            cuts = Groups(bounds, np.ceil(bounds * (entries / rows)).astype(np.int64))
        else:
            cuts = _scan(matrix, entry_bytes, step, group_rows, counter)
        return cls(matrix.shape, entry_bytes, cuts, matrix)

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1] if self.cuts is None else int(self.cuts.offsets[-1])

    def size(self, rows: int, entries: int) -> int:
        """The bytes that so many rows and entries take in memory."""
        return entries * self.entry_bytes + (0 if self.cuts is None else rows * SPARSE_ROW_BYTES)

    @property
    def nbytes(self) -> int:
        return self.size(self.shape[0], self.entries)

    def cut(self, height: int, *, exact: bool = False) -> Groups:
        """Groups no larger than `height` rows of average length, or of exactly `height` rows if `exact`."""
        if self.cuts is not None:
            return self.cuts if exact else self._merge_cuts(self.cuts, height)
        bounds = _every(height, self.shape[0]) if exact else self._aligned(height)
        return Groups(bounds, bounds * self.shape[1])

    def amplification(self, groups: Groups) -> float:
        """The passes that it takes to read every group once."""
        if self.stored is None:
            return 1.0
        sample = np.unique(np.linspace(0, len(groups) - 1, min(len(groups), 256)).astype(int))
        return sum(self.stored.share(*groups.span(i)) for i in sample) * len(groups) / len(sample)

    def _aligned(self, height: int) -> Array:
        rows = self.shape[0]
        if self.stored is None or self.stored.layout.chunks is None:
            return _every(-(-rows // -(-rows // height)), rows)
        return np.fromiter(cut_at_chunks(self.stored, height), np.int64)

    def _merge_cuts(self, cuts: Groups, height: int) -> Groups:
        weight = cuts.offsets * self.entry_bytes + cuts.bounds * SPARSE_ROW_BYTES
        limit = -(-self.nbytes * height // self.shape[0])
        kept = list(cut_by_size(weight, limit))
        return Groups(cuts.bounds[kept], cuts.offsets[kept])


def _every(height: int, rows: int) -> Array:
    return np.append(np.arange(0, rows, height, dtype=np.int64), rows)


def _scan(matrix: SparseMatrix, entry_bytes: int, step: int, group_rows: int | None, counter: IOCounter) -> Groups:
    """The finest groups of a CSR matrix, from its indptr: one every `group_rows` rows, if that is given.

    Otherwise there is a cut on both sides of each row that crosses a multiple of `step` bytes, so that a long
    row stands alone.
    """
    rows = matrix.shape[0]
    piece = int(np.clip(step, 1 << 10, 1 << 20))
    bounds, offsets = [], []
    for start in range(0, rows, piece):
        indptr = matrix.offsets(start, min(start + piece, rows), counter)
        row = np.arange(start, start + len(indptr))
        keep = (row % (group_rows or rows) == 0) | (row == rows)
        if group_rows is None:
            crossed = np.diff((indptr * entry_bytes + row * SPARSE_ROW_BYTES) // step) > 0
            keep[:-1] |= crossed
            keep[1:] |= crossed
        bounds.append(row[keep])
        offsets.append(indptr[keep])
    unique, first = np.unique(np.concatenate(bounds), return_index=True)
    kept = np.concatenate(offsets)[first]
    return Groups(unique, kept - kept[0])
