"""Matrices that the caller already holds: NumPy arrays, memory maps and SciPy sparse arrays."""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import (
    BOOKKEEPING,
    StoredArray,
    as_pair,
    assign,
    number_type,
    tiles,
    trailing_shape,
    two_axes,
)
from oocsolve.storage.arrays.cube import Box, Cube, library_tile, slices
from oocsolve.storage.arrays.flat import flattened, untiled
from oocsolve.storage.arrays.packed import masked_warning
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.matrices.scan import ForwardingMatrix
from oocsolve.storage.matrices.sparse import Compressed

# A memory map is copied this many bytes at a time, and the pages are released after each piece.
_MAPPED_AT_ONCE = 8 << 20
# A page fault also maps its neighbours, up to a huge page of them.
_MAPPED_AROUND = 2 << 20


class MemoryArray(StoredArray):
    """A NumPy array or memory map, read through the StoredArray interface."""

    def __init__(self, array: Array, name: str) -> None:
        self.shape, self.dtype = as_pair(array.shape, name), array.dtype
        array = array[:, None] if array.ndim == 1 else array
        self._name = name
        self._values = np.asarray(np.ma.getdata(array))
        self._mask: Array | None = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
        self.by_column = min(self.shape) > 1 and abs(array.strides[0]) < abs(array.strides[1])
        self._mapping = _shared_mapping(self._values)

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        place = np.s_[row : row + out.shape[0], column : column + out.shape[1]]
        values = self._values[place]
        if self._mapping is None:
            assign(out, values)
        else:
            _copy_and_release(self._mapping, *((out.T, values.T) if self.by_column else (out, values)))
        if self._mask is not None:
            np.copyto(out, np.nan, where=self._mask[place])
        counter.read(values.nbytes)

    def workspace(self, height: int, width: int) -> int:
        return BOOKKEEPING

    def warnings(self) -> tuple[str, ...]:
        return () if self._mask is None else (masked_warning(self._name, "by its mask"),)


class _StridedCube(Cube):
    """A NumPy array or memory map of three or more dimensions, with any strides."""

    def __init__(self, array: Array, name: str) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._name, self._values = name, np.asarray(np.ma.getdata(array))
        self._mask: Array | None = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
        self._mapping = _shared_mapping(self._values)
        cells = array.size if self._mapping is None else _MAPPED_AT_ONCE // max(1, abs(array.strides[-1]))
        self.tile = library_tile(self.shape, None, cells)

    def read(self, out: Array, box: Box, counter: IOCounter) -> None:
        values = self._values[slices(box)]
        assign(out, values)
        if self._mapping is not None:
            _release(self._mapping, values)
        if self._mask is not None:
            np.copyto(out, np.nan, where=self._mask[slices(box)])
        counter.read(values.nbytes)

    def workspace(self) -> int:
        return BOOKKEEPING

    def warnings(self) -> tuple[str, ...]:
        return () if self._mask is None else (masked_warning(self._name, "by its mask"),)


def in_memory(array: Array, name: str) -> StoredArray:
    """An array of any dimension as a stored array, without a copy."""
    shape = as_pair(array.shape, name)
    if array.ndim <= 2:
        return MemoryArray(array, name)
    if _flattens_in_place(array):
        return MemoryArray(array.reshape(shape), name)
    if array.flags.f_contiguous and not np.ma.is_masked(array):
        tiled = MemoryArray(np.asarray(array).reshape(shape, order="F"), name)
        return untiled(tiled, Tiling(array.shape, array.shape, fortran=True))
    return flattened(_StridedCube(array, name))


def open_ndarray(array: Array, name: str = "the array") -> StoredMatrix:
    """A NumPy array or memory map of any dimension, presented as a matrix without a copy."""
    return ArrayMatrix(array, name) if array.ndim <= 2 or _flattens_in_place(array) else _StridedMatrix(array, name)


class _StridedMatrix(StoredMatrix):
    """An array whose trailing axes NumPy cannot flatten without a copy. It therefore has no `array`."""

    def __init__(self, array: Array, name: str) -> None:
        working_dtype(number_type(array.dtype), name)
        provenance = _provenance(array, name)
        provenance.source, provenance.reopen = (array, name), _reopen
        super().__init__(in_memory(array, name), provenance, "memory map" if provenance.paths else "NumPy array")

    @property
    def in_memory(self) -> bool:
        return True


class ArrayMatrix(StoredMatrix):
    """A NumPy array or memory map that NumPy can view with two dimensions, presented as a matrix.

    Its `array` always has two dimensions, and keeps any mask.
    """

    def __init__(self, array: Array, name: str = "the array") -> None:
        working_dtype(number_type(array.dtype), name)
        provenance = _provenance(array, name)
        array = array.reshape(two_axes(array.shape)) if array.ndim > 2 else array
        super().__init__(MemoryArray(array, name), provenance, "memory map" if provenance.paths else "NumPy array")
        array = array if np.ma.is_masked(array) else np.asarray(array)
        self.array: Array = array[:, None] if array.ndim == 1 else array

    @property
    def is_ready(self) -> bool:
        """Whether the array is C-ordered and of the working type, and is neither masked nor a memory map."""
        plain = all(type(base) is np.ndarray for base in _bases(self.array))
        return plain and self.array.dtype == self.dtype and self.array.flags.carray

    def transposed(self) -> ArrayMatrix:
        return ArrayMatrix(self.array.T, self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        array = self.array.reshape(self.shape[0], *self.trailing_shape) if self.trailing_shape else self.array
        return ArrayMatrix, (array[:, 0] if self.is_vector else array, self.name)


class SparseArrayMatrix(ForwardingMatrix):
    """A SciPy sparse array. CSR and CSC are read where they are; any other form is first copied to CSR."""

    def __init__(self, array: Any, name: str = "the sparse array") -> None:
        self.is_vector = array.ndim == 1
        if array.ndim > 2:
            raise InputError(f"{name} has {array.ndim} dimensions, {array.shape}. Reshape it to a matrix.")
        if array.ndim != 2:
            array = array.reshape(as_pair(array.shape, name))
        self.array = array if array.format in ("csr", "csc") else array.tocsr()
        vectors = (self.array.data, self.array.indices, self.array.indptr)
        data, indices, indptr = (MemoryArray(vector, name) for vector in vectors)
        shape = (int(array.shape[0]), int(array.shape[1]))
        arrays = Compressed(data, indices, indptr, shape, by_column=self.array.format == "csc")
        self._matrix = matrix = arrays.present(Provenance(name), "SciPy")
        self.name, self.shape, self.dtype, self.layout = name, shape, matrix.dtype, matrix.layout

    def transposed(self) -> SparseArrayMatrix:
        return SparseArrayMatrix(self.array.T, self.name)

    def fingerprint(self) -> str:
        return self._matrix.fingerprint()

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseArrayMatrix, (self.array, self.name), {"is_vector": self.is_vector}


def _provenance(array: Array, name: str) -> Provenance:
    file = next((base.filename for base in _bases(array) if getattr(base, "filename", None)), None)
    paths = (Path(file),) if file else ()
    return Provenance(name, paths, is_vector=array.ndim == 1, trailing_shape=trailing_shape(array.shape))


def _reopen(source: tuple[Array, str], open_options: OpenOptions, *, transpose: bool) -> StoredMatrix:
    matrix = _StridedMatrix(*source)
    return matrix.transposed() if transpose else matrix


def _flattens_in_place(array: Array) -> bool:
    """Whether merging the trailing axes in C order gives a view, of the values and of any mask."""
    axes = [(length, stride) for length, stride in zip(array.shape[1:], array.strides[1:], strict=True) if length > 1]
    merges = all(outer == length * stride for (_, outer), (length, stride) in pairwise(axes))
    mask = np.ma.getmask(array)
    return not array.size or (merges and (mask is np.ma.nomask or _flattens_in_place(np.asarray(mask))))


def _bases(array: Any) -> Iterator[Any]:
    while array is not None:
        yield array
        array = getattr(array, "base", None)


def _shared_mapping(array: Array) -> mmap.mmap | None:
    """The shared memory map behind the array, whose pages may be released, or None.

    A copy-on-write map does not qualify, because its pages hold the only copy of the caller's changes.
    """
    bases = list(_bases(array))
    shared = any(isinstance(base, np.memmap) and base.mode in ("r", "r+", "w+") for base in bases)
    if shared and isinstance(bases[-1], mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        return bases[-1]
    return None


def _copy_and_release(mapping: mmap.mmap, out: Array, values: Array) -> None:
    """Copy values out of a memory map, and release the pages that were touched.

    Those pages would otherwise count as resident memory. The file keeps their contents.
    """
    line, cell = (max(1, abs(stride)) for stride in values.strides)
    cells = min(_MAPPED_AT_ONCE // cell, max(1, _MAPPED_AT_ONCE // line) * values.shape[1])
    for tile in tiles(values.shape, max(1, cells)):
        assign(out[tile], values[tile])
        _release(mapping, values[tile])


def _release(mapping: mmap.mmap, values: Array) -> None:
    origin = byte_bounds(np.frombuffer(mapping, np.uint8))[0]
    low, high = (bound - origin for bound in byte_bounds(values))
    start = max(0, low - _MAPPED_AROUND) // mmap.PAGESIZE * mmap.PAGESIZE
    mapping.madvise(mmap.MADV_DONTNEED, start, min(high + _MAPPED_AROUND, len(mapping)) - start)
