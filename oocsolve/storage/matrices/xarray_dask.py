"""An xarray DataArray that is backed by dask."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.packed import Packing
from oocsolve.storage.matrices.dask_array import DaskMatrix


class XarrayDaskMatrix(DaskMatrix):
    """A dask array that keeps its DataArray's file, and the warnings about its attributes."""

    def __init__(self, array: Any, name: str, paths: tuple[Path, ...], notes: tuple[str, ...]) -> None:
        super().__init__(array, name)
        self.paths, self._attribute_notes = paths, notes
        self.layout = replace(self.layout, from_files=bool(paths))

    def transposed(self) -> DaskMatrix:
        return XarrayDaskMatrix(self.array.T, self.name, self.paths, self._attribute_notes)

    def warnings(self) -> tuple[str, ...]:
        return self._attribute_notes + super().warnings()


def unpacked(array: Any, packing: Packing | None, working: np.dtype[Any]) -> Any:
    """A dask array that applies the packing (scale, offset and mask), if there is one, to the stored values."""
    return array.map_blocks(_unpack, packing, working, dtype=working) if packing else array


def _unpack(block: Array, packing: Packing, working: np.dtype[Any]) -> Array:
    values = np.array(block, working, order="C")
    packing.unpack(values.reshape(-1, 1))
    return values
