"""Choosing how to read an HDF5 dataset, and refusing one for which HDF5 would return values that were never written."""

from __future__ import annotations

import math
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5t

from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import StoredArray, as_pair
from oocsolve.storage.arrays.chunked import ChunkedArray, Gaps, count_chunks
from oocsolve.storage.arrays.contiguous import ContiguousArray
from oocsolve.storage.arrays.flat import untiled
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.formats.hdf5.chunks import IndexedChunks, offsets_are_absolute
from oocsolve.storage.formats.hdf5.files import Files
from oocsolve.storage.formats.hdf5.filters import direct_codecs, require_filters
from oocsolve.storage.formats.hdf5.index import MOST_CHUNKS, ChunkIndex
from oocsolve.storage.formats.hdf5.library import through_library
from oocsolve.storage.formats.hdf5.linked import external_bytes, open_virtual
from oocsolve.storage.stores.blob import LOCAL, Blob


def open_dataset(dataset: Any, files: Files, name: str) -> StoredArray:
    shape = as_pair(dataset.shape, name)
    blob, unchunked = files.blob(dataset), Tiling(dataset.shape, dataset.shape)
    if (dataset.is_virtual or dataset.external) and files.remote is not None:
        raise InputError(f"{name} keeps its data in other files, which a URL cannot reach. Download them all.")
    if dataset.is_virtual:
        return open_virtual(dataset, files, name, open_dataset)
    if dataset.external:
        if not _is_plain(dataset):
            raise InputError(f"{name} has external storage of an unusual type. Copy it with h5repack.")
        return untiled(ContiguousArray(external_bytes(dataset, files, name), 0, shape, dataset.dtype), unchunked)
    transport = blob.transport if blob else LOCAL
    if 0 in shape:
        return through_library(dataset, transport)
    if dataset.chunks:
        return _open_chunked(dataset, blob, name, files.tree.open_options.strict)
    stored = dataset.id.get_storage_size()
    if not stored:
        raise _never_written(name)
    offset = dataset.id.get_offset()
    if blob and offset is not None and _is_plain(dataset) and stored == math.prod(shape) * dataset.dtype.itemsize:
        return untiled(ContiguousArray(blob, offset, shape, dataset.dtype), unchunked)
    return through_library(dataset, transport)


def _open_chunked(dataset: Any, blob: Blob | None, name: str, strict: bool) -> StoredArray:
    tiling = Tiling(dataset.shape, dataset.chunks)
    shape, chunk = tiling.tiled_shape, tiling.tiled_chunk
    counts = count_chunks(shape, chunk, dataset.dtype, MOST_CHUNKS, name)
    index = ChunkIndex(dataset, tiling, counts)
    if not index.stored:
        raise _never_written(name)
    missing, plist = math.prod(counts) - index.stored, dataset.id.get_create_plist()
    if missing and (plist.get_fill_time() == h5d.FILL_TIME_NEVER or not plist.fill_value_defined()):
        raise StorageError(
            f"{name} has {missing} of {math.prod(counts)} chunks that were never written, the first at "
            f"{index.first_missing()} of the stored array, and no fill value for them. Write the rest."
        )
    fill = np.asarray(dataset.fillvalue, dataset.dtype) if missing else np.zeros((), dataset.dtype)
    gaps = Gaps(name, counts, fill, strict, known=missing)
    codecs = direct_codecs(plist)
    if codecs and index.edges_may_be_unfiltered():
        codecs = None
    if blob and codecs is not None and index.located and _is_plain(dataset) and offsets_are_absolute(dataset):
        return untiled(ChunkedArray(IndexedChunks(blob, index, codecs), shape, chunk, dataset.dtype, gaps), tiling)
    details = require_filters(plist, name)
    return through_library(dataset, blob.transport if blob else LOCAL, details, index, gaps.warnings)


def _is_plain(dataset: Any) -> bool:
    """Whether the stored bytes are those of the NumPy type. HDF5 allows any padding, bias and precision."""
    stored, dtype = dataset.id.get_type(), dataset.dtype
    if dtype.hasobject:
        return False
    plain_types = [h5t.py_create(dtype, logical=True)]
    if dtype.kind == "c" and h5py.version.hdf5_version_tuple >= (2, 0):
        order = "BE" if dtype.str[0] == ">" else "LE"
        plain_types.append(getattr(h5t, f"COMPLEX_IEEE_F{4 * dtype.itemsize}{order}", plain_types[0]))
    return any(stored.equal(plain) for plain in plain_types)


def _never_written(name: str) -> StorageError:
    return StorageError(f"{name} was created but never written: it has no data. Check that its writer finished.")
