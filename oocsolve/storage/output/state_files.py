"""Saved state on disk: a zip of one JSON header and .npy arrays, versioned and checksummed, with no pickle."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.saveable import flatten, rebuild
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.output import replace_atomically
from oocsolve.version import __version__

FORMAT = 1
_HEADER = "header.json"
_LARGEST_HEADER = 64_000_000
_PIECE = 1 << 18


def write_archive(path: Path, kind: str, summary: dict[str, Any], state: Any, *, like: Path | None = None) -> None:
    """Replace `path`, whole or not at all. `summary` is JSON that can be read without the arrays.

    A new file takes the permissions of `like`.
    """
    arrays: list[Array] = []
    tree = flatten(state, arrays)
    header = {"kind": kind, "format": FORMAT, "written_by": __version__, "summary": summary, "state": tree}
    with replace_atomically(path, like=like) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                # numpy.save would copy the array, 16 MB at a time, on its way into a zip.
                description = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, description)
                file.write(np.ravel(array, "F" if description["fortran_order"] else "C").view("u1").data)


def read_summary(path: Path, kind: str) -> dict[str, Any]:
    with _opened(path, kind) as (_, header):
        return dict(header["summary"])


def read_state(path: Path, kind: str, expected: type) -> Any:
    """Read the saved state. A damaged file is a StorageError, and one in a later format is an InputError."""
    with _opened(path, kind) as (archive, header):
        arrays = [_read_array(archive, f"{number}.npy") for number in range(len(archive.namelist()) - 1)]
        state = rebuild(header["state"], arrays)
        if not isinstance(state, expected):
            raise TypeError("it holds something else")
        return state


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = path.stat().st_size
            if any(member.file_size > size for member in archive.infolist()):
                raise ValueError("a member is larger than the file")
            if archive.getinfo(_HEADER).file_size > _LARGEST_HEADER:
                raise ValueError("its header is too large")
            header = json.loads(archive.read(_HEADER))
            if header["kind"] != kind:
                raise InputError(f"{path} is an oocsolve {header['kind']}, not a {kind}.")
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}, from oocsolve {header['written_by']}; "
                    f"this release reads up to format {FORMAT}. Upgrade oocsolve."
                )
            yield archive, header
    except OocsolveError:
        raise
    except Exception as error:  # Damage can surface as nearly any error of zipfile, json or NumPy.
        raise StorageError(f"{path} is damaged, or is not an oocsolve {kind} ({error}).") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as file:
        np.lib.format.read_magic(file)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biufc" or np.prod(shape, dtype=object) * dtype.itemsize != (
            archive.getinfo(name).file_size - file.tell()
        ):
            raise ValueError(f"{name} does not match its header")
        array = np.empty(shape, dtype, "F" if fortran_order else "C")
        room = array.reshape(-1, order="A").view("u1")
        for start in range(0, len(room), _PIECE):  # zipfile checks the checksum on reaching the end.
            room[start : start + _PIECE] = np.frombuffer(file.read(_PIECE), "u1")
        return array
