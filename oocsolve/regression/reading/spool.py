"""Values that must be read again, held in memory while they fit and in a scratch file after that."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.core.saveable import flatten, rebuild
from oocsolve.core.types import Array
from oocsolve.storage.stores.scratch import PositionalFile, scratch_file

_T = TypeVar("_T")

# The Python objects that describe a value in memory take about this many bytes for each of its arrays.
_OBJECT_BYTES = 1000


class Spool(Generic[_T]):
    """A list of saveable values that can be added to, and read from its start any number of times.

    In the file, a value is the length of its description, that description as JSON, and its arrays in Fortran order.
    So a value in the file takes no memory at all.
    """

    def __init__(self, memory: int, open_options: OpenOptions, *, holds_data: bool = False) -> None:
        """With `holds_data`, the values are all of the data, so each reading from scratch counts as a pass."""
        self._room, self._open_options, self._holds_data = memory, open_options, holds_data
        self._held: list[_T] = []
        self._file: PositionalFile | None = None
        self._held_bytes = self._length = 0

    def append(self, value: _T) -> None:
        arrays: list[Array] = []
        tree, size = flatten(value, arrays), sum(array.nbytes for array in arrays)
        self._room -= size + _OBJECT_BYTES * len(arrays)
        if self._room >= 0:
            # A copy, since a view would keep all of a larger array alive.
            self._held.append(rebuild(tree, [array.copy("K") for array in arrays]))
            self._held_bytes += size
            return
        self._file = self._file or scratch_file(self._open_options.scratch, size)
        description = json.dumps([tree, [(array.shape, array.dtype.str) for array in arrays]]).encode()
        arrays[:0] = np.array([len(description)], np.int64), np.frombuffer(description, np.uint8)
        for array in arrays:
            self._file.write(np.ascontiguousarray(array.T), self._length, self._open_options.counter)
            self._length += array.nbytes

    def __iter__(self) -> Iterator[_T]:
        offset, counter = 0, self._open_options.counter

        def read(shape: Any, dtype: Any) -> Array:
            nonlocal offset
            assert self._file is not None
            array = np.empty(shape, dtype, "F")
            self._file.read_into(array.T, offset, counter)
            offset += array.nbytes
            return array

        if self._holds_data and self._length:
            counter.loaded(self._length / (self._length + self._held_bytes), groups=0)
        yield from self._held
        while offset < self._length:
            tree, arrays = json.loads(read(read(1, np.int64), np.uint8).tobytes())
            yield rebuild(tree, [read(*each) for each in arrays])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.clear()
        if self._file is not None:
            self._file.close()
