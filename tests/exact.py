"""The solution of a real problem exactly as it is stored, computed with 120 decimal digits."""

from decimal import Decimal, localcontext

import numpy as np

DIGITS = 120
decimals = np.frompyfunc(Decimal, 1, 1)


def exact_answer(A, b, *, weights=None, shift=0.0, ridge=0.0, penalty=None, bounds=None, near=None):
    """x as float64. It must be unique, or of minimum norm for a wide A. `near` only speeds up the search in bounds."""
    with localcontext(prec=DIGITS):
        M, c = decimals(A), decimals(b)
        if shift:
            M = M + decimals(shift * np.eye(len(A)))
        if len(A) < A.shape[1] and not ridge and bounds is None:
            return (M.T @ _solved(M @ M.T, c)).astype(float)
        weighted = M.T if weights is None else M.T * decimals(weights)
        hessian, side = weighted @ M, weighted @ c
        if ridge:
            L = None if penalty is None else decimals(penalty)
            hessian = hessian + Decimal(ridge) * (decimals(np.eye(A.shape[1])) if L is None else L.T @ L)
        if bounds is None:
            return _solved(hessian, side).astype(float)
        lower, upper = (np.broadcast_to(np.asarray(limit, float), A.shape[1]) for limit in bounds)
        start = np.clip(np.zeros(A.shape[1]) if near is None else near, lower, upper)
        return _within(hessian, side, decimals(lower), decimals(upper), decimals(start)).astype(float)


def _solved(matrix, side):
    """Gaussian elimination, which needs no pivoting as the matrix is positive definite."""
    rows = np.c_[matrix, side]
    for k in range(len(rows)):
        rows[k, k:] /= rows[k, k]
        rows[k + 1 :, k:] -= np.outer(rows[k + 1 :, k], rows[k, k:])
    x = rows[:, -1]
    for k in reversed(range(len(rows))):
        x[:k] -= rows[:k, k] * x[k]
    return x


def _within(hessian, side, lower, upper, x):
    """The primal active-set method, which ends only where the conditions of Karush, Kuhn and Tucker hold."""
    free = (lower < x) & (x < upper)
    while True:
        step = np.zeros_like(x)
        step[free] = _solved(hessian[free][:, free], (side - hessian @ x)[free])
        limits = np.where(step > 0, upper, lower)
        share, first = min([((limits[j] - x[j]) / step[j], j) for j in np.flatnonzero(step)], default=(1, None))
        if share < 1:
            x = x + share * step
            x[first], free[first] = limits[first], False
            continue
        x = x + step
        pull = side - hessian @ x
        pull = np.where(~free & np.where(pull > 0, x < upper, x > lower), abs(pull), 0)
        if not pull.any():
            return x
        free[np.argmax(pull)] = True
