"""The pass that applies a matrix to vectors that should be in its null space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.products import RowTotal, squared_norms
from oocsolve.paging.reader import Group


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
        if isinstance(group.rows, np.ndarray):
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
