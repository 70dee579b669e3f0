"""Output to .npy: one dense array, with no attributes."""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.output.draft import ArraySpec, Sink
from oocsolve.storage.output.single import SingleArrayDraft


class NpyDraft(SingleArrayDraft):
    """A draft of a .npy file, which holds one array."""

    format = ".npy"
    content = "one plain dense array"

    def array(self, spec: ArraySpec) -> Sink:
        temporary = self._create(spec)
        with temporary.open("wb") as file:
            header = {"descr": spec.dtype.str, "fortran_order": False, "shape": spec.shape}
            np.lib.format.write_array_header_1_0(file, header)

        def append(corner: tuple[int, ...], block: Array) -> None:
            with temporary.open("ab") as file:
                file.write(block.reshape(-1).view("u1").data)

        return append
