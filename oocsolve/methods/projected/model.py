"""A model B of the Hessian, as a diagonal plus a matrix of low rank, and its minimum within bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON
from oocsolve.linalg.bounds import Bounds
from oocsolve.linalg.pacing import pieces
from oocsolve.linalg.products import squared_norms

# The diagonal is this share of the least eigenvalue that the block has found. Longer steps find the bounds sooner.
_DIAGONAL_SHARE = 0.5
# The diagonal is at least this share of the largest eigenvalue, so that Woodbury's formula keeps some digits.
_LEAST_DIAGONAL = 1e-11
# The minimum of the model is nearly always found in two or three steps. After this many, the point reached will do.
_MOST_STEPS = 30
# A step is halved at most this many times, until it gains this share of what its slope promises.
_MOST_HALVINGS, _SUFFICIENT = 40, 1e-4
# The free rows of the vectors are copied in this many pieces, or in pieces of at least the second number of rows.
_PIECES, _LEAST_PIECE = 8, 64


@saveable("Spectrum")
@dataclass(frozen=True, eq=False)
class Spectrum:
    """The model before any step: diag(diagonal) + leading·leadingᵀ."""

    diagonal: Array
    leading: Array

    @classmethod
    def of_block(cls, block: Array, product: Array, units: Array) -> Spectrum:
        """Nyström's approximation, from an orthonormal block and its product with the Hessian over units·unitsᵀ.

        Both arrays are overwritten.
        """
        values, vectors = np.linalg.eigh(block.T @ product)
        kept = values > len(block) * EPSILON * values[-1]
        root = np.matmul(product, vectors * (kept / np.sqrt(np.where(kept, values, 1.0))), out=block)
        values, vectors = np.linalg.eigh(root.T @ root)
        level = max(_DIAGONAL_SHARE * values[0], _LEAST_DIAGONAL * values[-1]) or 1.0
        leading = np.matmul(root, vectors * np.sqrt(1 - level / np.maximum(values, level)), out=product)
        leading *= units[:, np.newaxis]
        return cls(level * units**2, leading)


class Model:
    """The spectrum's model, with a BFGS update for each earlier step s and its change of gradient y = H·s."""

    def __init__(self, spectrum: Spectrum, steps: Array, changes: Array) -> None:
        """The rows of `steps` and of `changes` are scaled so that sᵀy = 1."""
        self._diagonal, self._leading = spectrum.diagonal, spectrum.leading
        self._added, self._removed, removed = changes[:0], changes[:0], np.empty_like(changes)
        for count, step in enumerate(steps):
            product = self.times(step)
            if not (curvature := step @ product) > 0:
                break
            removed[count] = product / np.sqrt(curvature)
            self._added, self._removed = changes[: count + 1], removed[: count + 1]

    def times(self, v: Array) -> Array:
        product = self._diagonal * v + self._leading @ (v @ self._leading)
        return np.asarray(product + (self._added @ v) @ self._added - (self._removed @ v) @ self._removed)

    def solve(self, v: Array, free: Array) -> Array:
        """Solve with the model's free rows and columns, by Woodbury's formula. The other entries are zero."""
        signs = np.repeat([1.0, -1.0], [self._leading.shape[1] + len(self._added), len(self._removed)])
        inner, side, roots = np.diag(signs), np.zeros(len(signs)), np.sqrt(self._diagonal)
        for rows in self._pieces(np.flatnonzero(free)):
            part = np.hstack([self._leading[rows], self._added[:, rows].T, self._removed[:, rows].T])
            part /= roots[rows, np.newaxis]
            inner += part.T @ part
            side += (v[rows] / roots[rows]) @ part
        try:
            weights = np.linalg.solve(inner, side)
        except np.linalg.LinAlgError:
            weights = np.zeros_like(side)
        leading, added, removed = np.split(weights, [self._leading.shape[1], len(signs) - len(self._removed)])
        correction = self._leading @ leading + added @ self._added + removed @ self._removed
        return np.where(free, (v - correction) / self._diagonal, 0.0)

    def minimise(self, x: Array, gradient: Array, bounds: Bounds) -> Array:
        """The minimum within the bounds, given the gradient at x, by Bertsekas's projected Newton method (1982)."""
        curvatures = self._diagonal + squared_norms(self._leading.T) + squared_norms(self._added)
        for _ in range(_MOST_STEPS):
            # A variable that is very near its bound goes straight there, or it would cut every step short.
            descent = gradient / curvatures
            near = bounds.clip(x + descent)
            held = bounds.binding(near, gradient)
            target = np.where(held, near, x + self.solve(gradient, ~held))
            moved = self._search(x, gradient, target, bounds) or self._search(x, gradient, x + descent, bounds)
            if moved is None:
                break
            is_whole = np.array_equal(moved[0], target) and np.array_equal(near[held], x[held])
            x, gradient = moved
            if is_whole and bounds.binding(x, gradient)[held].all():
                break
        return x

    def _search(self, x: Array, gradient: Array, target: Array, bounds: Bounds) -> tuple[Array, Array] | None:
        """A point on the clipped path to the target that lowers the model, with its gradient; None if there is none."""
        for _ in range(_MOST_HALVINGS):
            point = bounds.clip(target)
            if not (step := point - x).any():
                break
            slope, product = gradient @ step, self.times(step)
            if slope > 0 and slope - step @ product / 2 >= _SUFFICIENT * slope:
                return point, gradient - product
            target = (x + target) / 2
        return None

    def _pieces(self, rows: Array) -> Iterator[Array]:
        height = max(len(self._diagonal) // _PIECES, _LEAST_PIECE)
        return (rows[piece] for piece in pieces(slice(0, len(rows)), height))
