"""SciPy's BLAS and LAPACK, called in place on parts of Fortran-ordered arrays.

scipy.linalg's wrappers copy any operand that is a part of a larger array, which the budget has no room for,
and most hold the GIL, which would stop workers from running side by side. These call the same routines
through the pointers that SciPy exports for Cython.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError

LARGEST_SYMMETRIC = 4096
"""Symmetric products are made in blocks of this order: OpenBLAS's threaded syrk crashed on one of 20,000."""
BLOCK = 32
"""The columns in a block of Householder reflections. Work arrays are about this many columns wide."""


def multiply_subtract(a: Array, b: Array, c: Array, *, op: str = "N") -> None:
    """c -= op(a)·b, where op is "N", "T" or "C"."""
    one = c.dtype.type(1)
    if c.size and b.size:
        _call("gemm", op, "N", *c.shape, len(b), -one, *_at(a), *_at(b), one, *_at(c))


def solve_triangular(a: Array, b: Array, *, unit_lower: bool = False, op: str = "N") -> None:
    """b = op(a)⁻¹·b, where op is "N", "T" or "C", and a is upper triangular unless `unit_lower`."""
    part, diagonal = ("L", "U") if unit_lower else ("U", "N")
    if b.size:
        _call("trsm", "L", part, op, diagonal, *b.shape, b.dtype.type(1), *_at(a), *_at(b))


def apply_triangle(a: Array, v: Array, *, op: str = "N", inverse: bool = False) -> None:
    """v = op(a)·v or op(a)⁻¹·v, for an upper triangular a and one contiguous vector v."""
    if v.size:
        _call("trsv" if inverse else "trmv", "U", op, "N", len(v), *_at(a), _at(v[:, np.newaxis])[0], 1)


def add_outer_products(a: Array, c: Array) -> None:
    """The upper triangle of c += a·aᴴ."""
    _rank_update(a, c, 1.0, adjoint=False)


def add_to_panel(a: Array, panel: Array) -> None:
    """panel += the leading rows of a·aᴴ, from the diagonal on."""
    height, one = len(panel), panel.dtype.type(1)
    _rank_update(a[:height], panel[:, :height], 1.0, adjoint=False)
    if (rest := panel[:, height:]).size:
        _call("gemm", "N", "C", *rest.shape, a.shape[1], one, *_at(a[:height]), *_at(a[height:]), one, *_at(rest))


def subtract_from_panel(a: Array, panel: Array) -> None:
    """panel -= the leading rows of aᴴ·a, from the diagonal on."""
    height = len(panel)
    _rank_update(a[:, :height], panel[:, :height], -1.0, adjoint=True)
    multiply_subtract(a[:, :height], a[:, height:], panel[:, height:], op="C")


def cholesky(a: Array) -> bool:
    """Replace the upper triangle by R with RᴴR = a. False if a is not positive definite."""
    for start in range(0, len(a), LARGEST_SYMMETRIC):
        here, rest = slice(start, start + LARGEST_SYMMETRIC), slice(start + LARGEST_SYMMETRIC, None)
        failed = _call("potrf", "U", len(a[here]), *_at(a[here, here]), status=True)
        # The reference potrf reports a pivot that is NaN, but that of OpenBLAS does not.
        if failed or not np.isfinite(a[here, here].diagonal()).all():
            return False
        solve_triangular(a[here, here], a[here, rest], op="C")
        _rank_update(a[here, rest], a[rest, rest], -1.0, adjoint=True)
    return True


def _rank_update(a: Array, c: Array, sign: float, *, adjoint: bool) -> None:
    """The upper triangle of c += sign·a·aᴴ, or of sign·aᴴ·a, a block of columns at a time."""
    name, scalar = "herk" if c.dtype.kind == "c" else "syrk", c.dtype.type
    ops, depth = (("C", "N"), len(a)) if adjoint else (("N", "C"), a.shape[1])
    for start in range(0, len(c), LARGEST_SYMMETRIC):
        here = slice(start, start + LARGEST_SYMMETRIC)
        before, part = (a[:, :start], a[:, here]) if adjoint else (a[:start], a[here])
        width = len(c[here])
        _call(name, "U", ops[0], width, depth, np.float64(sign), *_at(part), np.float64(1), *_at(c[here, here]))
        if start:
            _call(
                "gemm",
                *ops,
                start,
                width,
                depth,
                scalar(sign),
                *_at(before),
                *_at(part),
                scalar(1),
                *_at(c[:start, here]),
            )


def factor_lu(a: Array) -> Array | None:
    """LU with partial pivoting, in place. Returns the swaps, or None at a pivot that is zero, subnormal or NaN.

    OpenBLAS skips the elimination at a subnormal pivot, and reports success.
    """
    swaps = np.empty(min(a.shape), _integer())
    failed = _call("getrf", *a.shape, *_at(a), swaps, status=True)
    return None if failed or not (abs(a.diagonal()) >= np.finfo(float).tiny).all() else swaps


def swap_rows(a: Array, swaps: Array, *, undo: bool = False) -> None:
    """Make the swaps of `factor_lu`."""
    if a.size:
        _call("laswp", a.shape[1], *_at(a), 1, len(swaps), swaps.astype(_integer()), -1 if undo else 1)


def absorb_rows(r: Array, z: Array, rows: Array, rhs: Array) -> None:
    """Update the triangle r and z = Qᴴb with more rows, which are overwritten.

    `rhs` is left holding the part of the residual that those rows add.
    """
    n_rows, n_cols = rows.shape
    block = min(BLOCK, n_cols)
    t, work = np.empty((block, n_cols), r.dtype, "F"), np.empty(block * max(n_cols, z.shape[1]), r.dtype)
    _call("tpqrt", n_rows, n_cols, 0, block, *_at(r), *_at(rows), *_at(t), work, status=True)
    if z.size:
        operands = (*_at(rows), *_at(t), *_at(z), *_at(rhs), work)
        _call("tpmqrt", "L", _adjoint(r), n_rows, z.shape[1], n_cols, 0, block, *operands, status=True)


def pivoted_qr(a: Array, z: Array) -> Array:
    """Replace a square a's upper triangle by R with a[:, order] = QR, and z by Qᴴz. Returns the order."""
    size = len(a)
    order, tau = np.zeros(size, _integer()), np.empty(size, a.dtype)
    work = np.empty((max(size, z.shape[1]) + 1) * (BLOCK + 2), a.dtype)
    norms = [np.empty(2 * size)] if a.dtype.kind == "c" else []
    _call("geqp3", size, size, *_at(a), order, tau, work, len(work), *norms, status=True)
    reflect(a, tau, z, adjoint=True, work=work)
    return order.astype(np.int64) - 1


def pivoted_qr_columns(a: Array, z: Array, order: Array, norms: Array, columns: slice) -> None:
    """Do the part of `pivoted_qr` that makes these columns of R, after the earlier ones, and update `order`.

    Both rows of `norms` begin as the norms of a's columns, and are kept from one call to the next.
    """
    size, start = len(a), int(columns.start)
    places, done = order.astype(_integer()), np.zeros((), _integer())
    tau, work = np.empty((2, BLOCK), a.dtype)
    updates = np.empty((size, BLOCK), a.dtype, "F")
    while start < columns.stop:  # LAPACK ends a block early when it has to compute a norm afresh.
        sizes = size, size - start, start, min(BLOCK, columns.stop - start)
        operands = places[start:], tau, norms[0, start:], norms[1, start:], work, *_at(updates)
        _call("laqps", *sizes, done, *_at(a[:, start:]), *operands)
        reflect(a[start:, start : start + done], tau, z[start:], adjoint=True)
        start += int(done)
    order[:] = places


def factor_qr(a: Array, tau: Array) -> None:
    """Replace a by its R, with the reflections that make up Q below the diagonal and in `tau`."""
    work = _workspace(a)
    _call("geqrf", *a.shape, *_at(a), tau, work, len(work), status=True)


def reflect(reflections: Array, tau: Array, c: Array, *, adjoint: bool, work: Array | None = None) -> None:
    """c = Q·c or Qᴴ·c, for a Q in the form that `factor_qr` leaves."""
    if c.size:
        name, work = "unmqr" if c.dtype.kind == "c" else "ormqr", _workspace(c) if work is None else work
        operands = *_at(reflections), tau, *_at(c), work, len(work)
        _call(name, "L", _adjoint(c) if adjoint else "N", *c.shape, reflections.shape[1], *operands, status=True)


def form_q(a: Array, tau: Array) -> None:
    """Replace the reflections that `factor_qr` has left by the leading columns of Q."""
    name, work = "ungqr" if a.dtype.kind == "c" else "orgqr", _workspace(a)
    _call(name, *a.shape, a.shape[1], *_at(a), tau, work, len(work), status=True)


def _workspace(a: Array) -> Array:
    """Room for reflecting the columns of a in blocks. LAPACK keeps a triangle of 65×64 numbers in it too."""
    return np.empty(a.shape[1] * BLOCK + 65 * 64, a.dtype)


def _adjoint(a: Array) -> str:
    return "C" if a.dtype.kind == "c" else "T"


def _at(a: Array) -> tuple[Array, int]:
    """An operand and its leading dimension."""
    rows, columns = a.shape
    if a.size and rows > 1 and a.strides[0] != a.itemsize:
        raise ValueError("LAPACK needs contiguous columns")
    if a.size and columns > 1 and a.strides[1] < rows * a.itemsize:
        raise ValueError("LAPACK needs each column to lie after the one before")
    return a, max(1, rows, a.strides[1] // a.itemsize if columns > 1 else 0)


def _call(name: str, *arguments: Any, status: bool = False) -> int:
    """Call the real or the complex routine, to match the arrays. With `status`, return LAPACK's `info`.

    A negative `info` means a bad argument, and raises ValueError. So do matrices of any other or of mixed types, whose
    bytes LAPACK would misread.
    """
    integer = _integer()
    types = {a.dtype for a in arguments if isinstance(a, np.ndarray) and a.ndim == 2 and a.size}
    is_complex = any(isinstance(a, np.ndarray) and a.dtype.kind == "c" for a in arguments)
    if types - {np.dtype(complex if is_complex else float)}:
        raise ValueError(f"LAPACK's {name} needs matrices that are all float64 or all complex128")
    if any(isinstance(a, int) and a > np.iinfo(integer).max for a in arguments):
        raise InputError("A dimension is beyond LAPACK's 32-bit integers. Use method='lsqr'.")
    cells = [
        np.array(a, "S1" if isinstance(a, str) else integer) if isinstance(a, str | int) else np.asarray(a)
        for a in arguments
    ]
    info = np.zeros((), integer)
    pointers = [ctypes.c_void_p(cell.ctypes.data) for cell in (cells + [info] * status)]
    _routine(("z" if is_complex else "d") + name)[0](*pointers)
    if info < 0:
        raise ValueError(f"LAPACK's {name} refused its argument {-info}")
    return int(info)


@cache
def _routine(name: str) -> tuple[Any, bytes]:
    """The routine of this name as a ctypes function, with its C signature."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    # Prototypes of our own: setting types on ctypes.pythonapi would change them for the whole process.
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(capsule)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))(address), signature


@cache
def _integer() -> np.dtype[Any]:
    """The width of LAPACK's integers, read from a routine's exported signature."""
    first = _routine("dgetrf")[1].partition(b",")[0]
    return np.dtype(np.int64 if b"64" in first or b"long" in first else np.int32)
