"""A group of equations in memory (`Block`), and the correction that a rule's steps build on it (`Correction`).

Row action and column action make the same projection, with M = A and M = Aᴴ respectively. A `Block` holds some rows
of M, and this module does not need to know which of the two matrices M is.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from oocsolve.core.rounded_rows import RoundedRows
from oocsolve.core.types import Array
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.lapack import LARGEST_SYMMETRIC
from oocsolve.selection.pickers import Picker

# A combination of rows that cancels to this share of their squared length is rounding noise, not a direction.
_CANCELLED = 1e-20
# Random numbers for the kernel are drawn in batches of this many.
_LOT = 1 << 12
# One sweep serves as many iterates as keep their two vectors within this many bytes of the processor's cache.
_SHARED_SWEEP_BYTES = 1 << 20


class Block:
    """The equations [M √λI] (v, √λy) = t of one group, where λ is the ridge. Without a ridge they are M v = t.

    `start` is the index of the first row in the whole matrix, and `spare` is the bytes allowed for a Gram matrix.
    """

    def __init__(self, rows: Any, ridge: float = 0.0, *, start: int = 0, spare: int = 0) -> None:
        self.rows, self.ridge, self.start, self.spare = rows, ridge, start, spare
        self.size, self.width = rows.shape
        self.sparse = not isinstance(rows, np.ndarray | RoundedRows)
        if self.sparse:
            rows.sum_duplicates()
        self.form = kernel_form(rows)
        self.memo: dict[str, Any] = {}
        """Values that rules have computed from these rows, cached under the name of the rule."""

    @cached_property
    def squares(self) -> Array:
        """The squared norm of each equation, including the ridge. Rules skip equations whose norm is zero."""
        self.arrive(np.zeros(self.width, self.rows.dtype))
        return self.squares

    @cached_property
    def active(self) -> Array:
        """The indices of the nonzero equations."""
        return np.flatnonzero(self.squares > 0)

    @cached_property
    def links(self) -> Any:
        """The matrix that makes updating the residual cheap.

        For sparse M it is Mᴴ. For dense M it is the Gram matrix M Mᴴ, or an empty array if that exceeds `spare`.
        """
        if self.sparse:
            return kernel_form(self.rows.T.conj().tocsr())
        if self.size**2 * self.rows.itemsize > self.spare:
            return np.empty((0, 0), self.rows.dtype)
        gram, adjoint = np.empty((self.size, self.size), self.rows.dtype), self.rows.conj().T
        for top in range(0, self.size, LARGEST_SYMMETRIC):
            np.matmul(self.rows[top : top + LARGEST_SYMMETRIC], adjoint, out=gram[top : top + LARGEST_SYMMETRIC])
        return gram

    def arrive(self, v: Array) -> Array:
        """Return M·v, and compute `squares` in the same sweep, while each row is in the CPU cache."""
        from oocsolve.selection import kernels

        product, squares = np.empty(self.size, v.dtype), np.empty(self.size)
        kernels.arrive(self.form, v, product, squares)
        self.squares = squares + self.ridge
        return product

    def arrive_and_sweep(self, v: Array, targets: Array, order: Array, *, last_by_length: bool) -> list[Correction]:
        """Start a correction for each row of `v`, with one sweep in this order, and read each equation once for all.

        `targets` holds t − λy for each iterate, and becomes the residuals. With `last_by_length`, the last of them is
        first multiplied by the length of each equation.
        """
        from oocsolve.core import rounded_kernels
        from oocsolve.selection import kernels

        squares, deltas, ys = np.empty(self.size), np.zeros_like(v), np.zeros_like(targets)
        if isinstance(self.rows, RoundedRows):
            # Only a tall A without a ridge is swept in rounded form.
            assert not self.ridge
            assert not last_by_length
            squares[:] = np.where(self.rows.squares >= kernels.LEAST_SQUARE, self.rows.squares, 0)
            integers, steps = self.form
            rounded_kernels.arrive_and_sweep(integers, steps, squares, (v, targets, deltas, ys), order)
        else:
            width = max(_SHARED_SWEEP_BYTES // (2 * v[0].nbytes), 1 if self.sparse else 2)
            for first in range(0, len(v), width):
                some, by_length = slice(first, first + width), last_by_length and first + width >= len(v)
                arrays = v[some], targets[some], deltas[some], ys[some]
                kernels.arrive_and_sweep(self.form, squares, self.ridge, arrays, order, by_length)
        self.squares = squares
        return [Correction.swept(self, *arrays) for arrays in zip(targets, deltas, ys, strict=True)]

    def times(self, v: Array, rows: slice | None = None) -> Array:
        """M·v, on all rows or on some."""
        if isinstance(self.rows, RoundedRows):
            from oocsolve.selection import kernels

            return kernels.products(self.form, np.arange(self.size)[rows or slice(None)], v)
        return np.asarray((self.rows if rows is None else self.rows[rows]) @ v)

    def combined(self, weights: Any) -> Block:
        """The block whose rows are weights·[M √λI]."""
        rows = weights @ self.rows
        if self.ridge and isinstance(rows, np.ndarray):
            extra = weights if isinstance(weights, np.ndarray) else weights.toarray()
            rows = np.hstack([rows, math.sqrt(self.ridge) * extra])
        elif self.ridge:
            from scipy.sparse import hstack

            rows = hstack([rows, math.sqrt(self.ridge) * weights], format="csr")
        block = Block(np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows, spare=self.spare)
        block.squares[block.squares <= _CANCELLED * (abs(weights) ** 2 @ self.squares)] = 0
        return block


class Correction:
    """A sequence of projections on a block, from zero: δ = Mᴴy approaches a solution of M δ + λ y = target.

    The target is the group's residual before the first step, so δ is the change to the iterate. Accumulating δ
    apart from the iterate avoids cancellation.
    """

    def __init__(self, block: Block, target: Array, delta: Array | None = None) -> None:
        self.block, self.target = block, target
        self.delta = np.zeros(block.width, target.dtype) if delta is None else delta
        self.y = np.zeros(block.size, target.dtype)
        self.goal = -1.0
        """Rules that track the residual stop once its squared norm is this small."""
        self.steps = 0
        self.last: int | Array = -1
        """The last step's w: a row's index, or a vector."""
        self._residual: Array | None = target.copy()

    @classmethod
    def swept(cls, block: Block, target: Array, delta: Array, y: Array) -> Correction:
        """The correction that one sweep has built."""
        correction = cls(block, target, delta)
        correction.y = y
        correction._took(len(block.active), -1)
        return correction

    def residual(self, *, fresh: bool = False) -> Array:
        """Return the current residual. `fresh` recomputes it, since a residual that is updated at each step drifts."""
        if self._residual is None or fresh:
            self._residual = self.target - self.block.times(self.delta) - self.block.ridge * self.y
        return self._residual

    def project(self, order: Array) -> None:
        """Project onto the rows with these indices, in order."""
        from oocsolve.selection import kernels

        kernels.sweep(*self._system(), order)
        self._took(len(order), int(order[-1]))

    def project_adaptively(
        self, picker: Picker, steps: int, rng: np.random.Generator, pool: Array, size: int = 1
    ) -> None:
        """Take up to `steps` steps on rows that the compiled `picker` chooses from `pool`.

        `size` is k for `Picker.TOP`, and the sample size for `Picker.SAMPLED`.
        """
        from oocsolve.selection import kernels

        sampled = picker is Picker.SAMPLED
        draws = min(size, len(pool)) if sampled else int(picker not in (Picker.RESIDUAL, Picker.DISTANCE))
        residual = self.target[:0] if sampled else self.residual()
        links = self.block.form if sampled else self.block.links
        while steps > 0:
            lot = rng.random((min(steps, max(1, _LOT // max(draws, 1))), draws))
            taken, last = kernels.sweep_adaptively(
                *self._system(), int(picker), size, lot, pool, links, residual, self.goal
            )
            self._took(taken, int(last), None if sampled else residual)
            steps = steps - taken if taken == len(lot) else 0

    def project_combinations(self, weights: Any) -> None:
        """Project in turn onto the combinations of the equations that the rows of `weights` give."""
        inner = self.through(weights, self.block.combined(weights))
        inner.project(np.arange(weights.shape[0]))
        self.absorb(weights, inner)

    def through(self, weights: Any, combined: Block) -> Correction:
        """Start a correction on the block `combined`, whose rows are weights·[M √λI]. `absorb` takes the result."""
        return Correction(combined, np.asarray(weights @ self.residual()))

    def absorb(self, weights: Any, inner: Correction) -> None:
        """Add the steps of a correction that `through` started to this correction."""
        self.delta += inner.delta[: self.block.width]
        self.y += (weights.T @ inner.y.conj()).conj()
        last = weights[[inner.last]]
        self._took(inner.steps, (last if isinstance(last, np.ndarray) else last.toarray())[0].conj())

    def _system(self) -> tuple[Any, Array, float, Array, Array, Array]:
        return self.block.form, self.block.squares, self.block.ridge, self.target, self.delta, self.y

    def _took(self, steps: int, last: int | Array, residual: Array | None = None) -> None:
        self.steps += steps
        self.last, self._residual = last, residual
