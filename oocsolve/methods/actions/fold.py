"""Fold a worker's move into an iterate.

A stay begun with residual r moves v by δ = Mᴴy, and for a consistent system the error's component along δ is known
exactly: it is yᴴr, less δᴴs if other workers' moves have shifted the iterate by s since. So the move is made orthogonal
to the last ones, to which the error is orthogonal already, and taken at the best length. That costs no read, and is
still an action, with a general w.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON
from oocsolve.methods.actions.track import Track
from oocsolve.methods.actions.visit import Move

# A move with less than this share of its length outside the remembered ones would magnify their errors too much.
_COLLAPSED = 1e-6
# The rounding error of one step may be this share of the tolerance, or this much whatever the tolerance.
_DRIFT = 1e-3
_LEAST_DRIFT = 1e-13


@dataclass(frozen=True)
class Space:
    """The space of the iterates (v, y), in which lengths are those of (v, √λy). y may be absent."""

    unknowns: int
    """The length of v."""
    ridge: float
    tol: float

    def y_of(self, iterate: Array, rows: slice) -> Array:
        return iterate[self.unknowns :][rows]

    def laid_out(self, delta: Array, y: Array, rows: slice, length: int) -> Array:
        """A correction on these rows, laid out like an iterate of this length."""
        if length == self.unknowns:
            return delta
        vector = np.zeros(length, delta.dtype)
        vector[: self.unknowns], self.y_of(vector, rows)[:] = delta, y
        return vector

    def square(self, vector: Array) -> float:
        return float(np.vdot(vector, self._metric(vector)).real)

    def fold(self, track: Track, move: Move, rows: slice, v_before: Array | None) -> None:
        """Apply a move on these rows. `v_before` is the v that it began from, if the iterate has moved since."""
        vector = self.laid_out(move.delta, move.y, rows, len(track.iterate))
        along_error, overlap = np.vdot(move.y, move.residual), 0.0
        if v_before is not None:
            overlap = np.vdot(move.delta, track.iterate[: self.unknowns] - v_before)
            if self.ridge:
                overlap += self.ridge * np.vdot(move.y, self.y_of(track.iterate, rows) - move.y_before)
        if not track.monitor.plain and self._take_orthogonally(track, vector, along_error - overlap):
            return
        square = self.square(vector)
        if v_before is not None and square:
            # Moves from one point may overlap, and would then overshoot. Noise can inflate yᴴr, so the step is at most
            # the one that reaches the end of the move. On a consistent system it still never lengthens the error.
            share = max(min(float(along_error.real), square) - overlap.real, 0.0) / square
            vector, square = share * vector, share**2 * square
        track.directions.clear()
        track.iterate += vector
        track.monitor.round_energy += square

    def _take_orthogonally(self, track: Track, vector: Array, along_error: Any) -> bool:
        """Take the part of the move that is new, at its best length, and return True; unless that is not safe."""
        q = vector.copy()
        before, after, noise = track.directions.remove_from(q, self._metric)
        if not after > _COLLAPSED * before:
            return False
        step, size = along_error / after, math.sqrt(self.square(track.iterate))
        # Rounding errors that leave the row space are never corrected, and no residual shows them.
        if not EPSILON * abs(step * noise / after) <= max(_DRIFT * self.tol, _LEAST_DRIFT) * (size + abs(step)):
            return False
        q /= after
        track.directions.push(q, noise / after)
        q *= step
        track.iterate += q
        track.monitor.round_energy += abs(step) ** 2
        return True

    def _metric(self, vector: Array) -> Array:
        """Multiply the y part by λ."""
        if len(vector) == self.unknowns:
            return vector
        return np.concatenate([vector[: self.unknowns], self.ridge * vector[self.unknowns :]])
