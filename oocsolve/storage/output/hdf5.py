"""Output to HDF5.

HDF5 has no journal: a writer that dies can leave a whole file unreadable. So an existing file is never opened
for writing. New arrays go into a copy of it, and the copy takes its place.
"""

from __future__ import annotations

import io
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import h5py
import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.output.atomic import check_output, check_room, publish, publish_extended, remove, temporary_beside
from oocsolve.storage.output.attributes import Attributes, Plain
from oocsolve.storage.output.draft import SPARSE_MEMBERS, ArraySpec, Draft, Sink, parents
from oocsolve.storage.output.locks import try_lock
from oocsolve.storage.output.permissions import create_file
from oocsolve.storage.stores.direct import BLOCK

T = TypeVar("T")

# The 1.8 format is the oldest whose attributes may pass 64 KB, and every current reader knows it.
_FORMAT_VERSIONS = ("v108", "latest")
_LEAST_ALIGNED_BYTES = 1 << 20
# Higher levels take several times as long, and save a few percent on floating-point data.
_GZIP_LEVEL = 1


class Hdf5Draft(Draft):
    """A draft of arrays for an HDF5 file."""

    format = "HDF5"
    compressions = ("none", "gzip", "lzf")

    def __init__(self, target: Path, key: str, *, bare: bool, overwrite: bool) -> None:
        super().__init__(target, key, bare=bare, overwrite=overwrite)
        self._files: list[_TemporaryFile] = []
        self._dimensions: dict[str, tuple[str, ...]] = {}

    def check(self, key: str) -> None:
        check_output(self.target, overwrite=True)
        if self._joining():
            with self._existing() as file:
                self._check_key(file, key)

    def array(self, spec: ArraySpec) -> Sink:
        def create(file: h5py.File) -> h5py.Dataset:
            dataset = file.create_dataset(
                spec.key,
                spec.shape,
                spec.dtype,
                chunks=spec.chunks,
                maxshape=(None,) if spec.growing else None,
                compression={"none": None, "gzip": _GZIP_LEVEL, "lzf": "lzf"}[spec.compression],
            )
            _annotate(dataset, spec.attrs)
            return dataset

        dataset = self._new.run(create)
        if spec.dimensions:
            self._dimensions[spec.key] = spec.dimensions

        def put(corner: tuple[int, ...], block: Array) -> None:
            place = tuple(slice(at, at + size) for at, size in zip(corner, block.shape, strict=True))

            def write(file: h5py.File) -> None:
                if spec.growing:
                    dataset.resize((place[0].stop,))
                dataset[place] = block

            self._new.run(write)

        return put

    def group(self, key: str, attrs: dict[str, Plain]) -> None:
        self._new.run(lambda file: _annotate(file.create_group(key), attrs))

    def holds(self, key: str, values: Array, attrs: Attributes) -> bool | None:
        if not self._joining():
            return None
        with self._existing() as file:
            if (link := file.get(key, getlink=True)) is None:
                return None
            node = file[key] if isinstance(link, h5py.HardLink) else None
            # Attaching a shorter array to an unlimited dimension, or letting it grow later, would break the file.
            if not isinstance(node, h5py.Dataset) or not node.is_scale or node.maxshape != values.shape:
                return False
            described = all(_plain(node.attrs.get(name)) == value for name, value in attrs.items())
            return described and np.array_equal(node[()], values)

    def commit(self, keys: list[str], *, lone: bool) -> None:
        joining = self._joining()
        if not joining:
            self._new.run(self._attach_coordinates)
        self._new.finish()
        if not joining:
            publish(self._new.path, self.target)
            return
        with self._existing() as existing:
            for key in keys:
                self._check_key(existing, key)
            replacing = any(key in existing for key in keys)
            check_room(self.target, self.target.stat().st_size + self._new.path.stat().st_size)
            joined = self._temporary()
            joined.open(copy_of=self.target)
            joined.run(lambda file: _copy(self._new.path, keys, file))
            joined.run(self._attach_coordinates)
            joined.finish()
        if replacing:
            publish(joined.path, self.target)
        else:
            publish_extended(joined.path, self.target)

    def discard(self) -> None:
        for file in self._files:
            file.discard()

    @cached_property
    def _new(self) -> _TemporaryFile:
        file = self._temporary()
        file.open()
        return file

    def _attach_coordinates(self, file: h5py.File) -> None:
        """Make the coordinates dimension scales. Their references would not survive a copy, so this comes last."""
        for key, names in self._dimensions.items():
            for axis, name in enumerate(names):
                if (scale := str(PurePosixPath(key).with_name(name))) != key:
                    if not file[scale].is_scale:
                        file[scale].make_scale(name)
                    file[key].dims[axis].attach_scale(file[scale])

    def _temporary(self) -> _TemporaryFile:
        self._files.append(_TemporaryFile(self.target))
        return self._files[-1]

    def _joining(self) -> bool:
        # An empty file, as mktemp leaves, has nothing to keep.
        return self.target.exists() and self.target.stat().st_size > 0

    @contextmanager
    def _existing(self) -> Iterator[h5py.File]:
        """Open the existing target for reading, under a lock that keeps writers out."""
        with self.target.open("rb") as raw:
            # HDF5 would not notice a writer in this same process, so take its lock ourselves.
            if not try_lock(raw.fileno(), shared=True):
                raise InputError(f"{self.target} is locked by a writer. Close it there, or name another output.")
            try:
                file = h5py.File(raw, "r")
            except OSError as error:
                raise InputError(
                    f"{self.target} exists, but cannot be opened as HDF5 ({error}). Remove it, or name another output."
                ) from error
            with file:
                yield file

    def _check_key(self, file: h5py.File, key: str) -> None:
        for parent in parents(key):
            link = file.get(parent, getlink=True)
            if link is None:
                return
            # A link could lead into another file, which would then be changed in place.
            if not (isinstance(link, h5py.HardLink) and isinstance(file[parent], h5py.Group)):
                raise self._not_a_group(parent, key)
        link = file.get(key, getlink=True)
        if link is not None:
            node = file[key] if isinstance(link, h5py.HardLink) else None
            one_array = not isinstance(node, h5py.Group) or set(node) == SPARSE_MEMBERS
            self._check_replaceable(key, one_array=one_array)


class _TemporaryFile:
    """A temporary HDF5 file that hides failed writes from the HDF5 library.

    After a failed write, HDF5 cannot close the file, and may crash the process at exit. So a failure is raised only
    after the library call has returned, and calls run on a thread, where Ctrl-C cannot interrupt a write.
    """

    def __init__(self, target: Path) -> None:
        self.path = temporary_beside(target)
        self._target = target
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="oocsolve-hdf5")
        self._raw: _PatientFile | None = None
        self._file: h5py.File | None = None

    def open(self, copy_of: Path | None = None) -> None:
        create_file(self.path, self._target)
        if copy_of is not None:
            shutil.copyfile(copy_of, self.path)
        self._raw = _PatientFile(self.path, "r+")

        def start(_: None) -> None:
            # Chunks arrive whole, so a cache would only hold memory.
            options = {"libver": _FORMAT_VERSIONS, "rdcc_nbytes": 0}
            # A large array begins at a disk block, so that direct reads can fill a buffer without moving the values.
            options |= {"alignment_threshold": _LEAST_ALIGNED_BYTES, "alignment_interval": BLOCK}
            self._file = h5py.File(self._raw, "r+" if copy_of else "w", **options)

        self.run(start)

    def run(self, action: Callable[[Any], T]) -> T:
        assert self._raw is not None
        try:
            result = self._thread.submit(action, self._file).result()
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise self._raw.failure or StorageError(f"Cannot write {self._target}: {error}.") from error
        if self._raw.failure:
            raise self._raw.failure
        return result

    def finish(self) -> None:
        self.run(lambda _: self._close())

    def discard(self) -> None:
        try:
            with suppress(OSError, RuntimeError):
                self._thread.submit(self._close).result()
            self._thread.shutdown()
        finally:
            remove(self.path)

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()
        if self._raw is not None:
            self._raw.close()


class _PatientFile(io.FileIO):
    """A file that keeps its first failure to write, and drops all that is written after the failure."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = OSError(*error.args)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or OSError(*error.args)
            return size or 0


def _annotate(node: h5py.HLObject, attrs: dict[str, Plain]) -> None:
    for name, value in attrs.items():
        texts = isinstance(value, list) and all(isinstance(item, str) for item in value)
        node.attrs[name] = np.array(value, dtype=h5py.string_dtype()) if texts else value


def _plain(attribute: Any) -> Any:
    value = attribute.item() if isinstance(attribute, np.ndarray | np.generic) and attribute.size == 1 else attribute
    return value.decode(errors="replace") if isinstance(value, bytes) else None if np.ndim(value) else value


def _detach_coordinates(node: h5py.HLObject) -> None:
    """Remove the references that dimension scales hold to a dataset, which would dangle once it is deleted."""
    for dimension in node.dims if "DIMENSION_LIST" in node.attrs else ():
        for scale in dimension.values():
            dimension.detach_scale(scale)


def _copy(source: Path, keys: list[str], file: h5py.File) -> None:
    with h5py.File(source, "r") as new:
        for key in keys:
            parent, _, name = key.rpartition("/")
            group = file.require_group(parent or "/")
            if (link := group.get(name, getlink=True)) is not None:
                if isinstance(link, h5py.HardLink):
                    _detach_coordinates(group[name])
                del group[name]
            new.copy(key, group, name)
