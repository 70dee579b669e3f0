"""The compiled kernels of row and column action: one projection, and the two loops that choose its rows.

M is a C-ordered array, or the (indptr, indices, data) of a CSR matrix with unsigned indices, which spare
numba a test for a negative index at every entry. `sweep` and `products` also take `RoundedRows`, as
(integers, steps). All kernels solve [M √λI] (δ, √λy) = target from δ = Mᴴy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from oocsolve.core.compiled import OPTIONS, kernel
from oocsolve.core.types import Array
from oocsolve.selection.pickers import Picker

# Rows whose squared cosine is below this count as orthogonal. The value is well above the rounding error.
_ORTHOGONAL_SQUARED = 1e-26
# A row with a smaller squared norm counts as zero, since a subnormal number has no accurate reciprocal.
LEAST_SQUARE = float(np.finfo(float).tiny)


def _dense_dot(M: Any, i: int, v: Array) -> Any:
    row, total = M[i], v[0] * 0
    for j in range(row.size):
        total += row[j] * v[j]
    return total


def _sparse_dot(M: Any, i: int, v: Array) -> Any:
    indptr, indices, data = M
    total = v[0] * 0
    for p in range(indptr[i], indptr[i + 1]):
        total += data[p] * v[indices[p]]
    return total


def _rounded_dot(M: Any, i: int, v: Array) -> Any:
    return M[1][i] * _dot(M[0], i, v)


def _dense_dots(M: Any, i: int, v: Array, w: Array) -> Any:
    row, with_v, with_w = M[i], v[0] * 0, w[0] * 0
    for j in range(row.size):
        with_v += row[j] * v[j]
        with_w += row[j] * w[j]
    return with_v, with_w


def _sparse_dots(M: Any, i: int, v: Array, w: Array) -> Any:
    return _dot(M, i, v), _dot(M, i, w)


def _dense_add(M: Any, i: int, factor: Any, v: Array) -> None:
    row = M[i]
    for j in range(row.size):
        v[j] += factor * row[j].conjugate()


def _sparse_add(M: Any, i: int, factor: Any, v: Array) -> None:
    indptr, indices, data = M
    for p in range(indptr[i], indptr[i + 1]):
        v[indices[p]] += factor * data[p].conjugate()


def _rounded_add(M: Any, i: int, factor: Any, v: Array) -> None:
    _add(M[0], i, factor * M[1][i], v)


def _dense_square(M: Any, i: int) -> Any:
    row, total = M[i], 0.0
    for j in range(row.size):
        total += _abs2(row[j])
    return total


def _sparse_square(M: Any, i: int) -> Any:
    indptr, _, data = M
    total = 0.0
    for p in range(indptr[i], indptr[i + 1]):
        total += _abs2(data[p])
    return total


def _dense_couple(M: Any, links: Any, i: int, out: Array) -> None:
    if links.size:  # The Gram matrix.
        for j in range(out.size):
            out[j] = links[i, j].conjugate()
    else:
        row = np.conj(M[i])
        for j in range(out.size):
            out[j] = _dot(M, j, row)


def _sparse_couple(M: Any, links: Any, i: int, out: Array) -> None:
    indptr, indices, data = M
    out[:] = 0
    for p in range(indptr[i], indptr[i + 1]):  # `links` is Mᴴ, so this adds columns of M.
        _add(links, indices[p], data[p].conjugate(), out)


def _by_form(dense: Any, sparse: Any, rounded: Any = None) -> Any:
    """Return a function for kernels that compiles to one of these, by the type of its first argument."""

    def generic(*arguments: Any) -> Any:
        raise TypeError("this function exists only inside kernels")

    def choose(*arguments: Any) -> Any:
        return dense if isinstance(arguments[0], types.Array) else sparse if len(arguments[0]) == 3 else rounded

    overload(generic, jit_options=OPTIONS, strict=False)(choose)
    return generic


_dot = _by_form(_dense_dot, _sparse_dot, _rounded_dot)
_dots = _by_form(_dense_dots, _sparse_dots)
_add = _by_form(_dense_add, _sparse_add, _rounded_add)
_square = _by_form(_dense_square, _sparse_square)
_couple = _by_form(_dense_couple, _sparse_couple)
"""out = M·(row i)ᴴ: how a step on row i changes every residual."""


@kernel
def _abs2(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@kernel
def _project(M: Any, squares: Array, ridge: float, target: Array, delta: Array, y: Array, i: int) -> Any:
    """Make equation i hold. This is the only update that any rule, row action or column action makes."""
    return _step(M, squares[i], target[i] - _dot(M, i, delta) - ridge * y[i], delta, y, i)


@kernel
def _step(M: Any, square: float, residual: Any, delta: Array, y: Array, i: int) -> Any:
    step = residual / square
    _add(M, i, step, delta)
    y[i] += step
    return step


@kernel
def _usable_square(M: Any, i: int) -> Any:
    square = _square(M, i)
    return square if square >= LEAST_SQUARE else 0.0


@kernel
def products(M: Any, rows: Array, v: Array) -> Array:
    """M·v on these rows."""
    product = np.empty(rows.size, v.dtype)
    for place in range(rows.size):
        product[place] = _dot(M, rows[place], v)
    return product


@kernel
def arrive(M: Any, v: Array, product: Array, squares: Array) -> None:
    """M·v and the squared row norms, reading each row from memory once."""
    for i in range(product.size):
        product[i] = _dot(M, i, v)
        squares[i] = _usable_square(M, i)


@kernel
def arrive_and_sweep(
    M: Any, squares: Array, ridge: float, arrays: tuple[Array, Array, Array, Array], order: Array, last_by_length: bool
) -> None:
    """`arrive` and a first `sweep` for several iterates, while each row is in the cache. See `Block.arrive_and_sweep`.

    `arrays` is (v, target, delta, y), each with a row for each iterate.
    """
    v, target, delta, y = arrays
    for i in order:
        squares[i] = _usable_square(M, i) + ridge
        if last_by_length:
            target[-1, i] *= np.sqrt(squares[i])
        for k in range(len(v)):
            arrived, moved = _dots(M, i, v[k], delta[k])
            target[k, i] -= arrived
            if squares[i] > 0:
                _step(M, squares[i], target[k, i] - moved, delta[k], y[k], i)


@kernel
def sweep(M: Any, squares: Array, ridge: float, target: Array, delta: Array, y: Array, order: Array) -> None:
    """Project onto the given rows in turn."""
    for i in order:
        if squares[i] > 0:
            _project(M, squares, ridge, target, delta, y, i)


@kernel
def sweep_adaptively(
    M: Any,
    squares: Array,
    ridge: float,
    target: Array,
    delta: Array,
    y: Array,
    picker: int,
    size: int,
    draws: Array,
    pool: Array,
    links: Any,
    residual: Array,
    goal: float,
) -> tuple[int, int]:
    """Take a step for each row of `draws`, stopping early at ‖residual‖² ≤ goal. Returns steps, last row.

    `pool` holds the nonzero rows; for the orthogonality graph, it marks the rows that may be chosen.
    """
    coupling = np.empty_like(residual)
    i = -1
    for taken in range(len(draws)):
        if picker == Picker.SAMPLED.value:
            i = _best_of_sample(M, ridge, target, delta, y, pool, draws[taken])
            _project(M, squares, ridge, target, delta, y, i)
            continue
        if picker == Picker.GRAPH.value:
            i = _any_marked(pool, squares, draws[taken, 0])
        elif picker == Picker.THRESHOLD.value:
            i = _above_threshold(residual, squares, pool, draws[taken, 0])
        elif picker == Picker.TOP.value:
            i = _among_largest(residual, pool, size, draws[taken, 0])
        else:
            i = _largest(residual, squares, pool, picker == Picker.DISTANCE.value)
        step = _project(M, squares, ridge, target, delta, y, i)
        _couple(M, links, i, coupling)
        coupling[i] += ridge
        left = 0.0
        for j in range(residual.size):
            residual[j] -= step * coupling[j]
            left += _abs2(residual[j])
        if picker == Picker.GRAPH.value:
            for j in range(pool.size):
                if _abs2(coupling[j]) > _ORTHOGONAL_SQUARED * squares[i] * squares[j]:
                    pool[j] = 1
            pool[i] = 0
        if left <= goal:
            return taken + 1, i
    return len(draws), i


@kernel
def _largest(residual: Array, squares: Array, pool: Array, by_distance: bool) -> int:
    """Return the row of the pool with the largest residual, or with the furthest hyperplane if `by_distance`."""
    best, largest = pool[0], -1.0
    for i in pool:
        value = _abs2(residual[i]) / squares[i] if by_distance else _abs2(residual[i])
        if value > largest:
            best, largest = i, value
    return int(best)


@kernel
def _above_threshold(residual: Array, squares: Array, pool: Array, draw: float) -> int:
    """Sample a row in proportion to r², among the rows whose distance passes Bai and Wu's threshold."""
    furthest = _largest(residual, squares, pool, True)
    total = frobenius = weight = 0.0
    for i in pool:
        total += _abs2(residual[i])
        frobenius += squares[i]
    threshold = (_abs2(residual[furthest]) / squares[furthest] + total / frobenius) / 2
    for i in pool:
        if _abs2(residual[i]) >= threshold * squares[i]:
            weight += _abs2(residual[i])
    weight *= draw
    for i in pool:
        if _abs2(residual[i]) >= threshold * squares[i]:
            weight -= _abs2(residual[i])
            if weight < 0:
                return int(i)
    return furthest


@kernel
def _among_largest(residual: Array, pool: Array, count: int, draw: float) -> int:
    """Pick one of the `count` largest residuals uniformly. Ties go to the lower index.

    The rank is drawn first, so that only the residuals up to that rank need to be kept sorted.
    """
    place = int(draw * min(count, pool.size))
    values, rows = np.full(place + 1, -1.0), np.full(place + 1, pool[0])
    for i in pool:
        value, j = _abs2(residual[i]), place
        if value > values[j]:
            while j and value > values[j - 1]:
                values[j], rows[j] = values[j - 1], rows[j - 1]
                j -= 1
            values[j], rows[j] = value, i
    return int(rows[place])


@kernel
def _best_of_sample(M: Any, ridge: float, target: Array, delta: Array, y: Array, pool: Array, draws: Array) -> int:
    """Return the row with the largest residual in a sample, drawn by a partial Fisher–Yates shuffle of the pool."""
    best, largest = pool[0], -1.0
    for j in range(draws.size):
        other = j + int(draws[j] * (pool.size - j))
        pool[j], pool[other] = pool[other], pool[j]
        i = pool[j]
        value = _abs2(target[i] - _dot(M, i, delta) - ridge * y[i])
        if value > largest:
            best, largest = i, value
    return int(best)


@kernel
def _any_marked(marks: Array, squares: Array, draw: float) -> int:
    """Pick a marked row uniformly. If no row is marked, mark every nonzero row first."""
    if not marks.any():  # Every equation is satisfied, up to rounding.
        for i in range(marks.size):
            marks[i] = squares[i] > 0
    place = int(draw * marks.sum())
    for i in range(marks.size):
        place -= marks[i]
        if place < 0:
            return i
    return -1
