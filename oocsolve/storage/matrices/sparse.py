"""Three stored arrays presented as a CSR matrix. A CSC matrix is the transpose of one."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from oocsolve.core.matrix import Layout, working_dtype
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import BOOKKEEPING, MOST_ALONG_AXIS, Pair, StoredArray, number_type
from oocsolve.storage.matrices.csr import CsrMatrix, block_length
from oocsolve.storage.matrices.provenance import Provenance, reading_rows
from oocsolve.storage.matrices.scan import SCAN_BYTES_AN_ENTRY, SCAN_ENTRIES, ScannableMatrix, SparseTranspose


@dataclass(frozen=True)
class Compressed:
    """The three stored arrays of the CSR or CSC form, each of one column."""

    data: StoredArray
    indices: StoredArray
    indptr: StoredArray
    shape: Pair
    """The shape of the matrix as it was written, whether it is CSR or CSC."""
    by_column: bool
    base: int = 0
    """The number from which the stored indices count: 1 for Julia, and otherwise 0."""

    def present(self, provenance: Provenance, format: str) -> ScannableMatrix:
        rows = StoredCsr(self, provenance, format)
        return rows.transposed() if self.by_column else rows


class StoredCsr(CsrMatrix):
    """A CSR matrix over the arrays that its writer stored. The arrays of a CSC matrix give its transpose."""

    def __init__(self, arrays: Compressed, provenance: Provenance, format: str) -> None:
        super().__init__(provenance, arrays.data, arrays.indices, arrays.indptr)
        self.shape = arrays.shape[::-1] if arrays.by_column else arrays.shape
        stored = number_type(arrays.data.dtype)
        self.dtype = working_dtype(stored, self.name)
        self._arrays, self._base = arrays, arrays.base
        if arrays.by_column:
            self._line, self._across = "column", "row"
        self._check_arrays()
        first, self._count = self._offset(0), self._offset(self.shape[0])
        if first != 0:
            raise self._damaged(f"its indptr starts at {first + arrays.base} instead of {arrays.base}")
        self.layout = Layout(
            ", ".join((format, "CSC" if arrays.by_column else "CSR", *arrays.data.details)),
            stored,
            nonzeros=self._count,
            reads_in_flight=provenance.reads_in_flight(arrays.data.remote),
            remote=arrays.data.remote,
            compressed=arrays.data.compressed,
        )

    def scan_workspace(self) -> int:
        blocks = [(vector, block_length(vector)) for vector in self._stored_arrays]
        held = self.dtype.itemsize * blocks[0][1] + 8 * (blocks[1][1] + blocks[2][1])
        sorting = SCAN_BYTES_AN_ENTRY * min(self._count, SCAN_ENTRIES) + 24 * min(self.shape[0], SCAN_ENTRIES)
        return 2 * BOOKKEEPING + held + sorting + max(vector.workspace(length, 1) for vector, length in blocks)

    def transposed(self) -> ScannableMatrix:
        return SparseTranspose(self, self.layout.format)

    def workspace(self, rows: int) -> int:
        data, indices, indptr = self._stored_arrays
        reading = (data.workspace(self._count, 1), indices.workspace(self._count, 1), indptr.workspace(rows + 1, 1))
        return BOOKKEEPING + 9 * (rows + 1) + max(reading)  # The offsets, and the mask that checks them.

    def share(self, start: int, stop: int) -> float:
        start, stop = self._clip(start, stop)
        first, last = self._offset(start), self._offset(stop)
        fetched = total = 0
        for vector, low, high in zip(self._stored_arrays, (first, first, start), (last, last, stop + 1), strict=True):
            total += vector.shape[0] * vector.dtype.itemsize
            if high > low:
                fetched += (vector.band(0, high - 1)[1] - vector.band(0, low)[0]) * vector.dtype.itemsize
        return fetched / total

    def prefetch(self, start: int, stop: int) -> None:
        data, indices, indptr = self._stored_arrays
        # Finding the entries means reading two offsets, which is only instant from a plain local array.
        if indptr.chunks is None and not indptr.remote and start < min(stop, self.shape[0]):
            entries = range(self._offset(start), self._offset(min(stop, self.shape[0])))
            if entries:
                data.prefetch(entries, range(1))
                indices.prefetch(entries, range(1))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._provenance.recipe(transpose=self._arrays.by_column)

    def _offset(self, row: int) -> int:
        return int(self.offsets(row, row, self._provenance.open_options.counter)[0])

    def _check_arrays(self) -> None:
        data, indices, indptr = self._stored_arrays
        if min(self.shape) < 0 or max(self.shape) > MOST_ALONG_AXIS:
            raise self._damaged(f"it declares the shape {self._arrays.shape}; the limit is 2^40 along an axis")
        if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise self._damaged(f"its indices and indptr are {indices.dtype} and {indptr.dtype}, not integers")
        if data.shape != indices.shape:
            raise self._damaged(f"it has {data.shape[0]} values but {indices.shape[0]} indices")
        if indptr.shape[0] != self.shape[0] + 1:
            raise self._damaged(
                f"its indptr has {indptr.shape[0]} entries, and {self.shape[0]} {self._line}s need one more"
            )

    def _reading(self, start: int, stop: int) -> AbstractContextManager[None]:
        return reading_rows(self.name, start, stop)

    def _damaged(self, why: str, start: int = 0, stop: int = 0) -> InputError:
        return InputError(f"{self.name} is not a valid sparse matrix: {why}. Write it again from its source.")
