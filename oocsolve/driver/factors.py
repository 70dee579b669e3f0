"""The file in which the method at work keeps a factor that is larger than memory."""

from __future__ import annotations

from pathlib import Path

from oocsolve.driver.checkpoint import Checkpoints
from oocsolve.storage.stores.scratch import PositionalFile, check_space, scratch_file


class FactorSpace:
    """Opens the file, in the checkpoint folder or else in scratch, and keeps it from batch to batch."""

    def __init__(self, scratch: Path | None, checkpoints: Checkpoints | None) -> None:
        self._scratch, self._checkpoints = scratch, checkpoints
        self._file: PositionalFile | None = None
        self._size = 0

    def open(self, size: int) -> PositionalFile:
        """The file, after a check that it can grow to this size."""
        if self._checkpoints is not None:
            return self._checkpoints.open_factors(size)
        if self._file is None:
            self._file = scratch_file(self._scratch, size)
        else:
            check_space(self._scratch, size - self._size)
        self._size = max(self._size, size)
        return self._file

    def close(self) -> None:
        """Delete a file in scratch. A checkpoint's file goes only once no saved state needs it."""
        if self._file is not None:
            self._file.close()
        self._file, self._size = None, 0
