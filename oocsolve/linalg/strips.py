"""A left-looking factorisation of a matrix that is larger than memory, with the factor in scratch.

As much of the matrix as fits in memory is a panel. The finished strips of the factor are read back and applied to the
panel, and then the panel's own strips are factored and written. No strip is ever rewritten, so a checkpoint need not
copy the file. The subclasses supply the arithmetic of LU and of Cholesky.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.pacing import Pacer, pieces
from oocsolve.linalg.system import System

# Matrix products reach full speed at about this inner dimension; thicker strips only take room from the panel.
_THICKEST_STRIP = 256

RowObserver: TypeAlias = Callable[[int, Array, Array], None]
"""Is shown each dense block of A's rows once, as it is loaded: the number of its first row, the rows, and their b."""


def strip_thickness(size: int, itemsize: int, memory: int) -> int:
    """The rows or columns of a factor that are written and read back together, in a buffer of `memory` bytes."""
    return max(1, min(_THICKEST_STRIP, size, memory // (size * itemsize)))


@dataclass(eq=False, kw_only=True)
class StripsState:
    """How far the factorisation and the present solve have come."""

    panel: Array | None = None
    loaded: int = 0
    """The number of the next group that the panel needs."""
    applied: int = 0
    """The strips that have been applied to the present panel."""
    updated: int = 0
    """The rows or columns of that panel to which the next strip has been applied so far."""
    factored: int = 0
    """The strips that have been factored and written."""
    substituted: int = 0
    """The steps done in the present solve, which goes forward through the strips and then backward."""


class Strips(ABC):
    """The order of the work, its pauses, and the memory and the file that it uses."""

    state: StripsState

    def __init__(self, system: System, state: StripsState, edges: list[int], thickness: int) -> None:
        """`edges` holds the index at which each panel starts, and then the size of the matrix."""
        self._system, self.state, self._edges, self._size = system, state, edges, edges[-1]
        self._thickness = thickness
        self._strips = [
            (first, min(first + thickness, stop))
            for start, stop in pairwise(edges)
            for first in range(start, stop, thickness)
        ]
        self._file = system.open_factor_file(self.file_bytes)
        self._buffer = np.empty(thickness * self._size, system.dtype)
        self._panel_room: Array | None = None

    @property
    def panels_left(self) -> int:
        if self.state.factored == len(self._strips):
            return 0
        return len(self._edges) - bisect_right(self._edges, self._strips[self.state.factored][0])

    def factor_panel(self, values: Array | None = None) -> Steps[bool]:
        """Load and factor the next panel. Returns False if the factorisation breaks down.

        If `values` are given, their forward substitution goes along, which spares a read of each strip.
        """
        state, left = self.state, self.panels_left
        start, stop = self._edges[-left - 1], self._edges[-left]
        if state.panel is None:
            state.panel, state.loaded, state.applied = self._new_panel(start, stop), self._first_group(start), 0
        yield from self._load(state.panel, start, stop)
        while state.panel is not None:
            while state.applied < state.factored:
                yield from self._update(state.panel, start, stop)
            number = state.factored
            if (strip := self._factor(number, state.panel, start)) is None:
                return False
            state.factored += 1
            if values is not None:
                self._forward(number, strip, values)
                state.substituted = state.factored
            if self._strips[number][1] == stop:
                state.panel = None
        if not self.panels_left:
            self._panel_room = None
        return True

    def solve(self, values: Array, backward_only: int = 0) -> Steps[None]:
        """Solve in place with the factored matrix. The last `backward_only` columns skip the forward substitution."""
        state, count = self.state, len(self._strips)
        while state.substituted < 2 * count:
            if (number := state.substituted) < count:
                both = values[:, : values.shape[1] - backward_only]
                self._forward(number, self._read_for(number, forward=True), both)
            else:
                number = 2 * count - 1 - number
                self._backward(number, self._read_for(number, forward=False), values)
            state.substituted += 1
            yield
        state.substituted = 0

    def _update(self, panel: Array, start: int, stop: int) -> Steps[None]:
        """Apply the next strip to the part of the panel that is still to be factored, a step at a time."""
        state, number = self.state, self.state.applied
        strip, first = self._for_update(number, panel, start), max(self._strips[number][1] - start, state.updated)
        lines = Pacer.of(panel.dtype).items_in_step(self._thickness * self._size)
        for part in pieces(slice(first, stop - start), max(lines, self._thickness)):
            self._apply(number, strip, panel, part)
            state.applied, state.updated = (number, part.stop) if part.stop < stop - start else (number + 1, 0)
            yield

    def _new_panel(self, start: int, stop: int) -> Array:
        """Zeros, in one array for all panels: with a new array for each, the freed ones may stay resident."""
        if self._panel_room is None:
            largest = max(np.prod(self._panel_shape(*span)) for span in pairwise(self._edges))
            self._panel_room = np.empty(largest, self._system.dtype)
        height, width = self._panel_shape(start, stop)
        panel = self._panel_room[: height * width].reshape((height, width), order="F")
        panel[...] = 0
        return panel

    def _first_group(self, start: int) -> int:
        """The first group that the panel at `start` needs."""
        return int(np.searchsorted(self._system.groups.bounds, start, "right")) - 1

    def _view(self, height: int, width: int) -> Array:
        """The buffer, in the shape of a strip."""
        return self._buffer[: height * width].reshape((height, width), order="F")

    @property
    @abstractmethod
    def file_bytes(self) -> int:
        """The size that the file reaches."""

    @abstractmethod
    def _panel_shape(self, start: int, stop: int) -> tuple[int, int]:
        """The shape of the panel between these edges."""

    @abstractmethod
    def _load(self, panel: Array, start: int, stop: int) -> Steps[None]:
        """Fill the panel, from group number `state.loaded` on."""

    @abstractmethod
    def _for_update(self, number: int, panel: Array, start: int) -> Array:
        """What an update of the panel needs of a finished strip, from the panel itself or from scratch."""

    @abstractmethod
    def _apply(self, number: int, strip: Array, panel: Array, part: slice) -> None:
        """Update these rows or columns of the panel with the strip."""

    @abstractmethod
    def _factor(self, number: int, panel: Array, start: int) -> Array | None:
        """Factor a strip of the panel, and write it.

        Returns what the forward substitution needs of the strip, or None at a breakdown.
        """

    @abstractmethod
    def _read_for(self, number: int, *, forward: bool) -> Array:
        """Read what a step of the forward or the backward substitution needs of a strip."""

    @abstractmethod
    def _forward(self, number: int, strip: Array, values: Array) -> None:
        """Make one step of the forward substitution."""

    @abstractmethod
    def _backward(self, number: int, strip: Array, values: Array) -> None:
        """Make one step of the backward substitution."""
