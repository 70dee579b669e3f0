"""The compiled arithmetic on `RoundedRows`. Importing numba is slow.

Sixteen-bit rows are small beside the float64 vectors that they meet, so the time goes to loading those vectors. The
kernels therefore take four rows at once. A last block with fewer rows repeats one, with a step of zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.compiled import kernel
from oocsolve.core.types import Array

_Four = tuple[Array, Array, Array, Array]


@kernel
def _block(integers: Array, steps: Array, order: Array, scales: Array) -> _Four:
    """The first four rows of `order`. Their steps are put in `scales`."""
    last = len(order) - 1
    for place in range(4):
        scales[place] = steps[order[place]] if place <= last else 0.0
    return (
        integers[order[0]],
        integers[order[min(1, last)]],
        integers[order[min(2, last)]],
        integers[order[min(3, last)]],
    )


@kernel
def _dots(rows: _Four, v: Array) -> Any:
    a, b, c, d = rows
    va = vb = vc = vd = 0.0
    for j in range(len(v)):
        va, vb, vc, vd = va + a[j] * v[j], vb + b[j] * v[j], vc + c[j] * v[j], vd + d[j] * v[j]
    return va, vb, vc, vd


@kernel
def _dots_with_both(rows: _Four, v: Array, w: Array) -> Any:
    a, b, c, d = rows
    va = vb = vc = vd = wa = wb = wc = wd = 0.0
    for j in range(len(v)):
        va, vb, vc, vd = va + a[j] * v[j], vb + b[j] * v[j], vc + c[j] * v[j], vd + d[j] * v[j]
        wa, wb, wc, wd = wa + a[j] * w[j], wb + b[j] * w[j], wc + c[j] * w[j], wd + d[j] * w[j]
    return (va, vb, vc, vd), (wa, wb, wc, wd)


@kernel
def _couple(rows: _Four, out: Array) -> None:
    """out[p, q] = row p · row q, for q < p. Single precision is finer than the rounding, and twice as fast."""
    ba = ca = cb = da = db = dc = np.float32(0)
    for j in range(len(rows[0])):
        a, b, c, d = np.float32(rows[0][j]), np.float32(rows[1][j]), np.float32(rows[2][j]), np.float32(rows[3][j])
        ba, ca, cb, da, db, dc = ba + b * a, ca + c * a, cb + c * b, da + d * a, db + d * b, dc + d * c
    out[1, 0], out[2, 0], out[2, 1], out[3, 0], out[3, 1], out[3, 2] = ba, ca, cb, da, db, dc


@kernel
def _add(rows: _Four, factors: Array, v: Array) -> None:
    a, b, c, d = rows
    fa, fb, fc, fd = factors[0], factors[1], factors[2], factors[3]
    for j in range(len(v)):
        v[j] += fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j]


@kernel
def residual_and_gradient(integers: Array, steps: Array, x: Array, residual: Array, gradient: Array) -> None:
    """residual -= Ã·x, then gradient += Ãᵀ·residual. The last three arrays have a row for each right-hand side."""
    order, scales, factors = np.arange(len(integers)), np.empty(4), np.empty(4)
    for top in range(0, len(order), 4):
        rows = _block(integers, steps, order[top:], scales)
        for k in range(len(x)):
            products, factors[:] = _dots(rows, x[k]), 0
            for place in range(min(4, len(order) - top)):
                residual[k, top + place] -= scales[place] * products[place]
                factors[place] = scales[place] * residual[k, top + place]
            _add(rows, factors, gradient[k])


@kernel
def arrive_and_sweep(integers: Array, steps: Array, squares: Array, arrays: _Four, order: Array) -> None:
    """Subtract Ã·v from each target, and project onto the rows in this order, which has each row once.

    `arrays` is (v, target, delta, y), each with a row for each iterate. The steps are those of one row after another:
    the products of a block's rows with each other say how each step changes the residuals of the next.
    """
    v, target, delta, y = arrays
    scales, factors, coupling = np.empty(4), np.empty(4), np.empty((4, 4))
    for top in range(0, len(order), 4):
        rows = _block(integers, steps, order[top:], scales)
        _couple(rows, coupling)
        for k in range(len(v)):
            (arrived, moved), factors[:] = _dots_with_both(rows, v[k], delta[k]), 0
            for place, i in enumerate(order[top : top + 4]):
                target[k, i] -= scales[place] * arrived[place]
                if squares[i] > 0:
                    product = moved[place]
                    for earlier in range(place):
                        product += coupling[place, earlier] * factors[earlier]
                    y[k, i] = (target[k, i] - scales[place] * product) / squares[i]
                    factors[place] = scales[place] * y[k, i]
            _add(rows, factors, delta[k])
