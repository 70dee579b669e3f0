"""The Cholesky factor of a Gram matrix that is larger than memory, kept in scratch as strips of rows.

For the streamed matrix M, the Gram matrix here is H = Mᵀ·conj(M), and H + shifts = RᴴR. As many rows of H as fit in
memory form a panel, which takes one pass over M. The finished strips of R are read back and subtracted from the
panel, and then the panel's own strips are factored and written. No strip is ever rewritten, so a checkpoint need
not copy the file.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, sketch
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.system import System

# Matrix products reach full speed at about this inner dimension; taller strips only take room from the panel.
_TALLEST_STRIP = 256
# A strip takes at most this part of the budget.
_STRIP_SHARE = 16


def strip_rows(size: int, itemsize: int, memory: int) -> int:
    """The rows of R that are factored, written and read back together."""
    return max(1, min(_TALLEST_STRIP, size, memory // (_STRIP_SHARE * size * itemsize)))


def panel_edges(size: int, entries: int) -> list[int]:
    """The first row of each panel, and then `size`. A panel starts at the diagonal, so later panels are taller."""
    edges = [0]
    while (width := size - edges[-1]) > 0:
        edges.append(edges[-1] + min(width, entries // width))
    return edges


def factor_entries(size: int, strip: int) -> int:
    """A bound on the numbers that the strips take in scratch."""
    return size * (size + strip + 1) // 2


@saveable("GramStripsState")
@dataclass(eq=False)
class GramStripsState:
    """How far the factorisation and the present solve have come."""

    diagonal: Array
    """The diagonal of H, before any shift."""
    sketch: Array
    """RᴴR times a few fixed vectors, for an estimate of its largest eigenvalue."""
    offset: int = 0
    """The byte at which the strips begin in the file."""
    panel: Array | None = None
    loaded: int = 0
    """The groups that have been added to the present panel."""
    applied: int = 0
    """The strips that have been subtracted from the present panel."""
    factored: int = 0
    """The strips that have been factored and written."""
    substituted: int = 0
    """The steps done in the present solve, which goes forward through the strips and then backward."""


class GramStrips:
    """Forms, factors and solves with the Gram matrix of a system's groups. Every long step pauses."""

    def __init__(self, system: System, state: GramStripsState) -> None:
        self._system, self.state = system, state
        self._size = size = len(state.diagonal)
        itemsize = system.dtype.itemsize
        height = strip_rows(size, itemsize, system.memory)
        self._panel_entries = min(height * size + system.spare // itemsize, size * size)
        self._panels = panel_edges(size, self._panel_entries)
        self._strips = [
            (top, min(top + height, stop))
            for start, stop in pairwise(self._panels)
            for top in range(start, stop, height)
        ]
        self._offsets = np.cumsum([0, *((stop - top) * (size - top) for top, stop in self._strips)]).tolist()
        self.nbytes: int = self._offsets[-1] * itemsize
        self._file = system.open_factor_file(state.offset + self.nbytes)
        self._buffer = np.empty(height * size, system.dtype)
        self._panel_room: Array | None = None

    @classmethod
    def start(cls, system: System, offset: int = 0) -> GramStrips:
        size = min(system.shape)
        return cls(system, GramStripsState(np.zeros(size), np.zeros((size, 2), system.dtype), offset))

    @property
    def panels_left(self) -> int:
        if self.state.factored == len(self._strips):
            return 0
        return sum(edge > self._strips[self.state.factored][0] for edge in self._panels)

    def factor_panel(self, shifted: Callable[[Array], Array]) -> Steps[bool]:
        """Form and factor the next panel. `shifted` maps entries of H's diagonal to those that are factored.

        Returns False if the shifted matrix is not positive definite to working precision.
        """
        state = self.state
        number = len(self._panels) - 1 - self.panels_left
        start, stop = self._panels[number], self._panels[number + 1]
        if state.panel is None:
            state.panel, state.loaded, state.applied = self._new_panel(stop - start, self._size - start), 0, 0
        yield from self._form(state.panel, start, shifted)
        while state.applied < state.factored:
            top = self._strips[state.applied][0]
            lapack.subtract_from_panel(self._read(state.applied, start)[:, start - top :], state.panel)
            state.applied += 1
            yield
        while state.panel is not None:
            top, bottom = self._strips[state.factored]
            rest = state.panel[top - start :, top - start :]
            strip, height = rest[: bottom - top], bottom - top
            if not lapack.cholesky(strip[:, :height]):
                return False
            lapack.solve_triangular(strip[:, :height], strip[:, height:], op="C")
            self._write(state.factored, strip)
            lapack.subtract_from_panel(strip[:, height:], rest[height:, height:])
            state.applied = state.factored = state.factored + 1
            if bottom < stop:
                yield
            else:
                state.panel = None
        if not self.panels_left:
            self._panel_room = None
        return True

    def solve(self, values: Array, backward_only: int = 0) -> Steps[None]:
        """Replace `values` by (RᴴR)⁻¹·values, but its last `backward_only` columns by R⁻¹ times themselves."""
        state, count = self.state, len(self._strips)
        both = values[:, : values.shape[1] - backward_only]
        while state.substituted < 2 * count:
            forward = state.substituted < count
            number = state.substituted if forward else 2 * count - 1 - state.substituted
            (top, bottom), strip = self._strips[number], self._read(number)
            square, rest = strip[:, : bottom - top], strip[:, bottom - top :]
            if forward:
                lapack.solve_triangular(square, both[top:bottom], op="C")
                lapack.multiply_subtract(rest, both[top:bottom], both[bottom:], op="C")
            else:
                lapack.multiply_subtract(rest, values[bottom:], values[top:bottom])
                lapack.solve_triangular(square, values[top:bottom])
            state.substituted += 1
            yield
        state.substituted = 0

    def norm(self) -> float:
        """An estimate of ‖R‖ from below."""
        return sketch.largest_singular_value(self._sketched(), self.state.sketch)

    def _sketched(self) -> Array:
        return sketch.starting_vectors(np.random.default_rng(0).standard_normal(self._size))

    def _new_panel(self, height: int, width: int) -> Array:
        """Zeros, in one array for all panels: with a new array for each, the freed ones may stay resident."""
        if self._panel_room is None:
            self._panel_room = np.empty(self._panel_entries, self._system.dtype)
        panel = self._panel_room[: height * width].reshape((height, width), order="F")
        panel[...] = 0
        return panel

    def _form(self, panel: Array, start: int, shifted: Callable[[Array], Array]) -> Steps[None]:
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
                    diagonal = state.diagonal[start : start + len(panel)]
                    diagonal[:] = panel.diagonal().real
                    panel[np.diag_indices(len(panel))] = shifted(diagonal)
                yield

    def _room(self, number: int) -> Array:
        """A view of the buffer in the shape of a strip."""
        top, bottom = self._strips[number]
        return self._buffer[: (bottom - top) * (self._size - top)].reshape((bottom - top, -1), order="F")

    def _write(self, number: int, strip: Array) -> None:
        room, top = self._room(number), self._strips[number][0]
        room[...] = strip
        room[:, : len(room)] = np.triu(room[:, : len(room)])
        self._file.write(room.T, self.state.offset + self._offsets[number] * room.itemsize)
        self.state.sketch[top:] += sketch.of_rows(room, self._sketched()[top:])

    def _read(self, number: int, first_column: int = 0) -> Array:
        """A strip, in the buffer. Its columns before `first_column` of R are not read."""
        room = self._room(number)
        skipped = max(first_column - self._strips[number][0], 0) * len(room)
        offset = self.state.offset + (self._offsets[number] + skipped) * room.itemsize
        self._file.read_into(self._buffer[skipped : room.size], offset)
        return room
