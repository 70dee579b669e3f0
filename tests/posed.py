"""The dense answer, by SciPy, to a problem with any of the options that pose it."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import lsq_linear


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def differences(columns, order=1):
    return scipy.sparse.csr_array(np.diff(np.eye(columns), order, axis=0))


def posed_answer(A, b, *, weights=None, shift=0, ridge=0, penalty=None, bounds=None, skip_nan=False):
    if b.ndim > 1:
        options = {"weights": weights, "shift": shift, "ridge": ridge, "penalty": penalty, "bounds": bounds}
        columns = [posed_answer(A, column, **options, skip_nan=skip_nan) for column in b.reshape(len(b), -1).T]
        return np.transpose(columns).reshape(-1, *b.shape[1:])
    A = dense(A) + shift * np.eye(*A.shape)
    roots, kept = np.sqrt(np.ones(len(b)) if weights is None else weights), ~(np.isnan(b) & skip_nan)
    L = np.eye(A.shape[1]) if penalty is None else dense(penalty)
    L = np.sqrt(ridge) * (np.diag(L) if L.ndim == 1 else L)
    M, c = np.r_[(A * roots[:, None])[kept], L], np.r_[(b * roots)[kept], np.zeros(len(L))]
    if bounds is None:
        return scipy.linalg.lstsq(M, c, cond=1e-13)[0]
    limits = [default if side is None else side for side, default in zip(bounds, (-np.inf, np.inf), strict=True)]
    return lsq_linear(M, c, limits, method="bvls", tol=1e-14, max_iter=100 * A.shape[1]).x
