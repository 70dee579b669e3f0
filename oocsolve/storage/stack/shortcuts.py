"""Opening a part of a stack again without parsing its file, which takes far longer than reading a small array."""

from __future__ import annotations

import io
import pickle
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.arrays.codecs import Transform
from oocsolve.storage.matrices.components import components
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.stores.blob import LocalFile

# A longer description belongs to a part with hundreds of chunks, which takes longer to read than to parse.
_LONGEST_DESCRIPTION = 8 * 1024
# The most bytes that the descriptions of one stack may take. Parts that were written alike share one description.
_ROOM = 8 << 20
_LOCK = type(threading.Lock())


@dataclass(frozen=True, slots=True)
class Shortcut:
    """All that is needed to read a part from its file, for as long as that file is unchanged."""

    description: bytes
    """The stored array and the part's warnings, pickled without the file and the name. It never leaves the process."""
    fingerprint: str


class Shortcuts:
    """Makes and follows the shortcuts of one stack."""

    def __init__(self, open_options: OpenOptions) -> None:
        self._open_options, self._room = open_options, _ROOM
        self._descriptions: dict[bytes, bytes] = {}
        self._codecs: list[Transform] = []

    def make(self, matrix: Matrix, provenance: Provenance) -> Shortcut | None:
        """The shortcut to a matrix that has not been read yet.

        There is one only for a dense array in a single local file, whose bytes are read without a library.
        """
        if type(matrix) is not StoredMatrix or len(matrix.paths) != 1 or provenance.before_sharing or self._room <= 0:
            return None
        stream = io.BytesIO()
        describer = _Describer(stream, matrix.name, self._codecs)
        try:
            describer.dump((components(matrix, StoredArray)[0], provenance.notes))  # type: ignore[type-abstract]
        except (TypeError, AttributeError, pickle.PicklingError):
            return None  # The array holds an object of h5py or zipfile, or a large index.
        if len(describer.files) != 1 or stream.tell() > _LONGEST_DESCRIPTION:
            return None
        if (description := stream.getvalue()) not in self._descriptions:
            self._descriptions[description] = description
            self._room -= len(description)
        return Shortcut(self._descriptions[description], matrix.fingerprint())

    def follow(self, shortcut: Shortcut, name: str, path: Path) -> Matrix:
        """Open the matrix, or raise OSError. The caller must check that the file still has the same version."""
        file = LocalFile(path)
        stored_array, notes = _Builder(shortcut.description, file, name, self._codecs).load()
        provenance = Provenance(
            name,
            (path,),
            notes=notes,
            source_fingerprint=lambda: shortcut.fingerprint,
            close=file.close,
            open_options=self._open_options,
        )
        return StoredMatrix(stored_array, provenance, "a part")


class _Describer(pickle.Pickler):
    """A pickler that leaves a mark in the place of the name, the file, each lock and each codec."""

    def __init__(self, stream: io.BytesIO, name: str, codecs: list[Transform]) -> None:
        super().__init__(stream)
        self.files: set[LocalFile] = set()
        self._name, self._codecs = name, codecs

    def persistent_id(self, item: Any) -> str | int | None:
        kind = type(item)
        if kind is str:
            return "NAME" if item == self._name else None
        if kind is LocalFile:
            self.files.add(item)
            return "FILE"
        if kind is Transform:
            if item not in self._codecs:
                self._codecs.append(item)
            return self._codecs.index(item)
        if kind is np.ndarray and item.nbytes > _LONGEST_DESCRIPTION:
            raise pickle.PicklingError("the array is too large to copy")
        return "LOCK" if kind is _LOCK else None


class _Builder(pickle.Unpickler):
    """An unpickler that fills in the marks of a `_Describer`."""

    def __init__(self, description: bytes, file: LocalFile, name: str, codecs: list[Transform]) -> None:
        super().__init__(io.BytesIO(description))
        self._given, self._codecs = {"FILE": file, "NAME": name}, codecs

    def persistent_load(self, mark: str | int) -> Any:
        if isinstance(mark, int):
            return self._codecs[mark]
        return threading.Lock() if mark == "LOCK" else self._given[mark]
