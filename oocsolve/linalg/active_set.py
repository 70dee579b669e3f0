"""Bounded least squares on a triangular factor, by the active-set method of Lawson and Hanson (1974).

The columns of the free variables lead the triangle R. When a variable reaches a bound or leaves one, its column moves,
and Givens rotations make R triangular again, so the search needs no second matrix. The free columns are always
independent, whatever the rank of A. Importing this module imports numba, which is slow.

R is the factor of A with unit columns, and is stored by rows. `gradient` is Aᵀr − λx over the columns' lengths.
"""

from __future__ import annotations

import math

import numpy as np

from oocsolve.core.compiled import kernel
from oocsolve.core.types import Array

# The fields of a search's `place`.
COLUMN, PHASE, COUNT, FREE, DEPENDENT, EXHAUSTED = range(6)
# The phases for each column of x: gather the free variables, search, and gather those that no bound holds firmly.
_GATHERING, _SEARCHING, _WIDENING = range(3)
# In exact arithmetic the search cannot cycle. It is ended after this many steps for each variable.
_MOST_STEPS = 20


@kernel
def store_by_rows(r: Array, size: int) -> None:
    """Turn the transpose of a triangle into the triangle, in place, with zeros in its rows from `size` on."""
    for j in range(len(r)):
        for i in range(j):
            r[i, j], r[j, i] = r[j, i] if i < size else 0.0, 0.0
        if j >= size:
            r[j, j] = 0.0


@kernel
def search(
    triangle: tuple[Array, Array, Array, float],
    points: tuple[Array, Array, Array, Array],
    levels: tuple[Array, Array],
    samples: Array,
    found: tuple[Array, Array],
    work: float,
) -> None:
    """Carry on the search, for about `work` operations on entries of R, or until `place[COLUMN]` is past the last.

    `triangle` is (R, order, lengths, cutoff), where a column within `cutoff` of the free ones depends on them.
    `points` is (x, gradient, lower, upper), each with a row for each right-hand side.
    `levels` is (noise, firm): a gradient below `noise` frees no variable, and one above `firm` holds it at its bound.
    `found` is (place, worst). If there are `samples`, `worst` gets the largest sums of `_sample` for any row of x.
    """
    r, order, lengths, cutoff = triangle
    place, worst = found
    size, values = len(r), np.empty(len(r))
    while work > 0 and place[COLUMN] < len(points[0]):
        column, free, count = place[COLUMN], place[FREE], place[COUNT]
        x, gradient, lower, upper = points[0][column], points[1][column], points[2][column], points[3][column]
        place[COUNT] += 1
        if place[PHASE] == _SEARCHING:
            work -= size * (free + 16)
            blocked = _step(r, order, lengths, free, x, gradient, lower, upper, values)
            noise = levels[0][column]
            freed = _choose(r, order, free, x, gradient, lower, upper, noise, cutoff) if blocked < 0 else -1
            if blocked >= 0:
                work -= _move(r, order, blocked, free - 1)
                place[FREE] -= 1
            elif freed >= 0:
                work -= _move(r, order, freed, free)
                place[FREE] += 1
            is_solved = blocked < 0 and freed < 0
            if is_solved or count > _MOST_STEPS * (size + 5):
                place[EXHAUSTED] |= not is_solved
                place[PHASE], place[COUNT] = _WIDENING, place[FREE] if len(samples) else size
        elif count < size:
            j, is_widening, firm = order[count], place[PHASE] == _WIDENING, levels[1][column]
            at_lower, at_upper = x[j] <= lower[j], x[j] >= upper[j]
            if is_widening and lower[j] < upper[j]:
                at_lower, at_upper = at_lower and gradient[j] < -firm, at_upper and gradient[j] > firm
            if not (at_lower or at_upper):
                if _distance(r, count, free) > cutoff:
                    work -= _move(r, order, count, free)
                    place[FREE] += 1
                elif is_widening:
                    place[DEPENDENT] = 1
            work -= size
        elif place[PHASE] == _GATHERING:
            place[PHASE], place[COUNT] = _SEARCHING, 0
        else:
            _sample(r, order, lengths, free, samples, values, worst)
            work -= 2 * len(samples) * free * free
            place[COLUMN], place[PHASE], place[COUNT], place[FREE] = column + 1, _GATHERING, 0, 0


@kernel
def _step(
    r: Array, order: Array, lengths: Array, free: int, x: Array, gradient: Array, lower: Array, upper: Array, v: Array
) -> int:
    """Move the free variables towards their minimum. Returns the place of one that a bound has stopped, or -1."""
    for i in range(len(r)):
        v[i] = gradient[order[i]]
    _solve_forward(r, free, v, len(r))  # This leaves the gradient after a whole step in the other places.
    _solve_backward(r, free, v)
    share, blocked = 1.0, -1
    for i in range(free):
        j = order[i]
        v[i] /= lengths[j]
        room = (upper[j] if v[i] > 0 else lower[j]) - x[j]
        if abs(room) < share * abs(v[i]):
            share, blocked = room / v[i], i
    for i in range(len(r)):
        j = order[i]
        if i < free:
            x[j] = min(max(x[j] + share * v[i], lower[j]), upper[j])
        gradient[j] = (1 - share) * gradient[j] + (0.0 if i < free else share * v[i])
    if blocked >= 0:
        j = order[blocked]
        x[j] = upper[j] if v[blocked] > 0 else lower[j]
    return blocked


@kernel
def _choose(
    r: Array,
    order: Array,
    free: int,
    x: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    noise: float,
    cutoff: float,
) -> int:
    """The place of the independent variable that the gradient pulls hardest into its interval, or -1."""
    for _ in range(free, len(r)):
        best, steepest = -1, noise
        for i in range(free, len(r)):
            j = order[i]
            if abs(gradient[j]) > steepest and (x[j] < upper[j] if gradient[j] > 0 else x[j] > lower[j]):
                best, steepest = i, abs(gradient[j])
        if best < 0 or _distance(r, best, free) > cutoff:
            return best
        gradient[order[best]] = 0.0  # It is a combination of the free variables' gradients, which are zero.
    return -1


@kernel
def _distance(r: Array, place: int, free: int) -> float:
    """The distance of a column from the span of the free ones."""
    total = 0.0
    for i in range(free, place + 1):
        total += r[i, place] ** 2
    return math.sqrt(total)


@kernel
def _move(r: Array, order: Array, source: int, target: int) -> int:
    """Move a column to another place, and make R triangular again. Returns about the work that it took."""
    first, last = min(source, target), max(source, target)
    if first == last:
        return 0
    _turn(order[first : last + 1], source < target)
    for i in range(last + 1):
        _turn(r[i, first : last + 1], source < target)
    for k in range(last - first):
        i = first + k if source < target else last - 1 - k
        column = i if source < target else first
        length = math.hypot(r[i, column], r[i + 1, column])
        if length:
            cosine, sine = r[i, column] / length, r[i + 1, column] / length
            r[i, column], r[i + 1, column] = length, 0.0
            above, below = r[i, i + 1 :], r[i + 1, i + 1 :]
            for j in range(len(above)):
                above[j], below[j] = cosine * above[j] + sine * below[j], cosine * below[j] - sine * above[j]
    return 2 * (last - first) * len(r)


@kernel
def _turn(values: Array, to_end: bool) -> None:
    """Move the first value to the end, or the last to the front."""
    if to_end:
        moved = values[0]
        for j in range(len(values) - 1):
            values[j] = values[j + 1]
        values[-1] = moved
    else:
        moved = values[-1]
        for j in range(len(values) - 1, 0, -1):
            values[j] = values[j - 1]
        values[0] = moved


@kernel
def _solve_forward(r: Array, free: int, v: Array, stop: int) -> None:
    """Solve with the transpose of the leading triangle, and subtract the result's product from v up to `stop`."""
    for i in range(free):
        if v[i]:
            v[i] /= r[i, i]
            value, row, rest = v[i], r[i, i + 1 : stop], v[i + 1 : stop]
            for j in range(len(row)):
                rest[j] -= value * row[j]


@kernel
def _solve_backward(r: Array, free: int, v: Array) -> None:
    for i in range(free - 1, -1, -1):
        total, row, rest = 0.0, r[i, i + 1 : free], v[i + 1 : free]
        for j in range(len(row)):
            total += row[j] * rest[j]
        v[i] = (v[i] - total) / r[i, i]


@kernel
def _sample(r: Array, order: Array, lengths: Array, free: int, samples: Array, v: Array, worst: Array) -> None:
    """Raise `worst` to the sums of ‖e‖² and ‖De‖², for De = R⁻¹w and then for De = (RᵀR)⁻¹w, over the samples w."""
    for kind in range(2):
        plain = scaled = 0.0
        for sample in samples:
            for i in range(free):
                v[i] = sample[i]
            if kind:
                _solve_forward(r, free, v, free)
            _solve_backward(r, free, v)
            for i in range(free):
                plain += (v[i] / lengths[order[i]]) ** 2
                scaled += v[i] ** 2
        worst[kind, 0], worst[kind, 1] = max(worst[kind, 0], plain), max(worst[kind, 1], scaled)
