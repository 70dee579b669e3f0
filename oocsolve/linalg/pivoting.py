"""Cholesky's method with diagonal pivoting, a few rows at a time, which LAPACK's pstrf cannot do."""

from __future__ import annotations

import math

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg import lapack
from oocsolve.linalg.pacing import pieces

PANEL = 64
"""The rows that are factored one by one before a matrix product updates the rest."""


def mirror(a: Array, rows: slice) -> None:
    """Copy these rows of the strict upper triangle to their places in the transpose."""
    for here in pieces(rows, lapack.BLOCK):
        corner = a[here, here]
        np.copyto(corner, corner.T.copy(), where=np.tri(len(corner), k=-1, dtype=bool))
        a[here.stop :, here] = a[here, here.stop :].T


def pivoted_cholesky(a: Array, order: Array, rows: slice, least_pivot: float) -> int:
    """Replace these rows of a's upper triangle by those of R, where RᴴR = a[order][:, order].

    The earlier rows must have been factored. Stops at the first pivot that is not above `least_pivot`, and leaves that
    pivot on the diagonal. Returns the number of rows of R that are then known.
    """
    for panel in pieces(rows, PANEL):
        pivots = a.diagonal().real.copy()
        for j in range(panel.start, panel.stop):
            best = j + int(pivots[j:].argmax())
            if not pivots[best] > least_pivot:
                a[j, j] = pivots[best]
                return j
            if best != j:
                _exchange(a, j, best)
                order[j], order[best] = order[best], order[j]
                pivots[j], pivots[best] = pivots[best], pivots[j]
            a[j, j] = root = math.sqrt(pivots[j])
            above = a[panel.start : j]
            a[j, j + 1 :] = row = (a[j, j + 1 :] - above[:, j].conj() @ above[:, j + 1 :]) / root
            pivots[j + 1 :] -= (row * row.conj()).real
        if panel.stop < len(a):
            lapack.subtract_from_panel(a[panel, panel.stop :], a[panel.stop :, panel.stop :])
    return int(rows.stop)


def _exchange(a: Array, i: int, j: int) -> None:
    """Exchange the variables i < j of a Hermitian matrix that is held as its upper triangle."""
    a[i, i], a[j, j], a[i, j] = a[j, j], a[i, i], a[i, j].conjugate()
    a[:i, i], a[:i, j] = a[:i, j].copy(), a[:i, i].copy()
    a[i, i + 1 : j], a[i + 1 : j, j] = np.conjugate(a[i + 1 : j, j]), np.conjugate(a[i, i + 1 : j])
    a[i, j + 1 :], a[j, j + 1 :] = a[j, j + 1 :].copy(), a[i, j + 1 :].copy()
