"""The stored array: an array with two axes as it lies in storage. A vector is one column.

Stored arrays know how bytes are arranged, and nothing of names or conventions. A dense matrix is one stored
array, and a sparse matrix is three.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError

Pair: TypeAlias = tuple[int, int]

# The bytes that the views, slices and stack frames of one read take, as measured by tracemalloc.
BOOKKEEPING = 6 * 1024
# A shape beyond a trillion rows, or nine petabytes of float64 cells, is taken to come from a damaged header.
MOST_ALONG_AXIS = 2**40
MOST_CELLS = 2**50
# The field names that MATLAB, JLD2 and h5py give to the real and imaginary parts of a complex number.
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


class StoredArray(ABC):
    """An array with two axes as it lies in storage, of which any rectangle can be read."""

    shape: Pair
    dtype: np.dtype[Any]
    """The type of the values in storage, before any conversion."""
    chunks: Pair | None = None
    """The shape of the rectangles that can only be fetched whole. None if any cell can be fetched alone."""
    by_column: bool = False
    """Whether the cells lie in column-major order."""
    remote: bool = False
    compressed: bool = False
    packed: bool = False
    """Whether reads scale or offset the stored values, so that the results may not fit `dtype`."""
    details: tuple[str, ...] = ()
    """Short descriptions of the storage for display, such as the names of the codecs."""

    @abstractmethod
    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        """Fill `out` with the rectangle whose top left cell is (row, column), converted to the type of `out`.

        `out` is not empty, and may have any strides.
        """

    def read_over_gaps(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        """Like `read`, but unwanted cells may be fetched too, where skipping them would take longer."""
        self.read(out, row, column, counter)

    @abstractmethod
    def workspace(self, height: int, width: int) -> int:
        """The most bytes that reading a rectangle of this size allocates."""

    def band(self, axis: int, index: int) -> Pair:
        """The start and stop of the rows (axis 0) or columns (axis 1) that are fetched together with `index`."""
        step = self.chunks[axis] if self.chunks else 1
        start = index - index % step
        return start, min(start + step, self.shape[axis])

    def position(self, row: int) -> int:
        """See `DenseMatrix.position`."""
        return 0

    def prefetch(self, rows: range, columns: range) -> None:  # noqa: B027
        """Hint that this rectangle is read next."""

    def warnings(self) -> tuple[str, ...]:
        return ()

    def transposed(self) -> StoredArray:
        return _TransposedArray(self)


class _TransposedArray(StoredArray):
    """A stored array with its two axes swapped."""

    def __init__(self, stored_array: StoredArray) -> None:
        self._stored_array = stored_array
        self.shape, self.dtype = stored_array.shape[::-1], stored_array.dtype
        self.chunks = stored_array.chunks[::-1] if stored_array.chunks else None
        self.by_column = not stored_array.by_column
        self.remote, self.packed, self.details = stored_array.remote, stored_array.packed, stored_array.details
        self.compressed = stored_array.compressed

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._stored_array.read(out.T, column, row, counter)

    def read_over_gaps(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._stored_array.read_over_gaps(out.T, column, row, counter)

    def workspace(self, height: int, width: int) -> int:
        return self._stored_array.workspace(width, height)

    def band(self, axis: int, index: int) -> Pair:
        return self._stored_array.band(1 - axis, index)

    def prefetch(self, rows: range, columns: range) -> None:
        self._stored_array.prefetch(columns, rows)

    def warnings(self) -> tuple[str, ...]:
        return self._stored_array.warnings()

    def transposed(self) -> StoredArray:
        return self._stored_array


class ConvertedArray(StoredArray):
    """Base class of arrays that read another array and then convert its values in place."""

    def __init__(self, inner: StoredArray) -> None:
        self.shape, self.dtype, self.chunks, self.packed = inner.shape, inner.dtype, inner.chunks, inner.packed
        self.by_column, self.remote, self.details = inner.by_column, inner.remote, inner.details
        self.compressed = inner.compressed
        self._inner = inner

    @property
    def inner(self) -> StoredArray:
        return self._inner

    def applied_to(self, part: StoredArray) -> Self:
        """The same conversion, of a part of the inner array."""
        converted = copy.copy(self)
        converted.shape, converted.chunks, converted.by_column = part.shape, part.chunks, part.by_column
        converted._inner = part
        return converted

    @abstractmethod
    def _convert(self, values: Array) -> None:
        """Replace stored values, held as floats, by the values that they stand for."""

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._inner.read(out, row, column, counter)
        self._convert(out.T if out.strides[0] < out.strides[1] else out)

    def band(self, axis: int, index: int) -> Pair:
        return self._inner.band(axis, index)

    def prefetch(self, rows: range, columns: range) -> None:
        self._inner.prefetch(rows, columns)

    def warnings(self) -> tuple[str, ...]:
        return self._inner.warnings()


def as_pair(shape: tuple[int, ...], name: str) -> Pair:
    """Check that a shape is plausible, and return it with two axes."""
    if not shape:
        raise InputError(f"{name} is a single value. Give a matrix or a vector.")
    if min(shape) < 0 or max(shape) > MOST_ALONG_AXIS or math.prod(shape) > MOST_CELLS:
        raise InputError(
            f"{name} declares the shape {shape}, beyond the limits of 2^40 along an axis and 2^50 cells. "
            "Its header is probably damaged."
        )
    return two_axes(shape)


def two_axes(lengths: Sequence[int]) -> Pair:
    """The shape of an array or a chunk with its trailing axes merged into one. A vector is one column."""
    return int(lengths[0]), math.prod(map(int, lengths[1:]))


def trailing_shape(shape: Sequence[int]) -> tuple[int, ...] | None:
    """The `Matrix.trailing_shape` of an array of this shape."""
    return tuple(map(int, shape[1:])) if len(shape) > 2 else None


def complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The field names of the real and imaginary parts, if `dtype` is a record type that holds a complex number."""
    for fields in _COMPLEX_FIELDS:
        if set(dtype.names or ()) == set(fields) and all(dtype[part].kind in "iuf" for part in fields):
            return fields
    return None


def number_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The complex type that a record of real and imaginary parts stands for. Any other type is returned as it is."""
    if fields := complex_fields(dtype):
        return np.result_type(dtype[fields[0]], dtype[fields[1]], np.complex64)
    return dtype


def assign(out: Array, values: Array) -> None:
    """Do `out[...] = values` for any stored type. An integer that does not fit raises instead of wrapping round."""
    if out.dtype.names is None and (fields := complex_fields(values.dtype)):
        out.real, out.imag = values[fields[0]], values[fields[1]]
        return
    if out.dtype.kind == "i" and values.size and not np.can_cast(values.dtype, out.dtype):
        limits = np.iinfo(out.dtype)
        for extreme in (int(values.min()), int(values.max())):
            if not limits.min <= extreme <= limits.max:
                raise StorageError(f"it holds the index {extreme}, which is out of range.")
    # Extended precision may overflow to infinity, which the solver reports with its row.
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(out, values, casting="unsafe")


def tiles(shape: tuple[int, ...], cells: int) -> Iterator[tuple[slice, slice]]:
    """Cover a rectangle, in row-major order, with parts of at most this many cells."""
    width = max(1, min(shape[1], cells))
    height = max(1, cells // width)
    for top in range(0, shape[0], height):
        for left in range(0, shape[1], width):
            yield slice(top, min(top + height, shape[0])), slice(left, min(left + width, shape[1]))


@dataclass(frozen=True)
class ChunkTile:
    """The part of a requested rectangle that lies in one rectangle of whole chunks."""

    rows: slice
    columns: slice
    """`rows` and `columns` are relative to the requested rectangle."""
    chunk_rows: range
    chunk_columns: range
    """`chunk_rows` and `chunk_columns` are the indices of the chunks within the whole array."""

    @property
    def chunk_count(self) -> int:
        return len(self.chunk_rows) * len(self.chunk_columns)


def chunk_tiles(corner: Pair, shape: tuple[int, ...], chunk: Pair, most: int) -> Iterator[ChunkTile]:
    """Cut a requested rectangle along chunk edges, in row-major order, into tiles of at most `most` chunks."""
    (row, column), (height, width), (down, across) = corner, shape, chunk
    touched = covering(row, height, down), covering(column, width, across)
    for tile in tiles((len(touched[0]), len(touched[1])), most):
        i, j = touched[0][tile[0]], touched[1][tile[1]]
        rows, _ = overlap(row, height, i.start * down, i.stop * down)
        columns, _ = overlap(column, width, j.start * across, j.stop * across)
        yield ChunkTile(rows, columns, i, j)


def overlap(start: int, length: int, first: int, last: int) -> tuple[slice, slice]:
    """The intersection of [start, start + length) and [first, last), as a slice relative to each of the two."""
    low, high = max(start, first), min(start + length, last)
    return slice(low - start, high - start), slice(low - first, high - first)


def covering(start: int, length: int, step: int) -> range:
    """The indices of the blocks of size `step` that the range [start, start + length) touches."""
    return range(start // step, (start + length - 1) // step + 1)
