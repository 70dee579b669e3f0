"""Keep the data's squares and products inside the range of float64.

Data of size 1e150 is fine, but its Gram matrix is not. Each group is measured when first loaded, and data
far from 1 is multiplied by a power of two, which changes no digit. The size is learnt as the data arrives,
so a solve starts unscaled and starts again in the rare case that this proves wrong.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array

# Exponents are multiples of this, which leaves scaled data within 2^±128: its fourth power still fits.
_STEP = 256
# A sum of squares inside this range needs no closer look: the data is finite and will not be scaled.
_ORDINARY = (2.0**-200, 2.0**200)


class Rescale(Exception):
    """Raised when a newly read group needs another scale than the one in force, so that the solve must restart."""


@dataclass(frozen=True, eq=False)
class Scale:
    """The powers of two that scale the data: A is used as A·2^-matrix, and column j of b as b·2^-rhs[j]."""

    matrix: int
    rhs: Array

    def solution_in(self, x: Array) -> Array:
        """Convert an x of the original system to an x of the scaled system."""
        return shifted(x, self.matrix - self.rhs)

    def solution_out(self, x: Array) -> Array:
        """Convert an x of the scaled system to an x of the original system."""
        return shifted(x, self.rhs - self.matrix)


class Magnitudes:
    """The largest size seen so far in A (first) and in each column of b, and the scale that is in force."""

    def __init__(self, largest: Array) -> None:
        self.largest = largest
        self.scale = _scale_for(largest)
        self.settled = largest.copy()
        """The last value of `largest` that did not call for another scale."""
        self._lock = threading.Lock()

    def observe(self, sizes: Array) -> None:
        """Record a group's magnitudes. Raises Rescale if they call for another scale."""
        with self._lock:
            np.maximum(self.largest, sizes, out=self.largest)
            wanted = _scale_for(self.largest)
            if wanted.matrix != self.scale.matrix or not np.array_equal(wanted.rhs, self.scale.rhs):
                raise Rescale
            self.settled = self.largest.copy()


class NotedMagnitudes(Magnitudes):
    """Magnitudes that are recorded, but that never call for another scale."""

    def observe(self, sizes: Array) -> None:
        with self._lock:
            np.maximum(self.largest, sizes, out=self.largest)


def magnitude(values: Array) -> float:
    """The largest absolute real or imaginary part in a contiguous array, or 1.0 if the data needs no scaling.

    The result is not finite if an entry is not.
    """
    flat = values.reshape(-1).view(np.float64)
    if not flat.size:
        return 0.0
    with np.errstate(all="ignore"):
        squares = float(flat @ flat)
    if _ORDINARY[0] < squares < _ORDINARY[1]:
        return 1.0
    return float(np.maximum(flat.max(), -flat.min()))


def column_sizes(values: Array) -> Array:
    """The `magnitude` of each column."""
    with np.errstate(all="ignore"):
        squares = sum(np.einsum("ij,ij->j", part, part) for part in real_parts(values))
    ordinary = (_ORDINARY[0] < squares) & (squares < _ORDINARY[1])
    if np.all(ordinary):
        return np.ones(values.shape[1])
    peaks = [np.maximum(part.max(axis=0, initial=0), -part.min(axis=0, initial=0)) for part in real_parts(values)]
    return np.where(ordinary, 1.0, np.maximum.reduce(peaks))


def real_parts(values: Array) -> tuple[Array, ...]:
    """Views of the real and imaginary parts of a complex array; a real array alone."""
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)


def shift(values: Array, exponent: int | Array) -> None:
    """Multiply by 2^exponent in place. The factor itself may lie outside the range of float64."""
    if np.any(exponent):
        with np.errstate(over="ignore", under="ignore"):
            for part in real_parts(values):
                np.ldexp(part, exponent, out=part)


def shifted(values: Array, exponent: int | Array) -> Array:
    """values·2^exponent; the same array if that changes nothing."""
    if np.any(exponent):
        values = np.array(values)
        shift(values, exponent)
    return values


def _scale_for(largest: Array) -> Scale:
    exponents = (np.round(np.frexp(largest)[1] / _STEP) * _STEP).astype(np.intc)
    # Zeros fit any scale. Giving a zero column of b the exponent of A leaves x0 unchanged.
    return Scale(int(exponents[0]), np.where(largest[1:] > 0, exponents[1:], exponents[0]))
