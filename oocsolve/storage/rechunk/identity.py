"""What a scratch matrix keeps of the source that it stands for."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.matrices.origin import digest


@dataclass(frozen=True)
class Identity:
    name: str
    fingerprint: Callable[[], str]
    """Called only on demand, since for a source without files it reads all of the data."""
    is_vector: bool = False
    column_names: tuple[str, ...] | None = None
    paths: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, matrix: Matrix) -> Identity:
        """Take this after the matrix has been read, when its warnings are complete."""
        return cls(
            matrix.name, matrix.fingerprint, matrix.is_vector, matrix.column_names, matrix.paths, matrix.warnings()
        )

    def cannot_travel(self) -> InputError:
        return InputError(
            f"{self.name} is held in this process's scratch, which no other can open. "
            "Write it to HDF5 or Zarr first (oocsolve convert)."
        )


class Checksum:
    """A fingerprint for data that has no file to date it. It does not depend on how the data was cut up."""

    def __init__(self, streams: int) -> None:
        self._sums = [0] * streams

    def add(self, *blocks: Array) -> None:
        for stream, block in enumerate(blocks):
            raw = np.ascontiguousarray(block).reshape(-1).view("u1")
            self._sums[stream] = zlib.crc32(raw.data, self._sums[stream])

    def digest(self, shape: tuple[int, int]) -> str:
        return digest(shape, self._sums)
