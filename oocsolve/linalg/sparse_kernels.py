"""Compiled passes over a CSR group. Indices come unsigned, and were checked when the group was read.

With many columns, these loops wait on cache misses rather than on arithmetic. So the two numbers that a column needs
lie side by side, and are prefetched a little ahead of their use.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from oocsolve.core.compiled import scalar_kernel as kernel
from oocsolve.core.types import Array

Csr = tuple[Array, Array, Array]

# Prefetching runs this many entries ahead, which is about as many cache misses as a core can have open.
_AHEAD = np.uint64(48)


def _prefetch_row(context: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte_pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(builder.gep(pairs, [builder.add(arguments[1], arguments[1])]), byte_pointer)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
        for_writing, keep_close, is_data = word(1), word(3), word(1)
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
        builder.call(prefetch, [address, for_writing, keep_close, is_data])

    return types.void(array, types.uint64), emit


_prefetch = intrinsic(_prefetch_row)
"""Start fetching a row of a C-ordered array of two columns."""


@kernel
def residual_and_gradient(rows: Csr, pairs: Array, residual: Array) -> None:
    """residual -= A·x, then gradient += Aᴴ·residual, where x and the gradient are the columns of `pairs`."""
    indptr, indices, data = rows
    last = np.uint64(indices.size - 1)
    for i in range(residual.size):
        start, stop = indptr[i], indptr[i + 1]
        value = residual[i]
        for p in range(start, stop):
            _prefetch(pairs, indices[min(np.uint64(p) + _AHEAD, last)])
            value -= data[p] * pairs[indices[p], 0]
        residual[i] = value
        for p in range(start, stop):
            pairs[indices[p], 1] += data[p].conjugate() * value


@kernel
def add_column_squares(rows: Csr, pairs: Array) -> None:
    """pairs[j, 1] += Σ|a_ij|² over i. pairs[:, 0] is zero before and after; repeated entries are summed in it."""
    indptr, indices, data = rows
    last = np.uint64(indices.size - 1)
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            _prefetch(pairs, indices[min(np.uint64(p) + _AHEAD, last)])
            pairs[indices[p], 0] += data[p]
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            pairs[j, 1] += pairs[j, 0].real ** 2 + pairs[j, 0].imag ** 2
            pairs[j, 0] = 0


@kernel
def measure_rows(rows: Csr, squares: Array) -> None:
    """squares[i] = Σ|a_ij|² over the stored entries of row i."""
    indptr, _, data = rows
    for i in range(squares.size):
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            total += data[p].real ** 2 + data[p].imag ** 2
        squares[i] = total


@kernel
def add_outer_products(rows: Csr, gram: Array, first: int) -> None:
    """Add the upper triangle of Aᵀ·conj(A) to `gram`, which holds some of its rows and columns, from `first` on."""
    indptr, indices, data = rows
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            j, value = np.int64(indices[p]) - first, data[p].conjugate()
            if j < 0:
                continue
            for q in range(indptr[i], indptr[i + 1]):
                row = np.int64(indices[q]) - first
                if row >= 0 and row <= j and row < len(gram):
                    gram[row, j] += data[q] * value


@kernel
def add_gram_product(rows: Csr, block: Array, total: Array) -> None:
    """total += Aᵀ·conj(A)·block, for arrays in C order."""
    indptr, indices, data = rows
    image = np.empty(block.shape[1], block.dtype)
    for i in range(indptr.size - 1):
        image[:] = 0
        for p in range(indptr[i], indptr[i + 1]):
            value, source = data[p].conjugate(), block[indices[p]]
            for j in range(image.size):
                image[j] += value * source[j]
        for p in range(indptr[i], indptr[i + 1]):
            value, target = data[p], total[indices[p]]
            for j in range(image.size):
                target[j] += value * image[j]
