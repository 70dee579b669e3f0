"""The two passes that reduce a tall matrix to a square one: its Gram matrix, and its Householder triangle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.pacing import pieces
from oocsolve.linalg.products import squared_norms
from oocsolve.paging.reader import Group

# Householder updates run fastest on a tile that fits the second-level cache, but a tile of few rows does not repay the
# cost of going through the triangle.
_TILE_BYTES = 1 << 19
_LEAST_TILE_ROWS = 128


def tile_rows(n_cols: int, itemsize: int, memory: int) -> int:
    """The rows in one Householder update. The tile takes at most a sixteenth of `memory`, or else one row."""
    row = n_cols * itemsize
    return max(1, min(max(_LEAST_TILE_ROWS, _TILE_BYTES // row), memory // (16 * row)))


@saveable("Square")
@dataclass(eq=False)
class Square:
    """The result of `Gram` or `Householder`: a d×d upper triangle in Fortran order, and the reduced form of b."""

    upper: Array
    side: Array
    """Aᴴb or Qᴴb, with a column for each right-hand side."""
    squares: Array
    """‖b‖², or the part of it that Q leaves out, for each right-hand side."""

    @classmethod
    def zeros(cls, n_cols: int, n_rhs: int, dtype: np.dtype[Any]) -> Square:
        return cls(np.zeros((n_cols, n_cols), dtype, "F"), np.zeros((n_cols, n_rhs), dtype, "F"), np.zeros(n_rhs))


@dataclass(frozen=True)
class Gram:
    """The pass that sums upper = conj(AᴴA), side = Aᴴb and squares = ‖b‖².

    It takes half the flops of `Householder`, and all of them run at the speed of matrix products.
    """

    n_cols: int
    n_rhs: int
    dtype: np.dtype[Any]

    def start(self) -> Square:
        return Square.zeros(self.n_cols, self.n_rhs, self.dtype)

    def add(self, total: Square, group: Group) -> None:
        if isinstance(group.rows, np.ndarray):
            lapack.add_outer_products(group.rows.T, total.upper)
        else:
            from oocsolve.linalg import sparse_kernels

            sparse_kernels.add_outer_products(kernel_form(group.rows), total.upper, 0)
        if self.n_rhs:
            total.side += (group.rows.T @ group.rhs.conj()).conj()
            total.squares += squared_norms(group.rhs)

    def merge(self, total: Square, other: Square) -> None:
        total.upper += other.upper
        total.side += other.side
        total.squares += other.squares


@dataclass(frozen=True)
class Householder:
    """The pass that factors A = QR: upper = R, side = Qᴴb, and squares is the part of ‖b‖² that Q leaves out."""

    n_cols: int
    n_rhs: int
    dtype: np.dtype[Any]
    tile_rows: int

    def start(self) -> Square:
        return Square.zeros(self.n_cols, self.n_rhs, self.dtype)

    def add(self, total: Square, group: Group) -> None:
        self.absorb(total, group.rows, group.rhs)

    def merge(self, total: Square, other: Square) -> None:
        self.merge_rows(total, other, slice(0, self.n_cols))
        total.squares += other.squares

    def merge_rows(self, total: Square, other: Square, rows: slice) -> None:
        """Take in these rows of another triangle."""
        for tile in pieces(rows, self.tile_rows):
            upper, side = np.array(other.upper[tile], self.dtype, order="F"), other.side[tile]
            self._absorb_from_diagonal(total, upper, np.array(side, self.dtype, order="F"), tile.start)
            del upper

    def absorb(self, total: Square, rows: Any, rhs: Array) -> None:
        """Take in dense or CSR rows, which are left unchanged."""
        for top in range(0, rows.shape[0], self.tile_rows):
            part = rows[top : top + self.tile_rows]
            tile = np.array(part, self.dtype, order="F") if isinstance(part, np.ndarray) else part.toarray("F")
            left = np.array(rhs[top : top + self.tile_rows], self.dtype, order="F")
            lapack.absorb_rows(total.upper, total.side, tile.astype(self.dtype, copy=False), left)
            total.squares += squared_norms(left)
            del tile

    def add_penalty(self, total: Square, objective: Objective, rows: slice | None = None) -> None:
        """Take in these rows of √λI, or all of them."""
        for tile in pieces(rows or slice(0, self.n_cols), self.tile_rows) if objective.is_penalised else ():
            upper = np.eye(tile.stop - tile.start, self.n_cols, tile.start, self.dtype, "F")
            upper *= objective.penalty_norm
            self._absorb_from_diagonal(total, upper, np.zeros((len(upper), self.n_rhs), self.dtype, "F"), tile.start)
            del upper

    def _absorb_from_diagonal(self, total: Square, rows: Array, rhs: Array, zeros: int) -> None:
        """Take in and overwrite rows that begin with this many zeros. Whole blocks of zeros need no reflections."""
        first = zeros - zeros % lapack.BLOCK
        lapack.absorb_rows(total.upper[first:, first:], total.side[first:], rows[:, first:], rhs)
        total.squares += squared_norms(rhs)
