"""The passes that multiply a block of vectors by A or by a Gram matrix, and that measure those matrices' diagonals.

For the streamed matrix M, the Gram matrix here is Mᵀ·conj(M).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.products import squared_norms
from oocsolve.paging.executor import Reduction
from oocsolve.paging.reader import Group


@dataclass(frozen=True, eq=False)
class Together:
    """Two passes in one read. The total is the list of their totals."""

    first: Reduction[Any]
    second: Reduction[Any]

    def start(self) -> list[Any]:
        return [self.first.start(), self.second.start()]

    def add(self, total: list[Any], group: Group) -> None:
        self.first.add(total[0], group)
        self.second.add(total[1], group)

    def merge(self, total: list[Any], other: list[Any]) -> None:
        self.first.merge(total[0], other[0])
        self.second.merge(total[1], other[1])


@dataclass(frozen=True, eq=False)
class BlockProduct:
    """The pass that computes M·block or, with `gram`, the Gram matrix times the block.

    The block is in C order if M is sparse, so that an entry of M meets a contiguous row, and otherwise in F order.
    """

    block: Array
    gram: bool

    def start(self) -> Array:
        return np.zeros_like(self.block)

    def add(self, total: Array, group: Group) -> None:
        if not self.gram:
            total[group.start : group.stop] = group.rows @ self.block
        elif isinstance(group.rows, np.ndarray):
            images = np.zeros((len(group.rows), self.block.shape[1]), self.block.dtype, "F")
            lapack.multiply_subtract(group.rows.T, self.block, images, op="C")
            lapack.multiply_subtract(group.rows.T, images, total)
        else:
            from oocsolve.linalg import sparse_kernels

            sparse_kernels.add_gram_product(kernel_form(group.rows), self.block, total)

    def merge(self, total: Array, other: Array) -> None:
        total += other


@dataclass(frozen=True)
class Diagonal:
    """The pass that finds the diagonal of M or, with `gram`, of the Gram matrix. It is the total's last column."""

    size: int
    dtype: np.dtype[Any]
    gram: bool

    def start(self) -> Array:
        return np.zeros((self.size, 2), self.dtype)  # The sparse kernel works in the first column.

    def add(self, total: Array, group: Group) -> None:
        if not self.gram:
            total[group.start : group.stop, -1] = group.rows.diagonal(group.start)
        elif isinstance(group.rows, np.ndarray):
            total[:, -1] += squared_norms(group.rows)
        else:
            from oocsolve.linalg import sparse_kernels

            sparse_kernels.add_column_squares(kernel_form(group.rows), total)

    def merge(self, total: Array, other: Array) -> None:
        total += other
