"""Least squares through the Gram matrix of the short side, factored out of core.

The factor only preconditions conjugate gradients on the original A, so forming the Gram matrix costs no digits.
A small shift of its diagonal keeps the factorisation from breaking down:

- The first shift is relative to each diagonal entry, and is near rounding. If the factor then shows that no
  eigenvalue is as small as the shift, the solution is unique, and two or three iterations reach it.
- Otherwise A is rank-deficient, or nearly so. A tall A is then factored again with a larger multiple of I. That
  commutes with AᴴA, so the iteration keeps the minimum norm, and a probe beside b shows when it has finished.
"""
