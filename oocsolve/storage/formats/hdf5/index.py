"""The table of an HDF5 dataset's chunks: which are stored, and where in the file."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from oocsolve.storage.arrays.base import Pair
from oocsolve.storage.arrays.codecs import largest_encoding

# The index takes 13 bytes a chunk, so at this limit it takes about 200 MB.
MOST_CHUNKS = 2**24


class ChunkIndex:
    """The offset and size of every chunk of an HDF5 dataset.

    The index is read once, so that reads need neither h5py nor its lock. A chunk that is not stored has size 0.

    HDF5 has two ways to find a chunk. Its listing of all chunks gives byte offsets, but may give the wrong corner
    (first row and column) for a chunk. Its look-up by corner, which its own reads use, is right but gives no offset.
    """

    located: bool
    """Whether the offsets and masks are known. If not, only h5py can read the chunks, and `sizes` holds their mean."""

    def __init__(self, dataset: Any, chunk: Pair, counts: Pair) -> None:
        self.chunk = chunk
        self.chunk_bytes = math.prod(chunk) * dataset.dtype.itemsize
        small = largest_encoding(self.chunk_bytes) < 2**31
        self.offsets = np.zeros(counts, np.int64)
        self.sizes = np.zeros(counts, np.uint32 if small else np.int64)
        # A set bit means that a filter was skipped for this chunk.
        self.masks = np.zeros(counts, np.uint8)
        self.located = self._locate(dataset)
        if not self.located:
            self._look_up_all(dataset)
        self.stored = int(np.count_nonzero(self.sizes))
        self.largest = int(self.sizes.max())

    def first_missing(self) -> str:
        i, j = divmod(int(self.sizes.argmin()), self.sizes.shape[1])
        return f"row {i * self.chunk[0]}, column {j * self.chunk[1]}"

    def edges_may_be_unfiltered(self, shape: Pair) -> bool:
        """Whether the writer may have exempted the chunks that overhang an edge from the filters.

        h5py does not expose that option and the masks do not record it, but each edge chunk then has its raw size.
        """
        edges = [self.sizes.take(-1, axis) for axis in (0, 1) if shape[axis] % self.chunk[axis]]
        return {int(size) for edge in edges for size in np.unique(edge) if size} == {self.chunk_bytes}

    def _locate(self, dataset: Any) -> bool:
        """Fill the table from the listing, and say whether the listing proved right."""
        limits = dataset.maxshape
        if len(limits) == 1 or limits[0] is None or limits[1] is not None:
            return self._list(dataset, lambda i, j: (i, j))
        # If only the columns are unlimited, the newer file format indexes the chunks column by column, with room for
        # the maximum number of rows. HDF5 lists entry k of that index as chunk (0, k), which may also be a valid
        # chunk of the array. The literal and the corrected interpretation name different sets of chunks unless they
        # agree on every chunk, so look-ups by corner show which is right.
        down = max(1, -(-limits[0] // self.chunk[0]))
        interpretations = (lambda i, j: (i, j), lambda i, j: (-1, -1) if i else (j % down, j // down))
        return any(self._list(dataset, place_of) and self._confirmed(dataset) for place_of in interpretations)

    def _list(self, dataset: Any, place_of: Callable[[int, int], Pair]) -> bool:
        """Enter the listed chunks in the table, and return whether each had a distinct, valid index.

        `place_of` maps the chunk index that HDF5 lists to the true one.
        """
        self.sizes[:] = 0
        (down, across), counts, consistent = self.chunk, self.sizes.shape, True

        def note(info: Any) -> None:
            nonlocal consistent
            row, column = (*info.chunk_offset, 0)[:2]
            i, j = place_of(row // down, column // across)
            if row % down or column % across or not (0 <= i < counts[0] and j < counts[1]) or self.sizes.item(i, j):
                consistent = False
            else:
                self.offsets[i, j], self.sizes[i, j] = info.byte_offset, info.size
                self.masks[i, j] = info.filter_mask & 0xFF

        _each_listed(dataset, note)
        return consistent

    def _confirmed(self, dataset: Any) -> bool:
        """Whether a look-up by corner finds every chunk that is in the table."""
        rank = dataset.ndim
        return all(self._is_stored(dataset.id, rank, i, j) for (i, j), size in np.ndenumerate(self.sizes) if size)

    def _look_up_all(self, dataset: Any) -> None:
        rank = dataset.ndim
        mean = max(1, dataset.id.get_storage_size() // max(1, dataset.id.get_num_chunks()))
        for i, j in np.ndindex(self.sizes.shape):
            self.sizes[i, j] = mean if self._is_stored(dataset.id, rank, i, j) else 0

    def _is_stored(self, identifier: Any, rank: int, i: int, j: int) -> bool:
        """Whether chunk (i, j) is stored, found without reading it.

        h5py is given a buffer of one byte. If the chunk exists, h5py looks up its size and rejects the buffer.
        """
        try:
            identifier.read_direct_chunk((i * self.chunk[0], j * self.chunk[1])[:rank], out=bytearray(1))
        except (OSError, RuntimeError, ValueError) as error:
            return isinstance(error, ValueError) and "buffer" in str(error)
        return True


def _each_listed(dataset: Any, note: Callable[[Any], None]) -> None:
    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(note)
    else:
        for number in range(dataset.id.get_num_chunks()):
            note(dataset.id.get_chunk_info(number))
