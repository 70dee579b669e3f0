"""Hashes of rows. Saved fits hold what these functions return, so their results may never change."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from oocsolve.core.types import Array


class Digest:
    """A hash of all rows so far, independent of how they were grouped. Dense and sparse rows hash differently."""

    def __init__(self) -> None:
        self._hashes = [hashlib.sha256() for _ in range(4)]

    def update(self, rows: Any, rhs: Array) -> None:
        if isinstance(rows, np.ndarray):
            parts = [rhs, rows]
        else:
            rows.sum_duplicates()
            parts = [rhs, rows.data, rows.indices.astype(np.int64), np.diff(rows.indptr).astype(np.int64)]
        for digest, part in zip(self._hashes, parts, strict=False):
            digest.update(np.ascontiguousarray(part).reshape(-1).view("u1").data)

    def text(self) -> str:
        return hashlib.sha256(b"".join(digest.digest() for digest in self._hashes)).hexdigest()


class RowHasher:
    """Gives each row of [A b] a 64-bit hash that depends on its values alone.

    The hash is a scrambled sum, modulo 2⁶⁴, of the bits of each value times a key for its column. A zero adds
    nothing, so a row hashes alike whether it is dense or sparse, and whether its type is real or complex.
    """

    def __init__(self, n_cols: int, n_rhs: int) -> None:
        keys = _scrambled(np.arange(1, 2 * (n_cols + n_rhs) + 1, dtype=np.uint64)) | np.uint64(1)
        real_and_imaginary = keys.reshape(-1, 2).T.copy()
        self._matrix_keys, self._rhs_keys = real_and_imaginary[:, :n_cols], real_and_imaginary[:, n_cols:]

    def __call__(self, rows: Any, rhs: Array) -> Array:
        """The hash of each row. Sparse rows must have no repeated entries."""
        sums = _dense_sums(rhs, self._rhs_keys)
        sums += (_dense_sums if isinstance(rows, np.ndarray) else _sparse_sums)(rows, self._matrix_keys)
        return _scrambled(sums)


def _dense_sums(rows: Array, keys: Array) -> Array:
    sums: Array = _bits(rows.real) @ keys[0]
    return sums + _bits(rows.imag) @ keys[1] if rows.dtype.kind == "c" else sums


def _sparse_sums(rows: Any, keys: Array) -> Array:
    running = np.zeros(len(rows.data) + 1, np.uint64)
    running[1:] = _bits(rows.data.real) * keys[0][rows.indices]
    if rows.dtype.kind == "c":
        running[1:] += _bits(rows.data.imag) * keys[1][rows.indices]
    sums: Array = np.diff(np.cumsum(running, out=running)[rows.indptr])
    return sums


def _bits(values: Array) -> Array:
    """The bits of each float64, with the high half XORed into the low half.

    Multiplication carries bits only upward, so otherwise the sign and the exponent would affect few bits of a hash.
    """
    bits: Array = (values + 0.0).view(np.uint64)  # The sum makes a copy, and turns −0 into 0.
    bits ^= bits >> np.uint64(32)
    return bits


def _scrambled(values: Array) -> Array:
    """The mixing function of the SplitMix64 generator, in which each input bit affects every output bit."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    values ^= values >> np.uint64(31)
    return values
