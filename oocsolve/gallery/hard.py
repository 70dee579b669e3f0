"""The gallery's matrices of the kinds that people keep on disk, and on which iterations are slow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.gallery.matrices import Recipe, Rows, Stream

# The noise variance that is added to the diagonal of a kernel, as in Gaussian process regression.
_NUGGET = 1e-2
_MEASUREMENTS = 6


def _records(count: int, random: np.random.Generator) -> Array:
    """Points like the standardised rows of a real table: four measurements that nearly agree, and two others."""
    points = random.standard_normal((count, _MEASUREMENTS))
    points[:, 1:4] = points[:, :1] + 0.15 * points[:, 1:4]
    return points


def _covariance(recipe: Recipe, of_distance: Callable[[Array], Array]) -> Rows:
    from scipy.spatial.distance import cdist

    points = _records(recipe.columns, recipe.random(Stream.STRUCTURE))

    def make(rows: Array, random: np.random.Generator) -> Array:
        block = of_distance(cdist(points[rows], points))
        block[np.arange(len(rows)), rows] += _NUGGET
        return block

    return Rows(make)


def kernel(recipe: Recipe) -> Rows:
    """A Gaussian kernel of length scale 2, whose eigenvalues fall quickly to the nugget."""
    return _covariance(recipe, lambda distance: np.exp(-(distance**2) / 8))


def matern(recipe: Recipe) -> Rows:
    """A Matérn kernel of order 3/2 and length scale 2, whose eigenvalues fall only as a power."""
    rate = math.sqrt(3) / 2
    return _covariance(recipe, lambda distance: (1 + rate * distance) * np.exp(-rate * distance))


def features(recipe: Recipe) -> Rows:
    """Random rectified features max(w·p + c, 0)/√d of a table's rows p.

    Each offset c lies within the spread of w·p, so that with many rows no feature is zero, or linear, on all of them.
    """
    structure = recipe.random(Stream.STRUCTURE)
    weights = structure.standard_normal((_MEASUREMENTS, recipe.columns)) / (1.5 * math.sqrt(recipe.columns))
    spread = np.einsum("ik,kj->ij", _records(64, structure), weights).std(axis=0)
    offsets = spread * structure.uniform(-1.5, 1.5, recipe.columns)

    def make(rows: Array, random: np.random.Generator) -> Array:
        block: Array = np.einsum("ik,kj->ij", _records(len(rows), random), weights)
        block += offsets
        return np.maximum(block, 0, out=block)

    return Rows(make, independent_columns=False)


def gravity(recipe: Recipe) -> Rows:
    """The vertical pull, at stations on a unit square, of point masses that lie in three layers below it.

    The top layer is as deep as the stations are far apart. Deeper masses would leave no digit of x without a ridge.
    """
    layers, spacing = 3, 1 / math.sqrt(min(recipe.rows, recipe.columns))
    depth = spacing * (1 + np.arange(recipe.columns) % layers)
    east, north = _even_points(np.arange(recipe.columns))

    def make(rows: Array, random: np.random.Generator) -> Array:
        x, y = _even_points(rows[:, np.newaxis] + 0.5)
        return np.asarray(depth / ((x - east) ** 2 + (y - north) ** 2 + depth**2) ** 1.5 / recipe.columns)

    return Rows(make, independent_columns=False)


def _even_points(numbers: Array) -> tuple[Array, Array]:
    """Points of which any number fill the unit square evenly: the additive recurrence of the plastic number."""
    plastic = 1.324717957244746
    return numbers / plastic % 1, numbers / plastic**2 % 1


def fixed_effects(recipe: Recipe) -> Rows:
    """The CSR indicators of `per_row` factors with equally many levels, some of which are far more common than others.

    Each factor's columns sum to one, so with two factors or more the matrix is rank-deficient.
    """
    from scipy.sparse import csr_array

    assert recipe.per_row is not None
    factors, d = recipe.per_row, recipe.columns
    edges = np.arange(factors + 1) * d // factors

    def make(rows: Array, random: np.random.Generator) -> Any:
        indices = (edges[:-1] + random.random((len(rows), factors)) ** 3 * np.diff(edges)).astype(np.int32)
        indptr = np.arange(len(rows) + 1, dtype=np.int32) * factors
        return csr_array((np.ones(indices.size), indices.ravel(), indptr), (len(rows), d))

    return Rows(make, independent_columns=False)
