"""Compiled passes over a CSR group. Indices come unsigned, and were checked when the group was read."""

from __future__ import annotations

from oocsolve.compiled import kernel
from oocsolve.storage.base import Array

Csr = tuple[Array, Array, Array]


@kernel
def residual_and_gradient(rows: Csr, x: Array, residual: Array, gradient: Array) -> None:
    """residual -= A·x, then gradient += Aᴴ·residual, with each row read from memory once."""
    indptr, indices, data = rows
    for i in range(residual.size):
        start, stop = indptr[i], indptr[i + 1]
        value = residual[i]
        for p in range(start, stop):
            value -= data[p] * x[indices[p]]
        residual[i] = value
        for p in range(start, stop):
            gradient[indices[p]] += data[p].conjugate() * value


@kernel
def add_column_squares(rows: Csr, squares: Array, row: Array) -> None:
    """squares += Σ|a_ij|² over i. `row` is zero before and after; repeated entries are summed in it."""
    indptr, indices, data = rows
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            row[indices[p]] += data[p]
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            squares[j] += row[j].real ** 2 + row[j].imag ** 2
            row[j] = 0


@kernel
def add_outer_products(rows: Csr, gram: Array) -> None:
    """The upper triangle of gram += Aᵀ·conj(A)."""
    indptr, indices, data = rows
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            j, value = indices[p], data[p].conjugate()
            for q in range(indptr[i], indptr[i + 1]):
                if indices[q] <= j:
                    gram[indices[q], j] += data[q] * value
