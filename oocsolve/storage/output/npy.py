"""Output to .npy: one dense array, with no attributes."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.output.atomic import check_output, publish, remove, temporary_beside
from oocsolve.storage.output.attributes import Plain
from oocsolve.storage.output.draft import ArraySpec, Draft, Sink
from oocsolve.storage.output.permissions import create_file


class NpyDraft(Draft):
    """A draft of a .npy file, which holds one array."""

    format = ".npy"
    compressions = ("none",)

    _temporary: Path | None = None

    def check(self, key: str) -> None:
        if not self.bare:
            raise InputError(f"A .npy file has no keys. Write {self.target} without ::{self.key}.")
        check_output(self.target, overwrite=self.overwrite)

    def array(self, spec: ArraySpec) -> Sink:
        if self._temporary is not None:
            raise self._cannot_hold("a second array")
        if spec.chunks is not None:
            raise self._cannot_hold("chunks")
        self._temporary = temporary = temporary_beside(self.target)
        create_file(temporary, self.target)
        with temporary.open("wb") as file:
            header = {"descr": spec.dtype.str, "fortran_order": False, "shape": spec.shape}
            np.lib.format.write_array_header_1_0(file, header)

        def append(corner: tuple[int, ...], block: Array) -> None:
            with temporary.open("ab") as file:
                file.write(block.reshape(-1).view("u1").data)

        return append

    def group(self, key: str, attrs: dict[str, Plain]) -> None:
        raise self._cannot_hold("a sparse matrix")

    def commit(self, keys: list[str], *, lone: bool) -> None:
        assert self._temporary is not None
        self.check(self.key)
        publish(self._temporary, self.target)

    def discard(self) -> None:
        if self._temporary is not None:
            remove(self._temporary)

    def _cannot_hold(self, what: str) -> InputError:
        return InputError(f"{self.target} holds one plain dense array, and cannot hold {what}. Write to .h5 or .zarr.")
