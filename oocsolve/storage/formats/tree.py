"""One interface to the named arrays and groups of every format, so that each convention is handled only once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.matrices.provenance import Provenance, Reopener, digest
from oocsolve.storage.stores.address import Address, redact

# Labels and shapes are read whole, up to this many bytes, which is enough for a million column names.
_LARGEST_LABELS = 16 << 20


class Tree:
    """One open file or store, with the resources, paths and warnings of the matrix that is opened from it."""

    def __init__(self, address: Address, open_options: OpenOptions, source: object = None) -> None:
        """`source` is the caller's own object. It is given only if the data cannot be opened again by its address."""
        self.address, self.open_options = address, open_options
        self.resources = ExitStack()
        self.paths: list[Path] = []
        self.notes: list[str] = []
        self.stamps: list[Callable[[], str]] = []
        """Functions that each return text which changes when one of the files does. They make up the fingerprint."""
        self.folder_stamps: list[Callable[[], str]] = []
        """Functions that each return text which changes when a chunk of an array in a local folder does."""
        self.remote_version = ""
        self.hash_content = False
        """Whether to hash the values because no stamp can be trusted, as for a file in memory or open for writing."""
        self.before_use: list[Callable[[], object]] = []
        """Steps to run before the matrix is used. Listing the file's arrays skips them."""
        self.before_sharing: list[Callable[[], object]] = []
        """Checks that need all of the data. They run before it is shared with processes that each read only a part."""
        self.reopen: Reopener | None = None
        """Opens the matrix again by address after pickling. It is set by the code that opens the matrix for use."""
        self._source = source
        self._location = address.absolute().location

    def provenance(
        self,
        node: Node,
        *,
        is_vector: bool = False,
        trailing_shape: tuple[int, ...] | None = None,
        column_names: tuple[str, ...] | None = None,
    ) -> Provenance:
        stamps, key = tuple(self.stamps), node.key
        return Provenance(
            node.name,
            tuple(dict.fromkeys(self.paths)),
            is_vector=is_vector,
            trailing_shape=trailing_shape,
            column_names=column_names,
            notes=tuple(self.notes),
            stamp=None if self.hash_content else lambda: digest(key, sorted({stamp() for stamp in stamps})),
            folder_stamps=tuple(self.folder_stamps),
            remote_version=self.remote_version,
            close=self.resources.close,
            open_options=self.open_options,
            source=Address(self._location, key or None) if self._source is None else self._source,
            reopen=self.reopen,
            before_sharing=tuple(self.before_sharing),
        )


class Node(ABC):
    """An array or a group within a tree."""

    tree: Tree
    key: str
    format: str
    """The name of the format, for display."""
    is_array: bool = False
    is_netcdf: bool = False
    """Whether the array is a variable of a netCDF-4 file."""
    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = np.dtype(object)
    foreign_type: str | None = None
    """The format's own name for a type that NumPy has no match for."""
    chunks: tuple[int, ...] | None = None
    writer: str | None = None
    """The program that wrote the file, if it is one that marks the whole file and stores every matrix by column."""

    @property
    def name(self) -> str:
        return str(Address(self.tree.address.location, self.key or None))

    @property
    def identity(self) -> object:
        """A value that is equal for two links to the same group, which lets a search detect loops."""
        return self.key

    @abstractmethod
    def stored_array(self) -> StoredArray:
        """The values of this array, oriented as they are stored, with any trailing axes flattened in C order."""

    def raw_attribute(self, name: str) -> Any:
        return None

    def child(self, name: str) -> Node | None:
        return None

    def children(self) -> list[str]:
        return []

    def fields(self) -> dict[str, int | Node]:
        """For an array that is a single record, each field's integer value or the array that the field refers to."""
        return {}

    def dimensions(self) -> tuple[str, ...] | None:
        """The names of the array's axes, if netCDF or xarray wrote it."""
        return None

    def dimension(self, axis: int) -> tuple[str | None, Node | None]:
        """The name of an axis, and the array that holds its coordinate. Either is None if the file lacks it."""
        return None, None

    def is_coordinate(self) -> bool:
        """Whether this array holds the labels of an axis of other arrays."""
        return self.dimensions() == (self.key.rpartition("/")[2],)

    def fill_value(self) -> Any:
        return None

    def stored_bytes(self) -> int | None:
        return None

    def attribute(self, name: str) -> Any:
        """The value of an attribute as a Python object, or None if it is absent.

        Writers store the same value as bytes, text or an array of length one, so these are all converted.
        """
        value = self.raw_attribute(name)
        if isinstance(value, np.ndarray | np.generic):
            value = value.item() if value.size == 1 else value.ravel().tolist()
        return value.decode("utf-8", "replace") if isinstance(value, bytes) else value

    def text(self, name: str) -> str | None:
        value = self.attribute(name)
        return value if isinstance(value, str) else None

    def vector(self) -> Array:
        """Read all of a short array, such as a shape or a list of labels, into a vector."""
        stored_array = self.stored_array()
        if stored_array.shape[0] * stored_array.shape[1] * stored_array.dtype.itemsize > _LARGEST_LABELS:
            raise InputError(f"{self.name} should be a short list, but has the shape {self.shape}.")
        values = np.empty(stored_array.shape, stored_array.dtype)
        if values.size:
            stored_array.read(values, 0, 0, IOCounter())
        return values.ravel()

    def below(self, name: str) -> str:
        """The key of the child with this name."""
        return f"{self.key}/{name}" if self.key else name


@contextmanager
def reading_metadata(name: str) -> Iterator[None]:
    """Raise StorageError for damaged metadata, which h5py, zipfile and json report as almost any built-in exception."""
    try:
        yield
    except (OSError, LookupError, RuntimeError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise StorageError(
            redact(f"Cannot read the metadata of {name} ({type(error).__name__}: {error}). It may be damaged.")
        ) from error
