"""Virtual and external datasets, whose values are in other files.

HDF5 reads whatever it cannot find in those files as zeros, so they are checked first.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from h5py import h5s

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.arrays.base import StoredArray, as_pair, overlap, two_axes
from oocsolve.storage.formats.hdf5.files import Files, is_stream, open_file
from oocsolve.storage.formats.hdf5.filters import require_filters
from oocsolve.storage.formats.hdf5.library import LibraryArray
from oocsolve.storage.formats.tree import Tree
from oocsolve.storage.stores.blob import LOCAL, Blob, LocalFile, bytes_of, stamp_file

# This many file descriptors are kept free for scratch, output, checkpoints and the right-hand side.
_SPARE_DESCRIPTORS = 32


def external_bytes(dataset: Any, files: Files, name: str) -> Blob:
    """Check the raw files of a dataset with external storage, and join them into one blob."""
    left = dataset.size * dataset.dtype.itemsize
    segments = []
    for file, offset, size in dataset.external:
        if not (size := min(size, left)):
            break
        found = _existing(file, dataset, "HDF5_EXTFILE_PREFIX")
        if not found:
            raise StorageError(f"{name} keeps its data in {file}, which does not exist. Restore it.")
        if not all(os.path.samefile(found[0], other) for other in found):
            raise InputError(
                f"{name} keeps its data in {file}, which could be {' or '.join(found)}. Run from another folder."
            )
        if (actual := os.path.getsize(found[0])) < offset + size:
            raise StorageError(
                f"{name} keeps its data in {found[0]}, which is truncated: it has {actual} bytes of "
                f"{offset + size}. Copy or write it again."
            )
        _depend(files.tree, found[0])
        segments.append((found[0], offset, size))
        left -= size
    return _Segments(segments, name)


def open_virtual(
    dataset: Any, files: Files, name: str, open_dataset: Callable[[Any, Files, str], StoredArray]
) -> StoredArray:
    """Open a virtual dataset, after checking that every cell has a source and that every source has its data."""
    if dataset.ndim > 2:
        raise InputError(
            f"{name} is a virtual dataset of {dataset.ndim} dimensions, which cannot be read. "
            "Give its sources as a list or a glob, or copy it with h5repack."
        )
    mappings = [mapping for mapping in dataset.virtual_sources() if _maps_any(mapping.vspace)]
    if is_stream(dataset.file) and any(mapping.file_name != "." for mapping in mappings):
        raise InputError(f"{name} keeps its data in other files, which a file object cannot reach. Give its path.")
    _check_coverage(dataset, [mapping.vspace for mapping in mappings], name)
    _check_descriptors(len({mapping.file_name for mapping in mappings}), name)
    chunks, sources = [], []
    notes: list[str] = []
    for mapping in mappings:
        file, key = (text.replace("%%", "%") for text in (mapping.file_name, mapping.dset_name))
        found = [dataset.file.filename] if file == "." else _existing(file, dataset, "HDF5_VDS_PREFIX")
        if not found:
            raise StorageError(f"{name} is a virtual dataset whose source {file} does not exist. Restore it.")
        _depend(files.tree, found[0])
        first, last = mapping.vspace.get_select_bounds()
        sources.append((os.path.abspath(found[0]), range(first[0], last[0] + 1)))
        inner = Tree(files.tree.address, files.tree.open_options)
        with inner.resources:
            opened = dataset.file if file == "." else inner.resources.enter_context(open_file(found[0]))
            source, place = opened.get(key), f"{found[0]}::{key.strip('/')}"
            if not hasattr(source, "chunks") or not _fits(mapping, source):
                raise StorageError(
                    f"{name} is a virtual dataset whose source {place} is missing, or not of the shape "
                    "that was mapped. Restore it."
                )
            if source.file != opened:  # The key led through an external link.
                _depend(files.tree, source.file.filename)
            if source.is_virtual or source.external or len(source.shape) not in (1, 2):
                raise InputError(
                    f"{name} is a virtual dataset with a source that is not a plain matrix or vector. "
                    "Copy it with h5repack."
                )
            try:
                stored_array = open_dataset(source, Files(inner), place)
            except OocsolveError as error:
                raise type(error)(f"{name} is a virtual dataset, and its source {error}") from error
            notes += stored_array.warnings()
            if source.size and require_filters(source.id.get_create_plist(), place):
                chunks.append(two_axes(source.chunks))
    largest = (max(chunk[0] for chunk in chunks), max(chunk[1] for chunk in chunks)) if chunks else None
    shape = as_pair(dataset.shape, name)
    stored_array = _VirtualArray(dataset, shape, LOCAL, ("virtual",), warnings=lambda: tuple(notes), chunks=largest)
    stored_array.sources = sources
    return stored_array


class _VirtualArray(LibraryArray):
    """An HDF5 virtual dataset, whose reads also check that its source files can be opened."""

    sources: list[tuple[str, range]]
    """The path of each source's file, and the range of rows in which its cells lie."""

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        super().read(out, row, column, counter)
        # HDF5 opens a source when it first needs it, and reads zeros if that fails. Opening the file here shows that
        # it exists and that a file descriptor was free.
        for path, rows in self.sources:
            if rows.start < row + len(out) and row < rows.stop:
                os.close(os.open(path, os.O_RDONLY))


def _maps_any(space: Any) -> bool:
    return bool(space.get_select_type() != h5s.SEL_NONE)


def _fits(mapping: Any, source: Any) -> bool:
    """Whether a source dataset still has the cells that the mapping selects from it."""
    if mapping.src_space.get_select_type() == h5s.SEL_ALL:
        return bool(source.size == mapping.vspace.get_select_npoints())
    _, last = mapping.src_space.get_select_bounds()
    return len(last) == len(source.shape) and all(i < n for i, n in zip(last, source.shape, strict=True))


def _check_coverage(dataset: Any, spaces: list[Any], name: str) -> None:
    covered = h5s.create_simple(dataset.shape)
    covered.select_none()
    for space in spaces:
        if space.get_select_type() == h5s.SEL_ALL:
            return
        if space.get_select_type() != h5s.SEL_HYPERSLABS:
            continue
        if space.is_regular_hyperslab():
            start, stride, count, block = space.get_regular_hyperslab()
            if h5s.UNLIMITED in (*count, *block):
                raise InputError(
                    f"{name} is a virtual dataset of unlimited extent, in which a missing source cannot be "
                    "told from zeros. Give its sources as a list or a glob instead."
                )
            covered.select_hyperslab(start, count, stride, block, op=h5s.SELECT_OR)
        else:
            for first, last in space.get_select_hyper_blocklist():
                covered.select_hyperslab(tuple(first), tuple(last - first + 1), op=h5s.SELECT_OR)
    if unmapped := math.prod(dataset.shape) - covered.get_select_npoints():
        raise StorageError(f"{name} is a virtual dataset with {unmapped} cells that no source covers. Map them.")


def _check_descriptors(sources: int, name: str) -> None:
    """Check that all sources can be open at once. HDF5 keeps each open, and treats one it cannot open as missing."""
    if sys.platform == "win32":
        return
    import resource

    import psutil

    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = psutil.Process().num_fds() + sources + _SPARE_DESCRIPTORS
    if limit != resource.RLIM_INFINITY and needed > limit:
        raise StorageError(
            f"{name} is a virtual dataset of {sources} files, and this process may only open {limit}. "
            f"Raise the limit with `ulimit -n {needed}`, or give the files as a list or a glob."
        )


def _existing(file: str, dataset: Any, variable: str) -> list[str]:
    """The existing files that a stored file name may refer to, in the order in which HDF5 seeks a virtual source.

    `variable` names the environment variable that lists the folders to search first.
    """
    if os.path.isabs(file) and os.path.isfile(file):
        return [file]
    home = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = [part.replace("${ORIGIN}", home) for part in os.environ.get(variable, "").split(os.pathsep) if part]
    file = os.path.basename(file) if os.path.isabs(file) else file
    paths = (os.path.abspath(os.path.join(folder, file)) for folder in (*prefixes, home, ""))
    found = list(dict.fromkeys(path for path in paths if os.path.isfile(path)))
    if found:
        return found
    # If the HDF5 file was opened through a symbolic link, the last place to look is the folder of the link's target.
    beside_target = os.path.join(os.path.dirname(os.path.realpath(dataset.file.filename)), file)
    return [beside_target] if os.path.isfile(beside_target) else []


def _depend(tree: Tree, path: str) -> None:
    """Record that the tree's data lies partly in this file, so that the fingerprint covers it."""
    tree.paths.append(Path(path).absolute())
    tree.stamps.append(partial(stamp_file, os.path.abspath(path)))


class _Segments(Blob):
    """The external files of an HDF5 dataset, joined into one blob.

    A file is open only while it is read, since there may be thousands.
    """

    def __init__(self, segments: list[tuple[str, int, int]], name: str) -> None:
        self.name, self.size, self._segments = name, sum(size for _, _, size in segments), segments

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        first = 0
        for path, start, size in self._segments:
            if first < offset + out.nbytes and offset < first + size:
                here, there = overlap(offset, out.nbytes, first, first + size)
                with closing(LocalFile(path)) as file:
                    file.read_into(bytes_of(out)[here], start + there.start, counter)
            first += size
