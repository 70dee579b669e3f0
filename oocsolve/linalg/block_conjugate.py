"""Block conjugate gradients for G·V = C, with the residuals kept as an orthonormal basis times a small matrix.

That is Dubrulle's form (2001). The residuals of a block become dependent as it converges, which breaks the plain
recurrences; here a Householder factorisation replaces a lost direction with a new one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg import lapack


@saveable("BlockConjugate")
@dataclass(eq=False)
class BlockConjugate:
    """The recurrences, without V itself. Both blocks are in Fortran order."""

    basis: Array
    weights: Array
    """The residuals are basis @ weights, so the norms of these columns are theirs."""
    directions: Array
    """The block by which G is multiplied next."""

    @classmethod
    def of_residuals(cls, residuals: Array) -> BlockConjugate:
        """Start from these residuals, which are overwritten."""
        basis, weights = _orthonormalised(residuals)
        return cls(basis, weights, basis.copy("F"))

    def curvature(self, product: Array) -> Array:
        """directionsᴴ·G·directions, given G·directions."""
        return _inner_products(self.directions, product)

    def step(self, product: Array, root: Array) -> tuple[Array, Array]:
        """Make a step, given G·directions, which is overwritten, and the Cholesky factor of the `curvature`.

        Returns a block D with DᴴGD = I, and the coefficients c of the step D·c that V takes.
        """
        inverse = np.eye(len(root), dtype=root.dtype, order="F")
        lapack.solve_triangular(root, inverse)
        coefficients = inverse.conj().T @ self.weights
        lapack.multiply_subtract(product, np.asfortranarray(inverse @ inverse.conj().T), self.basis)
        self.basis, triangle = _orthonormalised(self.basis)
        self.weights = triangle @ self.weights
        steps = np.matmul(self.directions, inverse, out=product)
        self.directions, earlier = self.basis.copy("F"), self.directions
        lapack.multiply_subtract(earlier, np.asfortranarray(-triangle.conj().T), self.directions)
        return steps, coefficients


def squared_spectral_norm(block: Array) -> float:
    """‖block‖₂², for a tall block in Fortran order. It is infinite if an entry is not finite."""
    gram = _inner_products(block, block)
    return float(np.linalg.eigvalsh(gram)[-1]) if np.isfinite(gram).all() else np.inf


def _inner_products(a: Array, b: Array) -> Array:
    """aᴴ·b, with no conjugated copy of a."""
    negated = np.zeros((a.shape[1], b.shape[1]), a.dtype, "F")
    lapack.multiply_subtract(a, b, negated, op="C")
    return -negated


def _orthonormalised(block: Array) -> tuple[Array, Array]:
    """The QR factorisation of a block in Fortran order, in the block's own memory."""
    from scipy.linalg import qr

    basis, triangle = qr(block, mode="economic", overwrite_a=True, check_finite=False)
    return np.asfortranarray(basis), triangle  # SciPy does not promise the order.
