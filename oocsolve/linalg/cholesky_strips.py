"""The Cholesky factor R of a Hermitian matrix H = RᴴR, in scratch as strips of rows.

A panel is as many rows of H as fit in memory, from the diagonal on. H is either A itself, or the Gram matrix
Mᵀ·conj(M) of the streamed matrix M, of which each panel takes a pass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, sketch
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.strips import RowObserver, Strips, StripsState, strip_thickness
from oocsolve.linalg.system import System

# A strip takes at most this part of the budget.
_STRIP_SHARE = 16


def strip_rows(size: int, itemsize: int, memory: int) -> int:
    return strip_thickness(size, itemsize, memory // _STRIP_SHARE)


def strip_bytes(size: int, itemsize: int, memory: int) -> int:
    """The memory for the strip's buffer, the least panel, and the squares that factoring a strip copies."""
    rows = strip_rows(size, itemsize, memory)
    return 2 * rows * (size + rows) * itemsize


def factor_bytes(size: int, itemsize: int, memory: int) -> int:
    """A bound on the size of the factor in scratch."""
    return size * (size + strip_rows(size, itemsize, memory) + 1) // 2 * itemsize


def triangle_panels(size: int, itemsize: int, memory: int, spare: int) -> list[int]:
    """The first row of each panel, and then `size`. A panel starts at the diagonal, so later panels are taller."""
    entries, edges = strip_rows(size, itemsize, memory) * size + spare // itemsize, [0]
    while (width := size - edges[-1]) > 0:
        edges.append(edges[-1] + min(width, entries // width))
    return edges


class _CholeskyStrips(Strips):
    """Factors H, and solves with it. A subclass loads the panels."""

    def __init__(self, system: System, state: StripsState, offset: int = 0) -> None:
        """The strips begin at the byte `offset` of the file."""
        self._offset, sizing = offset, (min(system.shape), system.dtype.itemsize, system.memory)
        super().__init__(system, state, triangle_panels(*sizing, system.spare), strip_rows(*sizing))

    @property
    def file_bytes(self) -> int:
        return self._offsets[-1]

    @cached_property
    def _offsets(self) -> list[int]:
        """The byte at which each strip begins, and then the end of the last."""
        sizes = [(bottom - top) * (self._size - top) * self._system.dtype.itemsize for top, bottom in self._strips]
        return [int(place) for place in np.cumsum([self._offset, *sizes])]

    def _panel_shape(self, start: int, stop: int) -> tuple[int, int]:
        return stop - start, self._size - start

    def _for_update(self, number: int, panel: Array, start: int) -> Array:
        """The strip's columns from the panel's first on."""
        top, bottom = self._strips[number]
        return panel[top - start : bottom - start] if top >= start else self._read(number, skipped=start - top)

    def _apply(self, number: int, strip: Array, panel: Array, part: slice) -> None:
        lapack.subtract_from_panel(strip[:, part.start :], panel[part, part.start :])

    def _factor(self, number: int, panel: Array, start: int) -> Array | None:
        top, bottom = self._strips[number]
        rest, height = panel[top - start :, top - start :], bottom - top
        if not lapack.cholesky(rest[:height, :height]):
            return None
        lapack.solve_triangular(rest[:height, :height], rest[:height, height:], op="C")
        strip = self._view(height, self._size - top)
        strip[...] = rest[:height]
        strip[:, :height] = np.triu(strip[:, :height])
        self._file.write(strip.T, self._offsets[number])
        return strip

    def _read_for(self, number: int, *, forward: bool) -> Array:
        return self._read(number)

    def _forward(self, number: int, strip: Array, values: Array) -> None:
        top, bottom = self._strips[number]
        lapack.solve_triangular(strip[:, : bottom - top], values[top:bottom], op="C")
        lapack.multiply_subtract(strip[:, bottom - top :], values[top:bottom], values[bottom:], op="C")

    def _backward(self, number: int, strip: Array, values: Array) -> None:
        top, bottom = self._strips[number]
        lapack.multiply_subtract(strip[:, bottom - top :], values[bottom:], values[top:bottom])
        lapack.solve_triangular(strip[:, : bottom - top], values[top:bottom])

    def _read(self, number: int, skipped: int = 0) -> Array:
        """Read a strip into the buffer, without its first `skipped` columns."""
        top, bottom = self._strips[number]
        strip = self._view(bottom - top, self._size - top - skipped)
        self._file.read_into(self._buffer[: strip.size], self._offsets[number + 1] - strip.nbytes)
        return strip


class SymmetricStrips(_CholeskyStrips):
    """Factors the Hermitian matrix that has the upper triangle of A. All the panels together take about one pass."""

    def __init__(self, system: System, state: StripsState, observe: RowObserver) -> None:
        super().__init__(system, state)
        self._observe = observe

    def _load(self, panel: Array, start: int, stop: int) -> Steps[None]:
        with self._system.stream(range(self.state.loaded, self._first_group(stop - 1) + 1)) as groups:
            for group in groups:
                for top in range(max(start, group.start), min(stop, group.stop), self._thickness):
                    bottom = min(top + self._thickness, stop, group.stop)
                    part = slice(top - group.start, bottom - group.start)
                    rows = group.rows[part]
                    if not isinstance(rows, np.ndarray):  # The strip's buffer is idle during a load.
                        rows = rows.toarray(out=self._view(self._size, bottom - top).T)
                    panel[top - start : bottom - start] = rows[:, start:]
                    self._observe(top, rows, group.rhs[part])
                self.state.loaded += 1
                yield


@saveable("GramStripsState")
@dataclass(eq=False)
class GramStripsState(StripsState):
    """The progress with the factor of a Gram matrix, and what is known of that matrix."""

    diagonal: Array
    """The diagonal of the Gram matrix, before any shift."""
    sketch: Array
    """RᴴR times a few fixed vectors, for an estimate of its largest eigenvalue."""
    offset: int = 0
    """The byte at which the strips begin in the file."""

    @classmethod
    def start(cls, system: System, offset: int = 0) -> GramStripsState:
        size = min(system.shape)
        return cls(np.zeros(size), np.zeros((size, 2), system.dtype), offset)


class GramStrips(_CholeskyStrips):
    """Factors the Gram matrix of a system's groups, with its diagonal shifted."""

    state: GramStripsState

    def __init__(self, system: System, state: GramStripsState, shifted: Callable[[Array], Array]) -> None:
        """`shifted` maps entries of the Gram matrix's diagonal to those that are factored."""
        super().__init__(system, state, state.offset)
        self._shifted = shifted

    def norm(self) -> float:
        """An estimate of ‖R‖ from below."""
        return sketch.largest_singular_value(self._sketched(), self.state.sketch)

    def _sketched(self) -> Array:
        return sketch.starting_vectors(np.random.default_rng(0).standard_normal(self._size))

    def _first_group(self, start: int) -> int:
        return 0

    def _load(self, panel: Array, start: int, stop: int) -> Steps[None]:
        state, count = self.state, len(self._system.groups)
        with self._system.stream(range(state.loaded, count)) as groups:
            for group in groups:
                if isinstance(group.rows, np.ndarray):
                    lapack.add_to_panel(group.rows.T[start:], panel)
                else:
                    from oocsolve.linalg import sparse_kernels

                    sparse_kernels.add_outer_products(kernel_form(group.rows), panel, start)
                state.loaded += 1
                if state.loaded == count:
                    state.diagonal[start:stop] = panel.diagonal().real
                    panel[np.diag_indices(len(panel))] = self._shifted(state.diagonal[start:stop])
                yield

    def _factor(self, number: int, panel: Array, start: int) -> Array | None:
        if (strip := super()._factor(number, panel, start)) is not None:
            top = self._strips[number][0]
            self.state.sketch[top:] += sketch.of_rows(strip, self._sketched()[top:])
        return strip
