"""The compiled rounding of rows to 16 bits. Importing numba is slow."""

from __future__ import annotations

import numpy as np

from oocsolve.core.compiled import kernel
from oocsolve.core.types import Array

# The largest entry of a row is this many steps, which leaves room for rounding up.
_LEVELS = 32766
# A row whose entries are all below this is taken as zero, since the reciprocal of its step could overflow.
_NEGLIGIBLE = 1e-300
_WITHOUT_SIGN = np.iinfo(np.int64).max
# A row's place in the dither advances by this prime from one row to the next.
_STRIDE = 389


@kernel
def round_rows(rows: Array, first: int, dither: Array, out: tuple[Array, Array, Array]) -> None:
    """Round rows, of which the first has this number, into `out`, which is (integers, steps, squared row norms).

    Each entry is rounded down after a value of `dither` has been added to it.
    """
    integers, steps, squares = out
    width, largest = rows.shape[1], np.zeros(1, np.int64)
    for i in range(len(rows)):
        row, bits, top, square = rows[i], rows[i].view(np.int64), 0, 0.0
        for j in range(width):
            top = max(top, bits[j] & _WITHOUT_SIGN)  # Sizes are ordered as their bits are, and integers vectorise.
            square += row[j] * row[j]
        largest[0], squares[i] = top, square
        size = largest.view(np.float64)[0]
        steps[i], factor = (size / _LEVELS, _LEVELS / size) if size > _NEGLIGIBLE else (0.0, 0.0)
        offsets, target = dither[(first + i) * _STRIDE % (len(dither) - width) :], integers[i]
        for j in range(width):
            target[j] = np.int32(np.floor(row[j] * factor + offsets[j]))
