"""The scratch file in which a method keeps a factor that is larger than memory."""

from __future__ import annotations

from oocsolve.core.types import Array
from oocsolve.paging.pager import Pager
from oocsolve.storage.stores.scratch import PositionalFile

# Copying from the page cache is work for every core, so a read is shared out in pieces of this size.
_PIECE_BYTES = 1 << 22


class FactorFile:
    """Reads and writes contiguous arrays at byte offsets. A read counts as its share of a pass over A."""

    def __init__(self, file: PositionalFile, pager: Pager, matrix_bytes: int) -> None:
        self._file, self._pager, self._matrix_bytes = file, pager, matrix_bytes

    def write(self, values: Array, offset: int) -> None:
        self._file.write(values, offset, self._pager.counter)

    def prefetch(self, offset: int, nbytes: int) -> None:
        """Hint, without waiting, that these bytes are read next."""
        self._file.prefetch(offset, nbytes)

    def read_into(self, values: Array, offset: int) -> None:
        """Fill a vector."""
        counter, step = self._pager.counter, _PIECE_BYTES // values.itemsize
        with counter.waiting():
            self._pager.read_pieces(
                lambda at: self._file.read_into(values[at : at + step], offset + at * values.itemsize, counter),
                range(0, values.size, step),
            )
        counter.loaded(values.nbytes / self._matrix_bytes, groups=0)
        counter.swept(values.nbytes / self._matrix_bytes)
