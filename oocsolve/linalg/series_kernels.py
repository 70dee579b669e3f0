"""The two passes over a slab of series in which NaN marks a gap. Each reads a value once, and makes no copy.

A slab is the columns of a C-ordered b from `start` on, as many as the outputs have. The innermost loops run across the
series, so that they vectorise.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.compiled import kernel
from oocsolve.core.types import Array

# The sums of this many series stay in the fastest cache.
_BLOCK = 512


@kernel
def project(b: Array, start: int, basis: Array, labels: Array, marks: Array, sizes: Array, side: Array) -> None:
    """Add up, over the rows in which each series has a value: both columns of `labels`, |b| and |b|², and Qᴴb."""
    values = np.empty(_BLOCK, side.dtype)
    for left in range(0, side.shape[1], _BLOCK):
        right = min(left + _BLOCK, side.shape[1])
        counts, keys = marks[0, left:right], marks[1, left:right]
        magnitudes, squares = sizes[0, left:right], sizes[1, left:right]
        for i in range(len(b)):
            row, count, key = b[i, start + left : start + right], labels[i, 0], labels[i, 1]
            for j in range(len(row)):
                is_present = row[j] == row[j]
                values[j] = row[j] if is_present else 0.0
                counts[j] += count if is_present else 0
                keys[j] += key if is_present else 0
            for j in range(len(row)):
                magnitudes[j] += abs(values[j].real) + abs(values[j].imag)
                squares[j] += (values[j] * np.conj(values[j])).real
            for k in range(len(side)):
                entry, sums = np.conj(basis[i, k]), side[k, left:right]
                for j in range(len(row)):
                    sums[j] += entry * values[j]


@kernel
def measure(b: Array, start: int, rows: Array, x: Array, squares: Array, gradient: Array) -> None:
    """Add ‖r‖² to `squares` and Aᴴr to `gradient`, where r is b − Ax with zeros in the gaps."""
    residual = np.empty(_BLOCK, x.dtype)
    for left in range(0, x.shape[1], _BLOCK):
        right = min(left + _BLOCK, x.shape[1])
        total = squares[left:right]
        for i in range(len(b)):
            row = b[i, start + left : start + right]
            for j in range(len(row)):
                residual[j] = row[j]
            for k in range(len(x)):
                entry, unknowns = rows[i, k], x[k, left:right]
                for j in range(len(row)):
                    residual[j] -= entry * unknowns[j]
            for j in range(len(row)):
                residual[j] = residual[j] if row[j] == row[j] else 0.0
                total[j] += (residual[j] * np.conj(residual[j])).real
            for k in range(len(x)):
                entry, sums = np.conj(rows[i, k]), gradient[k, left:right]
                for j in range(len(row)):
                    sums[j] += entry * residual[j]
