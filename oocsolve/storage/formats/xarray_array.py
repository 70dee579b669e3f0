"""An xarray DataArray: in memory, backed by dask, or still in its file."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix, OpenOptions, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import OocsolveError, StorageError
from oocsolve.storage.arrays.base import StoredArray, as_pair, assign, chunk_tiles, trailing_shape
from oocsolve.storage.arrays.cube import Box, Cube, library_tile, slices
from oocsolve.storage.arrays.flat import flattened
from oocsolve.storage.arrays.packed import PackedArray
from oocsolve.storage.formats.conventions.netcdf import default_fill, packing_of
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.memory import in_memory
from oocsolve.storage.matrices.provenance import Provenance, Reopener
from oocsolve.storage.stores.address import redact
from oocsolve.storage.stores.blob import PIECE

# An xarray back end holds several copies of the values: as stored, as decoded, and with mask and scale applied.
_COPIES = 5
_FIXED = 128 * 1024
# The attributes that scale values, each with the value at which it changes nothing.
_SCALING = {"scale_factor": 1, "add_offset": 0}
# Whether floats are still packed is judged from this many of their first values.
_SAMPLE = 4096
# Unpacked values may all be whole by chance if there are fewer distinct ones than this.
_TELLING_VALUES = 16
# Unpacking in single precision and packing again has an error below this fraction of |value| + |offset|, divided by
# |scale|.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def open_xarray(source: Any, open_options: OpenOptions, reopen: Reopener) -> Matrix:
    name = "the DataArray" + (f" {source.name!r}" if getattr(source, "name", None) else "")
    variable = getattr(source, "variable", source)
    as_pair(variable.shape, name)
    dtype = working_dtype(variable.dtype, name)
    file = variable.encoding.get("source")
    # xarray removes from `attrs` the attributes that it has applied, but never masks netCDF's unwritten cells.
    unwritten = default_fill(variable.dtype) if file and variable.dtype.kind == "f" else None
    attributes, notes = _pending_attributes(variable, name)
    packing = packing_of(attributes.get, variable.dtype, name, unwritten, ranges=False)
    paths = (Path(file).absolute(),) if isinstance(file, str) and os.path.exists(file) else ()
    if hasattr(variable._data, "dask"):
        from oocsolve.storage.matrices.xarray_dask import XarrayDaskMatrix, unpacked

        return XarrayDaskMatrix(unpacked(variable.data, packing, dtype), name, paths, notes)
    # `data` would load an array that is still in its file.
    if variable._in_memory:
        stored_array = in_memory(np.asarray(variable.data), name)
    else:
        stored_array = flattened(_LazyCube(variable)) if variable.ndim > 2 else _LazyArray(variable)
    provenance = Provenance(
        name,
        paths,
        is_vector=variable.ndim == 1,
        trailing_shape=trailing_shape(variable.shape),
        notes=notes,
        open_options=open_options,
        source=source,
        reopen=reopen,
    )
    return StoredMatrix(PackedArray(stored_array, packing, name) if packing else stored_array, provenance, "xarray")


def _pending_attributes(variable: Any, name: str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The attributes that still have to be applied to the values, and a warning where that is in doubt.

    Arithmetic keeps `attrs`, so a scale_factor there may have been applied already. Arithmetic drops `encoding`, so
    a matching dtype in `encoding` shows that the values are still those of the file. A cast drops `encoding` too,
    and then only the values themselves can show whether they are packed.
    """
    attributes, encoding = dict(variable.attrs), variable.encoding
    scaling = [key for key, neutral in _SCALING.items() if np.any(attributes.get(key, neutral) != neutral)]
    if not scaling:
        return attributes, ()
    names = " and ".join(scaling)
    is_integer = variable.dtype.kind in "iu"
    decoded = any(key in encoding for key in _SCALING) and not is_integer
    as_stored = not decoded and "dtype" in encoding and np.dtype(encoding["dtype"]).str[1:] == variable.dtype.str[1:]
    # Floats in memory may have been scaled in place, which leaves the encoding as it was.
    if as_stored and (is_integer or not variable._in_memory):
        return attributes, ()
    if as_stored or is_integer or (not decoded and _holds_packed_integers(variable, name)):
        return attributes, (
            f"{name} is taken to be packed, so its values are unpacked with its {names}. "
            "If they are unpacked already, call its drop_attrs() first.",
        )
    return {key: value for key, value in attributes.items() if key not in _SCALING}, (
        f"{name} has {names} among its attributes, but holds floats that are not as a file stored them, so its "
        "values are used as they are. If they are still packed, or its fill value was scaled with them, "
        "unpack the stored values with xarray.decode_cf instead.",
    )


def _holds_packed_integers(variable: Any, name: str) -> bool:
    """Whether the first values look like packed integers that were cast to floats, as by `astype`.

    They do if they are whole numbers that unpacking is unlikely to have produced.
    """
    packing = packing_of(variable.attrs.get, variable.dtype, name, None, ranges=False)
    if packing is None or not packing.scale or variable.dtype.kind != "f":
        return False
    values = np.unique(_first_values(variable)).astype(np.float64)
    values = values[np.isfinite(values) & ~np.isin(values, packing.missing)]
    if np.any(values != np.rint(values)):
        return False
    # With a scale below 1, most of the values that unpacking can give are not whole.
    if abs(packing.scale) < 1 and len(values) >= _TELLING_VALUES:
        return True
    # In CF the fill value has the stored type. If the values were unpacked, packing them gives integers of that type.
    stored = np.asarray(variable.attrs.get("_FillValue", variable.attrs.get("missing_value"))).dtype
    if stored.kind not in "iu":
        return False
    packed = (values - packing.offset) / packing.scale
    slack = _ROUNDING * (np.abs(values) + abs(packing.offset)) / abs(packing.scale)
    too_large = np.abs(packed) > 2.0 ** (8 * stored.itemsize)
    return bool(np.any(too_large | (np.abs(packed - np.rint(packed)) > slack)))


def _first_values(variable: Any) -> Array:
    """Up to `_SAMPLE` values from the top left corner. For a dask array, only the first block is computed."""
    block = tuple(sizes[0] for sizes in variable.chunks) if variable.chunks else variable.shape
    if variable.ndim > 2:
        return _fetch(variable, tuple(map(slice, library_tile(block, None, _SAMPLE))))
    height, width = as_pair(block, "")
    width = min(width, max(math.isqrt(_SAMPLE), _SAMPLE // max(height, 1)))
    return _fetch(variable, (slice(min(height, _SAMPLE // max(width, 1))), slice(width)))


class _LazyArray(StoredArray):
    """An xarray variable that is still in its file.

    xarray does not report the bytes that it fetches, so a read counts the decoded size of the chunks it touches.
    """

    def __init__(self, variable: Any) -> None:
        self.shape, self.dtype = as_pair(variable.shape, ""), variable.dtype
        if chunks := _chunks_of(variable):
            self.chunks = as_pair(chunks, "")
        self._variable = variable
        self._unit = self.chunks or (1, 1)
        self._unit_bytes = math.prod(self._unit) * max(8, self.dtype.itemsize)

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for tile in chunk_tiles((row, column), out.shape, self._unit, max(1, PIECE // self._unit_bytes)):
            rows, columns = tile.rows, tile.columns
            place = (slice(row + rows.start, row + rows.stop), slice(column + columns.start, column + columns.stop))
            assign(out[rows, columns], _fetch(self._variable, place))
            counter.read(tile.chunk_count * math.prod(self._unit) * self.dtype.itemsize)

    def workspace(self, height: int, width: int) -> int:
        return _FIXED + _COPIES * max(self._unit_bytes, min(PIECE, height * width * 16))


class _LazyCube(Cube):
    """Like `_LazyArray`, for a variable of three or more dimensions."""

    def __init__(self, variable: Any) -> None:
        self.shape, self.dtype, self.chunks = variable.shape, variable.dtype, _chunks_of(variable)
        self.tile = library_tile(self.shape, self.chunks, PIECE // 8)
        self._variable = variable

    def read(self, out: Array, box: Box, counter: IOCounter) -> None:
        assign(out, _fetch(self._variable, slices(box)))
        counter.read(math.prod(self.chunks or out.shape) * self.dtype.itemsize)

    def workspace(self) -> int:
        return _FIXED + _COPIES * math.prod(self.tile) * max(8, self.dtype.itemsize)


def _chunks_of(variable: Any) -> tuple[int, ...] | None:
    preferred = variable.encoding.get("preferred_chunks") or {}
    known = all(isinstance(preferred.get(axis), int) for axis in variable.dims)
    return tuple(preferred[axis] for axis in variable.dims) if known else None


def _fetch(variable: Any, place: tuple[slice, ...]) -> Array:
    try:
        values: Array = variable[place[: variable.ndim]].values
    except (OocsolveError, MemoryError):
        raise
    except Exception as error:  # Each of xarray's back ends has exceptions of its own.
        raise StorageError(redact(f"xarray raised {type(error).__name__}: {error}")) from error
    return values[:, None] if values.ndim == 1 else values
