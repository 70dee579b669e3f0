"""The pass that applies a matrix to vectors that should be in its null space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.products import RowTotal, inner_products, squared_norms
from oocsolve.linalg.system import System
from oocsolve.paging.reader import Group

# A doubtful Gram matrix is confirmed if ‖M·v‖² is within this share of vᴴ(MᴴM)v for a few vectors v.
_AGREEMENT = 0.1
# The BLAS sums dense rows in runs of about this many, so that fewer roundings pile up than for sparse rows.
_DENSE_RUN = 256


def gram_rounding(system: System) -> float:
    """The largest relative error in an entry of the Gram matrix, which can raise an eigenvalue that should be zero.

    Equal terms, as in a column of dummies, round alike, so a sum of n of them can be off by nε/4 of itself.
    """
    rows = max(system.shape)
    terms = rows if system.sparse else min(rows, _DENSE_RUN + rows // _DENSE_RUN + len(system.groups))
    return terms * EPSILON / 4


def measure_images(system: System, vectors: Array) -> Steps[tuple[Array, Array]]:
    """‖M·v‖² and −MᴴM·v for each vector v, from one pass. Here M has the rows of the penalty beneath it."""
    total = yield from system.reduce(Images(vectors, system.sparse))
    squares = total.residual_squares + system.objective.penalty(squared_norms(vectors))
    return squares, system.objective.gradient(total.gradient, vectors)


def agrees_with_data(system: System, vectors: Array, right_sides: Array) -> Steps[bool]:
    """Whether a pass confirms a factor, given the vectors that it has found to solve MᴴM·v = `right_sides`."""
    squares, _ = yield from measure_images(system, vectors)
    return bool((abs(inner_products(vectors, right_sides).real - squares) <= _AGREEMENT * squares).all())


@dataclass(frozen=True, eq=False)
class Images:
    """The pass that computes ‖r‖² and Mᴴr for r = −M·x, where M is the matrix whose rows are streamed.

    Unlike `RowProducts` it leaves b out, so x may have any number of columns. Each worker holds up to three arrays of
    the size of x, and two numbers for each row of a group.
    """

    x: Array
    sparse: bool

    def start(self) -> RowTotal:
        n_cols, count = self.x.shape
        gradients = np.zeros((count, n_cols, 1 + self.sparse), self.x.dtype)
        if self.sparse:
            gradients[..., 0] = self.x.T
        return RowTotal(gradients, None, np.zeros(count), np.zeros(count))

    def add(self, total: RowTotal, group: Group) -> None:
        n_rows, (n_cols, count) = group.stop - group.start, self.x.shape
        if not self.sparse:
            height = max(n_cols // 2, n_rows // count, 1)
            for top in range(0, n_rows, height):
                tile = group.rows[top : top + height]
                image = tile @ self.x
                total.residual_squares += squared_norms(image)
                product = np.conjugate(image, out=image).T @ tile
                total.gradients[..., 0] -= np.conjugate(product, out=product)
            return
        from oocsolve.linalg import sparse_kernels

        form, residual = kernel_form(group.rows), np.empty(n_rows, self.x.dtype)
        for j, pairs in enumerate(total.gradients):
            residual[:] = 0
            sparse_kernels.residual_and_gradient(form, pairs, residual)
            total.residual_squares[j] += np.vdot(residual, residual).real

    def merge(self, total: RowTotal, other: RowTotal) -> None:
        total.gradient[...] += other.gradient
        total.residual_squares += other.residual_squares
