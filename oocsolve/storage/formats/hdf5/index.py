"""The table of an HDF5 dataset's chunks: which are stored, and where in the file."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from oocsolve.storage.arrays.base import Pair
from oocsolve.storage.arrays.codecs import largest_encoding
from oocsolve.storage.arrays.tiling import Tiling

# The index takes 13 bytes a chunk, so at this limit it takes about 200 MB.
MOST_CHUNKS = 2**24


class ChunkIndex:
    """The offset and size of every chunk of an HDF5 dataset, by its place in the dataset's tiled form.

    The index is read once, so that reads need neither h5py nor its lock. A chunk that is not stored has size 0.

    HDF5 has two ways to find a chunk. Its listing of all chunks gives byte offsets, but may give the wrong corner
    (first row and column) for a chunk. Its look-up by corner, which its own reads use, is right but gives no offset.
    """

    located: bool
    """Whether the offsets and masks are known. If not, only h5py can read the chunks, and `sizes` holds their mean."""

    def __init__(self, dataset: Any, tiling: Tiling, counts: Pair) -> None:
        self.tiling, self.chunk = tiling, tiling.tiled_chunk
        self.chunk_bytes = math.prod(self.chunk) * dataset.dtype.itemsize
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
        if len(self.tiling.shape) > 2:
            return f"index {self._corner(i, j)}"
        return f"row {i * self.chunk[0]}, column {j * self.chunk[1]}"

    def place(self, cell: Sequence[int]) -> Pair:
        """The place in the table of the chunk that holds a cell of the dataset."""
        first, *rest = (at // length for at, length in zip(cell, self.tiling.chunk, strict=True))
        return first, self.tiling.chunk_column(rest)

    def edges_may_be_unfiltered(self) -> bool:
        """Whether the writer may have exempted the chunks that overhang an edge from the filters.

        h5py does not expose that option and the masks do not record it, but each edge chunk then has its raw size.
        """
        axes = list(zip(self.tiling.shape, self.tiling.chunk, strict=True))
        sizes = self.sizes.reshape([-(-length // chunk) for length, chunk in axes])
        edges = [sizes.take(-1, axis) for axis, (length, chunk) in enumerate(axes) if length % chunk]
        return {int(size) for edge in edges for size in np.unique(edge) if size} == {self.chunk_bytes}

    def _locate(self, dataset: Any) -> bool:
        """Fill the table from the listing, and say whether the listing proved right."""
        limits = dataset.maxshape
        if limits[0] is None or None not in limits:
            return self._list(dataset, lambda i, j: (i, j))
        if len(limits) > 2:
            return False  # The listing may have the fault below, for which a cube has no correction.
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
        tiling, counts, consistent = self.tiling, self.sizes.shape, True
        (down, across), is_cube = self.chunk, len(tiling.shape) > 2

        def note(info: Any) -> None:
            nonlocal consistent
            corner = info.chunk_offset
            if is_cube:
                i, j = self.place(corner)
                axes = zip(corner, tiling.chunk, tiling.shape, strict=True)
                misplaced = any(at % chunk or at >= length for at, chunk, length in axes)
            else:
                row, column = (*corner, 0)[:2]
                i, j = place_of(row // down, column // across)
                misplaced = bool(row % down or column % across)
            if misplaced or not (0 <= i < counts[0] and j < counts[1]) or self.sizes.item(i, j):
                consistent = False
            else:
                self.offsets[i, j], self.sizes[i, j] = info.byte_offset, info.size
                self.masks[i, j] = info.filter_mask & 0xFF

        _each_listed(dataset, note)
        return consistent

    def _confirmed(self, dataset: Any) -> bool:
        """Whether a look-up by corner finds every chunk that is in the table."""
        return all(self._is_stored(dataset.id, i, j) for (i, j), size in np.ndenumerate(self.sizes) if size)

    def _look_up_all(self, dataset: Any) -> None:
        mean = max(1, dataset.id.get_storage_size() // max(1, dataset.id.get_num_chunks()))
        for i, j in np.ndindex(self.sizes.shape):
            self.sizes[i, j] = mean if self._is_stored(dataset.id, i, j) else 0

    def _corner(self, i: int, j: int) -> tuple[int, ...]:
        return tuple(at * length for at, length in zip(self.tiling.key_index(i, j), self.tiling.chunk, strict=True))

    def _is_stored(self, identifier: Any, i: int, j: int) -> bool:
        """Whether chunk (i, j) is stored, found without reading it.

        h5py is given a buffer of one byte. If the chunk exists, h5py looks up its size and rejects the buffer.
        """
        try:
            identifier.read_direct_chunk(self._corner(i, j), out=bytearray(1))
        except (OSError, RuntimeError, ValueError) as error:
            return isinstance(error, ValueError) and "buffer" in str(error)
        return True


def _each_listed(dataset: Any, note: Callable[[Any], None]) -> None:
    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(note)
    else:
        for number in range(dataset.id.get_num_chunks()):
            note(dataset.id.get_chunk_info(number))
