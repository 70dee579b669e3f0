"""Preparing a source to travel to workers, and finding the local files that the workers will open for it."""

from __future__ import annotations

import io
import os
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]

from oocsolve.storage.stores.address import Address

T = TypeVar("T")

PICKLING_ERRORS = (TypeError, ValueError, AttributeError, RuntimeError, pickle.PicklingError)
# Longer text is not a path on any system.
_LONGEST_PATH = 4096


def pack(source: T) -> tuple[T, tuple[str, ...]]:
    """The source in a form that pickles, and the local files and folders that it names.

    A dask graph may hold anything, so both are found by pickling it. The paths are as the source spells them: a
    relative one leads wherever the worker's working directory does. Raises one of PICKLING_ERRORS.
    """
    stream = io.BytesIO()
    scanner = _PathFinder(stream)
    scanner.dump(source)
    if any(isinstance(item, H5pyByAddress) for item in scanner.set_aside):
        stream.seek(0)
        source = _Restorer(stream, scanner.set_aside).load()
    return source, tuple(sorted(scanner.paths))


@dataclass(frozen=True)
class H5pyByAddress:
    """A stand-in for an h5py dataset, group or file in a dask graph, since the object itself would not pickle.

    Each use opens the file afresh, so a worker keeps no handle that could outlive the data.
    """

    _path: str
    _key: str

    def __getitem__(self, selection: Any, **options: Any) -> Any:
        return self._open().__getitem__(selection, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._open(), name)

    def __len__(self) -> int:
        return len(self._open())

    def __iter__(self) -> Iterator[Any]:
        yield from self._open()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self._open().__array__(dtype)

    def _open(self) -> Any:
        """Open the h5py object. Its file closes when the last object in it is dropped."""
        from oocsolve.storage.formats.hdf5.files import open_file

        file = open_file(self._path)
        return file if self._key == "/" else file[self._key]


class _PathFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that notes the paths that it meets. Arrays are kept out of the stream, so that none is copied."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.paths: set[str] = set()
        self.set_aside: list[Any] = []
        self._texts: set[str] = set()
        self._h5py, self._zarr = _classes("h5py", "Dataset", "Group"), _classes("zarr", "Array")
        self._netcdf = _classes("netCDF4", "Dataset", "Variable")

    def persistent_id(self, item: Any) -> int | None:
        """Note any path that the object names. If it is not to be pickled here, return its position in `set_aside`."""
        if isinstance(item, str | PurePath):
            self._note_file(str(item))
        elif isinstance(item, Address) and not item.remote:
            self._note_folder(item.location, item.key)
        elif isinstance(item, self._zarr):
            self._note_zarr_array(item)
        elif isinstance(item, self._h5py):
            return self._put_aside(self._by_address(item))
        elif isinstance(item, self._netcdf):
            self._note_file((item.group() if isinstance(item, self._netcdf[1]) else item).filepath())
            return self._put_aside(item)
        elif _is_left_to_dask(type(item)):  # type: ignore[arg-type]
            return self._put_aside(item)
        return None

    def _put_aside(self, item: Any) -> int:
        self.set_aside.append(item)
        return len(self.set_aside) - 1

    def _by_address(self, item: Any) -> H5pyByAddress:
        from oocsolve.storage.formats.hdf5.files import path_of

        path = path_of(item.file) if item.id.valid and item.name else None
        if path is None:
            raise TypeError("it holds an h5py object whose file is closed, is in memory, or has been replaced")
        self.paths.add(path)
        return H5pyByAddress(path, item.name)

    def _note_file(self, text: str) -> None:
        # The keys of a graph, which are most of its text, have neither a dot nor a separator.
        if len(text) < _LONGEST_PATH and ("." in text or os.sep in text) and text not in self._texts:
            self._texts.add(text)
            if os.path.isfile(text):
                self.paths.add(text)

    def _note_folder(self, root: Any, key: str | None) -> None:
        """Note the folder of one array, and not its whole store, the rest of which may change."""
        if os.path.isdir(folder := os.path.join(root, key or "")):
            self.paths.add(folder)

    def _note_zarr_array(self, array: Any) -> None:
        store = array.store
        while hasattr(store, "_store"):
            store = store._store
        if isinstance(root := getattr(store, "root", getattr(store, "path", None)), str | PurePath):
            self._note_folder(root, array.path)


class _Restorer(pickle.Unpickler):
    """An unpickler that puts back the objects that were kept out of the stream."""

    def __init__(self, stream: io.BytesIO, set_aside: list[Any]) -> None:
        super().__init__(stream)
        self._set_aside = set_aside

    def persistent_load(self, position: int) -> Any:
        return self._set_aside[position]


@lru_cache(maxsize=1024)
def _is_left_to_dask(kind: type) -> bool:
    """Whether distributed has its own way to send objects of this class, as it has for arrays and futures."""
    from distributed import Client, Future
    from distributed.protocol import dask_serialize

    try:
        return issubclass(kind, Client | Future) or dask_serialize.dispatch(kind) is not None
    except TypeError:
        return False


def _classes(module: str, *names: str) -> tuple[type[Any], ...]:
    """The named classes of a library, for `isinstance`.

    If it has not been imported there are none, since no object can belong to it.
    """
    return tuple(getattr(sys.modules[module], name) for name in names) if module in sys.modules else ()
