"""Estimate the norm of a matrix M that is seen only once, a few rows at a time.

The sketch is MᴴM times a few fixed vectors, which is one step of the power method.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.products import inner_products, norms


def starting_vectors(random: Array) -> Array:
    """The random vector, and all ones, which is near the top singular vector of positive data."""
    return np.column_stack([random, np.ones(len(random))])


def of_rows(rows: Array, vectors: Array) -> Array:
    """These rows' term of the sketch."""
    return np.asarray(((rows @ vectors).conj().T @ rows).conj().T)


def largest_singular_value(vectors: Array, sketch: Array) -> float:
    """An estimate of ‖M‖ from below."""
    rayleigh = inner_products(vectors, sketch).real
    return float(np.max(norms(sketch) / np.sqrt(np.maximum(rayleigh, np.finfo(float).tiny))))
