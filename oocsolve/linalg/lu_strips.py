"""The LU factors of a square matrix in scratch, with partial pivoting across all groups.

A row group of A is a block of columns of Aᵀ, so this factors Aᵀ, and a panel is as many whole groups as fit. A strip
of columns keeps the row order in which it was factored.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack
from oocsolve.linalg.strips import RowObserver, Strips, StripsState, strip_thickness
from oocsolve.linalg.system import System
from oocsolve.paging.groups import Groups

# A strip takes at most this part of the budget.
_STRIP_SHARE = 8


def strip_width(size: int, itemsize: int, memory: int) -> int:
    return strip_thickness(size, itemsize, memory // _STRIP_SHARE)


def group_panels(groups: Groups, spare: int, row_bytes: int) -> list[int]:
    """The first row of A in each panel, and then the number of rows.

    A panel is one group, and as many more as the spare memory holds. The short panel goes first, because the first
    panel has no earlier strips to read back.
    """
    height, edges = groups.most_rows + spare // row_bytes, [int(groups.bounds[-1])]
    while edges[-1]:
        edges.append(int(groups.bounds[np.searchsorted(groups.bounds, edges[-1] - height)]))
    return edges[::-1]


class LUStrips(Strips):
    """Factors A, and solves with it."""

    def __init__(self, system: System, state: StripsState, swaps: Array, observe: RowObserver) -> None:
        """`swaps` receives the row swaps of every strip, as LAPACK gives them."""
        size, itemsize = system.shape[0], system.dtype.itemsize
        edges = group_panels(system.groups, system.spare, size * itemsize)
        super().__init__(system, state, edges, strip_width(size, itemsize, system.memory))
        self._swaps, self._observe = swaps, observe

    @property
    def file_bytes(self) -> int:
        return (self._size + self._thickness) * self._size * self._system.dtype.itemsize

    def _panel_shape(self, start: int, stop: int) -> tuple[int, int]:
        return self._size, stop - start

    def _load(self, panel: Array, start: int, stop: int) -> Steps[None]:
        with self._system.stream(range(self.state.loaded, self._first_group(stop))) as groups:
            for group in groups:
                rows = panel.T[group.start - start : group.stop - start]
                if isinstance(group.rows, np.ndarray):
                    rows[...] = group.rows
                else:
                    group.rows.toarray(out=rows)
                self._observe(group.start, rows, group.rhs)
                self.state.loaded += 1
                yield

    def _for_update(self, number: int, panel: Array, start: int) -> Array:
        left, right = self._strips[number]
        return panel[left:, left - start : right - start] if left >= start else self._read(number, lower=True, ahead=1)

    def _apply(self, number: int, strip: Array, panel: Array, part: slice) -> None:
        """Apply a strip's swaps and multipliers to later columns of Aᵀ."""
        (left, right), columns = self._strips[number], panel[:, part]
        lapack.swap_rows(columns[left:], self._swaps[left:right])
        lapack.solve_triangular(strip[: right - left], columns[left:right], unit_lower=True)
        lapack.multiply_subtract(strip[right - left :], columns[left:right], columns[right:])

    def _factor(self, number: int, panel: Array, start: int) -> Array | None:
        left, right = self._strips[number]
        strip = panel[:, left - start : right - start]
        if (swaps := lapack.factor_lu(strip[left:])) is None:
            return None
        self._swaps[left:right] = swaps
        for lower, part in ((True, strip[left:]), (False, strip[:right])):
            offset, room = self._place(number, lower=lower)
            room[...] = part
            self._file.write(room.T, offset)
        return strip[:right]

    def _read_for(self, number: int, *, forward: bool) -> Array:
        return self._read(number, lower=not forward, ahead=1 if forward else -1)

    def _forward(self, number: int, strip: Array, values: Array) -> None:
        """One step of solving Uᵀy = b."""
        left, right = self._strips[number]
        lapack.multiply_subtract(strip[:left], values[:left], values[left:right], op="T")
        lapack.solve_triangular(strip[left:], values[left:right], op="T")

    def _backward(self, number: int, strip: Array, values: Array) -> None:
        """One step of x = (L⁻¹P)ᵀy."""
        left, right = self._strips[number]
        lapack.multiply_subtract(strip[right - left :], values[right:], values[left:right], op="T")
        lapack.solve_triangular(strip[: right - left], values[left:right], unit_lower=True, op="T")
        lapack.swap_rows(values[left:], self._swaps[left:right], undo=True)

    def _place(self, number: int, *, lower: bool) -> tuple[int, Array]:
        """The byte offset in scratch of a strip's L or U part, and the buffer in the shape of that part.

        Both parts include the diagonal block.
        """
        left, right = self._strips[number]
        offset = left * (self._size + self._thickness) + (0 if lower else (self._size - left) * (right - left))
        return offset * self._buffer.itemsize, self._view(self._size - left if lower else right, right - left)

    def _read(self, number: int, *, lower: bool, ahead: int) -> Array:
        """Read a strip's L or U part into the buffer, and prefetch the same part of strip `number + ahead`."""
        if 0 <= number + ahead < self.state.factored:
            offset, room = self._place(number + ahead, lower=lower)
            self._file.prefetch(offset, room.nbytes)
        offset, room = self._place(number, lower=lower)
        self._file.read_into(self._buffer[: room.size], offset)
        return room
