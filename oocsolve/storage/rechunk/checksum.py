"""The fingerprint of data that was collected into scratch and has no file of its own."""

from __future__ import annotations

import zlib

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.matrices.provenance import digest


class ContentChecksum:
    """A running checksum of several streams of values. It does not depend on how they are cut into blocks."""

    def __init__(self, streams: int) -> None:
        self._sums = [0] * streams

    def add(self, *blocks: Array) -> None:
        for stream, block in enumerate(blocks):
            raw = np.ascontiguousarray(block).reshape(-1).view("u1")
            self._sums[stream] = zlib.crc32(raw.data, self._sums[stream])

    def digest(self, shape: tuple[int, int]) -> str:
        return digest(shape, self._sums)
