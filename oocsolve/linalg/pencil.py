"""The generalised singular value decomposition of two squares R and L, which solves RᴴR + λ·LᴴL for many λ.

The stack [R; √μ·L] is factored for one ridge μ, and the singular value decomposition of R's part of its Q gives a
basis W with WᴴRᴴRW = C² and μ·WᴴLᴴLW = I − C². The rank is decided on columns of unit length, and L may be singular.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.factor import SAMPLES
from oocsolve.linalg.factoring import Factoring
from oocsolve.linalg.pacing import STEP_FLOPS, Pacer, pieces
from oocsolve.linalg.reductions import Householder, Square
from oocsolve.linalg.rounding import Conditioning

BELOW, ABOVE = 1e-16, 1e8
"""A pencil serves ridges from μ·BELOW to μ·ABOVE with half of the digits, as C and I − C² each have errors of ε."""
SQUARES = 7
"""The squares that making a pencil holds beside R and L: the inverse, and the six of LAPACK's gesdd."""
LARGEST_ORDER = 20_000
"""gesdd counts its work space, of up to 5·order² numbers, in 32-bit integers, which overflow without an error."""
SVD_FLOPS = 25
"""The singular value decomposition takes as long as this many times the cube of its order in flops."""
# The inverse is made in at least this many blocks of columns, which bounds the temporaries.
_LEAST_BLOCKS = 4


@saveable("Pencil")
@dataclass(frozen=True, eq=False)
class Pencil:
    """The finished decomposition. Its directions are in falling order of C."""

    anchor: float
    """μ."""
    basis: Array
    """W."""
    cosines: Array
    """The diagonal of C."""
    side: Array
    """The reduced b, in the basis U for which R·W = U·C."""
    deficient: bool
    """Whether R and L share a null space, to working precision. W is then orthogonal to that space."""

    def damping(self, ridge: float) -> Array:
        """The diagonal of λ·WᴴLᴴLW."""
        return np.asarray(ridge / self.anchor * (1 - self.cosines) * (1 + self.cosines))

    def diagonal(self, ridge: float) -> Array:
        """The diagonal of Wᴴ(RᴴR + λ·LᴴL)W."""
        return np.asarray(self.cosines**2 + self.damping(ridge))

    def solve(self, ridge: float) -> Array:
        """The x that minimises ‖side − Rx‖² + λ‖Lx‖²."""
        return np.asarray(self.basis @ (self.side * (self.cosines / self.diagonal(ridge))[:, np.newaxis]))

    def solve_normal(self, ridge: float, gradient: Array, rank: int | None = None) -> Array:
        """(RᴴR + λ·LᴴL)⁺·gradient, within the first `rank` directions or all of them."""
        basis = self.basis[:, :rank]
        return np.asarray(basis @ ((gradient.conj().T @ basis).conj().T / self.diagonal(ridge)[:rank, np.newaxis]))

    def conditioning(self, ridge: float, lengths: Array, rank: int | None = None) -> Conditioning:
        """How [R; √λ·L], whose columns have these lengths, magnifies errors in the first `rank` directions."""
        samples = np.random.default_rng(0).standard_normal((len(lengths), SAMPLES)).astype(self.basis.dtype)
        of_residual = self.basis[:, :rank] @ (samples / np.sqrt(self.diagonal(ridge))[:, np.newaxis])[:rank]
        of_gradient = self.solve_normal(ridge, samples * lengths[:, np.newaxis], rank)
        sensitivities = (Sensitivity.of_samples(errors, lengths) for errors in (of_residual, of_gradient))
        return Conditioning(next(sensitivities), next(sensitivities), lengths, rank is not None and rank < len(lengths))


@saveable("Diagonalising")
@dataclass(eq=False)
class Diagonalising:
    """A pencil that is still being made, in steps that can be saved; see `Pacer`."""

    anchor: float
    stack: Square | None
    """The triangle of [R; √μ·L], until it has been inverted."""
    pacer: Pacer
    factoring: Factoring | None = None
    inverse: Array | None = None
    """The pseudoinverse of that triangle."""
    top: Array | None = None
    """R times the inverse."""

    @classmethod
    def of(cls, anchor: float, data: Array, penalty: Array | None) -> Diagonalising:
        """Begin on R and an upper triangular L. None stands for the identity."""
        stack = Square.zeros(len(data), 0, data.dtype)
        if penalty is None:
            np.fill_diagonal(stack.upper, math.sqrt(anchor))
        else:
            np.multiply(penalty, math.sqrt(anchor), out=stack.upper)
        return cls(anchor, stack, Pacer.of(data.dtype))

    def steps(self, data: Array, side: Array, rank: int, tile_rows: int) -> Steps[Pencil]:
        """Finish the pencil, given R with its reduced b and its rank. The last step is one call to LAPACK."""
        from scipy.linalg import svd

        inverse, top, deficient = yield from self._invert(data, side, tile_rows)
        if len(data) ** 3 > STEP_FLOPS / SVD_FLOPS:  # A stop or a checkpoint that is due should not wait for it.
            yield from self.pacer.once("pause", STEP_FLOPS, lambda: None)
        self.stack = self.factoring = None
        found = None
        with suppress(np.linalg.LinAlgError):
            found = svd(top, overwrite_a=True, check_finite=False)
        if found is None:  # gesdd now and then fails to converge where the slower gesvd does not.
            found = svd(np.matmul(data, inverse, out=top), overwrite_a=True, check_finite=False, lapack_driver="gesvd")
        left, cosines, right = found
        cosines[rank:] = 0
        basis = np.matmul(inverse, np.conjugate(right, out=right).T, out=top)
        return Pencil(self.anchor, basis, np.minimum(cosines, 1), (side.conj().T @ left).conj().T, deficient)

    def _invert(self, data: Array, side: Array, tile_rows: int) -> Steps[tuple[Array, Array, bool]]:
        """Returns `inverse`, `top`, and whether the stack is rank-deficient."""
        size, stack, reduction = len(data), self.stack, Householder(len(data), 0, data.dtype, tile_rows)
        assert stack is not None
        yield from self.pacer.in_blocks(
            "stack", size, 4 * size**2, lambda rows: reduction.absorb(stack, data[rows], side[rows, :0]), least=32
        )
        self.factoring = self.factoring or Factoring.of_triangle(stack.upper)
        factor = yield from self.factoring.triangle(stack.side, math.inf)
        if self.inverse is None or self.top is None:
            self.inverse, self.top = np.empty_like(stack.upper), np.empty_like(stack.upper)
        inverse, top = self.inverse, self.top

        def invert(block: slice) -> None:
            for columns in pieces(block, -(-size // _LEAST_BLOCKS)):
                units = np.eye(size, columns.stop - columns.start, -columns.start, data.dtype)
                inverse[:, columns] = factor.solve(units)
                top[:, columns] = data @ inverse[:, columns]

        yield from self.pacer.in_blocks("invert", size, 3 * size**2, invert, least=32)
        return inverse, top, factor.size < size
