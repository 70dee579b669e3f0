"""The run that starts again, with less scaling, when the null space of a rank-deficient A is not to be had.

LSQR finds the solution of smallest ‖Dx‖. That is also the smallest ‖x‖ if D is constant on the support, the columns
that take part in some dependence. Longer columns can still be scaled down to that constant. Shorter ones cannot be
scaled up, since an entry of a null vector that is too small to be seen may be a large one in the user's units.
"""

from __future__ import annotations

import math

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON

UNEQUAL = 8
"""Columns are scaled when their lengths differ by more than this; below it, scaling saves few iterations."""
# The support is read from a probe only if its error is below this, as any entry that small is taken for zero.
_SUPPORT_NOISE = 1e-9
# A column that is far longer than the rest costs about this many iterations.
_LONG_COLUMN_ITERATIONS = 2
# A column that is shorter than the rest by a factor of e to this power doubles the iterations: its eigenvalue is
# lower by about as much as the default tolerance.
_SHORT_COLUMN_LOG = 9
# The numbers of short columns that are tried as outliers.
_SHORT_COLUMNS = (0, 1, 2, 4, 8, 16, 32, 64)


def longest_in_support(probe: Array, noise: float, lengths: Array) -> float:
    """The length of the longest column in the support, from a probe at rest in unit columns and its error."""
    support = abs(probe) > noise
    return float(lengths[support].max() if noise <= _SUPPORT_NOISE and support.any() else lengths.max())


def harmless_scaling(lengths: Array, longest: float) -> Array | None:
    """The D that keeps the minimum norm, given the longest column in the support. None if it would gain little."""
    return np.maximum(lengths, longest) if lengths.max() > UNEQUAL * longest else None


def drift(longest: float, inverse_norm: float) -> float:
    """The share of ‖x‖ that rounding can put in the null space under `harmless_scaling`, given ‖A⁺‖. That is ε·κ."""
    return EPSILON * longest * inverse_norm


def predicted_iterations(lengths: Array, longest: float, scaled_iterations: float) -> float:
    """A guess at the iterations under `harmless_scaling`, from those on unit columns. `lengths` holds no zeros.

    The iterations grow about as the root of the spread of the lengths, apart from a few outliers at each end.
    """
    ascending = np.sort(np.minimum(lengths, longest))
    half = (len(ascending) + 1) // 2
    tops, best = ascending[::-1][:half], math.inf
    for short in (count for count in _SHORT_COLUMNS if count < half):
        repeats = 1 + np.log(ascending[short] / ascending[:short]).sum() / _SHORT_COLUMN_LOG
        counts = repeats * scaled_iterations * np.sqrt(tops / ascending[short])
        best = min(best, float(np.min(counts + _LONG_COLUMN_ITERATIONS * np.arange(half))))
    return best
