"""Unpacking stored values: scaling packed integers, and turning the markers of missing cells into NaN."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, ConvertedArray, StoredArray, tiles

# Cells are unpacked this many at a time, so that the masks and NumPy's buffers stay in cache.
_CELLS = 8192
_BYTES_A_CELL = 36
_ADVICE = "which read as NaN. Fill them in, or drop their rows."


@dataclass(frozen=True)
class Packing:
    """The rule for unpacking: value = stored * scale + offset, where the stored value is not masked."""

    cause: str
    """A phrase for warnings that says what marks a cell as missing."""
    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    wrap: int = 0
    """What to add to a negative value, where unsigned integers were stored as signed ones."""
    scale: float = 1.0
    offset: float = 0.0

    def unpack(self, values: Array) -> bool:
        """Unpack stored values, held as floats, in place. Return whether any of them was masked."""
        markers = [marker for marker in self.missing if not np.isnan(marker)]
        has_range = self.valid != (-np.inf, np.inf)
        # A cell that is marked by NaN needs no change, and the maximum shows whether there is one.
        any_masked = len(markers) < len(self.missing) and bool(np.isnan(values.max()))
        changes = markers or has_range or self.wrap or (self.scale, self.offset) != (1.0, 0.0)
        for tile in tiles(values.shape, _CELLS) if changes else ():
            part = values[tile]
            if self.wrap:
                np.add(part, self.wrap, out=part, where=part < 0)
            masks = [part == marker for marker in markers]
            if has_range:
                masks.append((part.real < self.valid[0]) | (part.real > self.valid[1]))
            for masked in masks:
                if masked.any():
                    np.copyto(part, np.nan, where=masked)
                    any_masked = True
            if (self.scale, self.offset) != (1.0, 0.0):
                part *= self.scale
                part += self.offset
        return any_masked


class PackedArray(ConvertedArray):
    """An array whose stored values are unpacked, and whose masked cells become NaN, as they are read."""

    def __init__(self, stored_array: StoredArray, packing: Packing, name: str) -> None:
        super().__init__(stored_array)
        if (packing.scale, packing.offset) != (1.0, 0.0):
            self.packed, self.details = True, (*stored_array.details, "packed")
        self._packing, self._name = packing, name
        self._met_masked = False

    def _convert(self, values: Array) -> None:
        if self._packing.unpack(values):
            self._met_masked = True

    def workspace(self, height: int, width: int) -> int:
        masks = BOOKKEEPING + _BYTES_A_CELL * min(height * width, _CELLS)
        return max(self._inner.workspace(height, width), masks)

    def warnings(self) -> tuple[str, ...]:
        masked = (masked_warning(self._name, self._packing.cause),) if self._met_masked else ()
        return masked + self._inner.warnings()


def masked_warning(name: str, cause: str) -> str:
    return f"{name} has masked cells ({cause}), {_ADVICE}"


def is_masked_warning(warning: str) -> bool:
    return warning.endswith(_ADVICE)
