"""Where output goes: an address, checked before any work, and the transaction that writes to it."""

from __future__ import annotations

import importlib
import math
import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.cube import library_tile
from oocsolve.storage.output.atomic import check_place, check_room, reporting
from oocsolve.storage.output.attributes import Attributes, plain_attributes
from oocsolve.storage.output.draft import ArraySpec, Draft, parents
from oocsolve.storage.output.locks import taking_turns
from oocsolve.storage.output.writers import DenseWriter, SparseWriter, row_chunks
from oocsolve.storage.stores.address import looks_like_slice, parse_address

# The draft classes are given by name, so that a format's library is imported only when that format is written.
_FORMATS = {
    ".npy": "npy.NpyDraft",
    ".h5": "hdf5.Hdf5Draft",
    ".hdf5": "hdf5.Hdf5Draft",
    ".zarr": "zarr.ZarrDraft",
    ".csv": "tabular.CsvDraft",
    ".json": "tabular.JsonDraft",
    ".parquet": "tabular.ParquetDraft",
}
KEYED_SUFFIXES = (".h5", ".hdf5", ".zarr")
"""The formats that hold several arrays, each under a key."""
# A chunk of an array that is written whole holds at most this many cells, which is 2 MB of float64.
_CHUNK_CELLS = 2**18


@dataclass(frozen=True)
class Destination:
    """An output address that has been checked and can be written. Use `parse` to get one."""

    path: Path
    """The file or store, absolute and with links followed."""
    key: str
    bare: bool
    """The address named no key, so `key` is the default."""
    overwrite: bool
    suffix: str
    address: str
    """The address as the user gave it, for messages."""

    @classmethod
    def parse(
        cls,
        address: str | os.PathLike[str],
        *,
        default_key: str = "x",
        overwrite: bool = False,
        inputs: Iterable[Path] = (),
    ) -> Destination:
        """Check an output such as `x.npy`, `x.csv`, `out.h5::x` or `out.zarr`; InputError if it is unusable.

        In an existing HDF5 file or Zarr group only the key has to be new, and `overwrite` replaces only that
        key. A bare `.zarr` gets a single array at its root, unless a group is already there.
        """
        parsed = parse_address(address)
        location, key, text = parsed.location, parsed.key, str(parsed)
        if parsed.remote:
            raise InputError(f"The output {text} is not local. Write to a local path, then copy it there.")
        suffix = Path(location).suffix.lower()
        if suffix not in _FORMATS:
            raise InputError(f"Cannot tell the format of the output {text!r}. End it in {', '.join(_FORMATS)}.")
        if key and looks_like_slice(key):
            raise InputError(f"An output cannot be a slice. Write to {location} without {key}.")
        path = check_place(location, inputs)
        destination = cls(path, _checked_key(key or default_key), not key, overwrite, suffix, text)
        try:
            destination._draft().check(destination.key)
        except OSError as error:
            raise InputError(f"Cannot use {text}: {error.strerror or error}. Name another output.") from error
        return destination

    @property
    def has_keys(self) -> bool:
        """Whether the format holds several arrays. In any other, one array is the whole file."""
        return self.suffix in KEYED_SUFFIXES

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Write arrays that all appear when the block ends, or not at all if it raises."""
        draft = self._draft()
        with ExitStack() as cleanup:
            cleanup.callback(draft.discard)
            transaction = Transaction(draft, cleanup)
            yield transaction
            transaction._commit()

    def save(self, array: ArrayLike, attrs: Attributes | None = None) -> None:
        """Write one vector or matrix."""
        values = np.asarray(array)
        with self.writing() as out:
            out.dense(values.shape, values.dtype, attrs=attrs).write(0, values)

    def __str__(self) -> str:
        return self.address

    def _draft(self) -> Draft:
        module, _, name = _FORMATS[self.suffix].partition(".")
        kind: type[Draft] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        return kind(self.path, self.key, bare=self.bare, overwrite=self.overwrite)


class Transaction:
    """A set of output arrays that appear together or not at all. A `key` of None means the destination's key."""

    def __init__(self, draft: Draft, cleanup: ExitStack) -> None:
        self._draft = draft
        self._cleanup = cleanup
        self._writers: dict[str, DenseWriter | SparseWriter | None] = {}
        self._named = False

    def dense(
        self,
        shape: Sequence[int],
        dtype: DTypeLike,
        key: str | None = None,
        attrs: Attributes | None = None,
        chunks: Sequence[int] | None = None,
        compression: str | None = None,
        trailing_shape: tuple[int, ...] | None = None,
        dimensions: tuple[str, ...] | None = None,
    ) -> DenseWriter:
        """Begin a vector or a matrix. By default it is contiguous where it can be, else in chunks of rows.

        `compression` is "none" (HDF5's default), "zstd" (Zarr only, and its default), "gzip" or "lzf" (HDF5).
        With a `trailing_shape`, a matrix is stored as a cube. `dimensions` names the `coordinate` of each axis.
        """
        spec = self._spec(shape, dtype, key, attrs, compression, dimensions=(1, 2))
        if trailing_shape:
            spec = replace(spec, shape=(spec.shape[0], *trailing_shape), dimensions=dimensions)
        if 0 in spec.shape and not self._draft.always_chunked:
            spec = replace(spec, compression="none")
        elif chunks is not None:
            spec = replace(spec, chunks=_checked_chunks(chunks, spec.shape))
        elif self._draft.always_chunked or spec.compression != "none":
            spec = replace(spec, chunks=row_chunks(spec.shape, spec.dtype))
        with reporting(self._draft.target):
            if spec.compression == "none":
                check_room(self._draft.target, math.prod(spec.shape) * spec.dtype.itemsize)
            self._writers[spec.key] = writer = DenseWriter(self._draft, spec)
        self._cleanup.callback(writer.close)
        return writer

    def whole(
        self,
        values: Array,
        key: str | None = None,
        attrs: Attributes | None = None,
        dimensions: tuple[str, ...] | None = None,
    ) -> None:
        """Write all of an array of any dimension. `dimensions` names the `coordinate` of each axis."""
        spec = self._spec(values.shape, values.dtype, key, attrs, None, dimensions=(values.ndim,))
        chunks = library_tile(spec.shape, None, _CHUNK_CELLS) if self._draft.always_chunked else None
        with reporting(self._draft.target):
            check_room(self._draft.target, values.nbytes)
            sink = self._draft.array(replace(spec, chunks=chunks, dimensions=dimensions))
            sink((0,) * values.ndim, np.ascontiguousarray(values, spec.dtype))
        self._writers[spec.key] = None

    def coordinate(self, key: str, values: Array, attrs: Attributes) -> bool:
        """Write the coordinate of an axis, unless the target has it already. False if the key holds anything else."""
        with reporting(self._draft.target):
            if (same := self._draft.holds(key, values, attrs)) is not None:
                return same
        self.whole(values, key, attrs, (key.rpartition("/")[2],))
        return True

    def sparse(
        self,
        shape: Sequence[int],
        dtype: DTypeLike,
        key: str | None = None,
        attrs: Attributes | None = None,
        compression: str | None = None,
    ) -> SparseWriter:
        """Begin a CSR matrix."""
        spec = self._spec(shape, dtype, key, attrs, compression, dimensions=(2,))
        with reporting(self._draft.target):
            self._writers[spec.key] = writer = SparseWriter(self._draft, spec)
        return writer

    def _spec(
        self,
        shape: Sequence[int],
        dtype: DTypeLike,
        key: str | None,
        attrs: Attributes | None,
        compression: str | None,
        dimensions: tuple[int, ...],
    ) -> ArraySpec:
        draft, stored = self._draft, np.dtype(dtype)
        self._named |= key is not None
        key = draft.key if key is None else _checked_key(key)
        for other in self._writers:
            if key == other or key in parents(other) or other in parents(key):
                raise InputError(f"The keys {other} and {key} clash in {draft.target}. Give each its own.")
        if len(shape) not in dimensions or min(shape) < 0 or stored.kind not in "biufc":
            raise InputError(
                f"Cannot write {stored} of shape {tuple(shape)} to {draft.target}. "
                "Give a vector or a matrix of numbers."
            )
        compression = draft.compressions[0] if compression is None else compression
        if compression not in draft.compressions:
            raise InputError(
                f"{draft.format} output has no compression {compression!r}. "
                f"Choose from: {', '.join(draft.compressions)}."
            )
        with reporting(draft.target):
            draft.check(key)
        sizes = tuple(map(int, shape))
        return ArraySpec(key, sizes, stored.newbyteorder("<"), None, compression, plain_attributes(attrs))

    def _commit(self) -> None:
        if not self._writers:
            return
        with reporting(self._draft.target):
            for writer in filter(None, self._writers.values()):
                writer.finish()
            with taking_turns(self._draft.target):
                self._draft.commit(list(self._writers), lone=not self._named)


def _checked_key(key: str) -> str:
    parts = key.strip("/").split("/")
    if any(part in ("", ".", "..") or "\\" in part or "::" in part or not part.isprintable() for part in parts):
        raise InputError(f"{key!r} cannot be the key of an output. Give a name like x or results/x.")
    return "/".join(parts)


def _checked_chunks(chunks: Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(chunks) != len(shape) or not all(isinstance(c, numbers.Integral | int) and c > 0 for c in chunks):
        raise InputError(
            f"Chunks of {tuple(chunks)} do not suit the shape {shape}. Give one positive size for each axis."
        )
    return tuple(max(min(int(chunk), size), 1) for chunk, size in zip(chunks, shape, strict=True))
