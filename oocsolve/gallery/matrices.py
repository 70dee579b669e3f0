"""The gallery's matrices. Each function takes a `Recipe`, and returns a `Rows` that generates any block of rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError

# The entries in one generated block: 4 MB of float64. Every block has its own random stream, so changing this number
# changes the matrix that a seed gives.
_BLOCK_ENTRIES = 2**19
# The examples that orthogonal_blocks and five_groups reproduce both have five parts. docs/rules.md cites the paper.
_PARTS = 5
# With fewer rows per column than this, a sparse or tomography matrix may be singular, or nearly so.
_SAFELY_TALL = 2


class Stream(IntEnum):
    """The purpose of a random stream. The streams are independent, so adding noise changes neither A nor x."""

    ROWS = 0
    STRUCTURE = 1
    SOLUTION = 2
    NOISE = 3


@dataclass(frozen=True)
class Recipe:
    """The parameters that determine a gallery matrix: its shape, its seed and its options."""

    rows: int
    columns: int
    seed: int
    condition: float | None = None
    per_row: int | None = None

    @property
    def block_rows(self) -> int:
        return min(max(_BLOCK_ENTRIES // (self.per_row or self.columns), 1), self.rows)

    def random(self, stream: Stream, start: int = 0) -> np.random.Generator:
        """Return the generator for one purpose, and for the block that begins at row `start`."""
        seeds = np.random.SeedSequence(self.seed, spawn_key=(int(stream), start))
        return np.random.Generator(np.random.SFC64(seeds))


@dataclass(frozen=True)
class Rows:
    """The function that generates the rows of one matrix, and what is known of the matrix's rank."""

    make: Callable[[Array, np.random.Generator], Any]
    """Takes the row indices of one block and the block's random generator, and returns an ndarray or a CSR array."""
    independent_columns: bool = True
    """Whether the columns are sure to be independent, given at least as many rows."""


def gaussian(recipe: Recipe) -> Rows:
    return Rows(lambda rows, random: random.standard_normal((len(rows), recipe.columns)))


def row_scaled(recipe: Recipe) -> Rows:
    def make(rows: Array, random: np.random.Generator) -> Array:
        block = random.standard_normal((len(rows), recipe.columns))
        block *= 10 ** random.uniform(-2, 2, (len(rows), 1))
        return block

    return Rows(make)


def uniform(recipe: Recipe) -> Rows:
    return Rows(lambda rows, random: random.random((len(rows), recipe.columns)))


def boundary_integral(recipe: Recipe) -> Rows:
    """I/2 + K for the interior Dirichlet problem of Laplace's equation, by the trapezoidal rule.

    K is the double-layer operator on the starfish z(t) = (1 + a cos mt) exp(it).
    """
    arms, depth, count = 5, 0.3, recipe.columns
    t = 2 * np.pi * np.arange(count) / count
    radius, turn = 1 + depth * np.cos(arms * t), np.exp(1j * t)
    slope, bend = -depth * arms * np.sin(arms * t), -depth * arms**2 * np.cos(arms * t)
    z, velocity = radius * turn, (slope + 1j * radius) * turn
    acceleration = (bend + 2j * slope - radius) * turn

    def make(rows: Array, random: np.random.Generator) -> Array:
        diagonal = np.arange(len(rows)), rows
        across, up = z.real - z.real[rows, None], z.imag - z.imag[rows, None]
        distances = across**2 + up**2
        distances[diagonal] = 1
        block: Array = (across * velocity.imag - up * velocity.real) / (count * distances)
        # The kernel is smooth, and its limit on the diagonal comes from the curvature.
        block[diagonal] = 0.5 + (acceleration[rows] / velocity[rows]).imag / (2 * count)
        return block

    return Rows(make)


def rbf(recipe: Recipe) -> Rows:
    """exp(-‖p - q‖² / 2w²) + I, for random points in the unit square."""
    width = 0.175
    x, y = recipe.random(Stream.STRUCTURE).random((2, recipe.columns)) / width

    def make(rows: Array, random: np.random.Generator) -> Array:
        block: Array = np.exp(-0.5 * ((x - x[rows, None]) ** 2 + (y - y[rows, None]) ** 2))
        block[np.arange(len(rows)), rows] += 1
        return block

    return Rows(make)


def ct(recipe: Recipe) -> Rows:
    """Parallel-beam tomography: entry (i, j) is the length of ray i within pixel j. Rays are ordered by view.

    Views cover 104° and not the 180° that would see every edge, which makes the problem ill conditioned.
    The detector spans the image's diagonal, so some rays miss, and their rows are zero.
    """
    side = math.isqrt(recipe.columns)
    if side**2 != recipe.columns:
        raise InputError(
            f"The columns of ct are the pixels of a square image, so {recipe.columns} will not do. "
            f"Try {side**2} or {(side + 1) ** 2}."
        )
    rays = math.ceil(side * math.sqrt(2))
    views = math.ceil(recipe.rows / rays)
    y, x = (axis - (side - 1) / 2 for axis in np.divmod(np.arange(recipe.columns), side))

    def make(rows: Array, random: np.random.Generator) -> Array:
        view, ray = np.divmod(rows[:, None], rays)
        # Offsetting the views by an irrational fraction of a step avoids the axes and diagonals, whose symmetry
        # lowers the rank.
        angle = math.radians(104) * (view + (3 - math.sqrt(5)) / 2) / views
        cos, sin = np.cos(angle), np.sin(angle)
        shadow = abs(cos) + abs(sin)
        offset = ((ray + 0.5) / rays - 0.5) * side * math.sqrt(2)
        # The length of a ray within a square pixel is a trapezoidal function of the ray's offset.
        block: Array = shadow / 2 - abs(x * cos + y * sin - offset)
        np.clip(block, 0, np.minimum(abs(cos), abs(sin)), out=block)
        block /= abs(cos * sin)
        return block

    return Rows(make, independent_columns=recipe.rows >= _SAFELY_TALL * recipe.columns)


def conditioned(recipe: Recipe) -> Rows:
    """U S Vᵀ, with singular values spread geometrically over exactly the given ratio.

    U is a random choice of columns from the cosine transform of order n, which are orthonormal and can be
    made a row at a time. V is the transform of order d, so every column has a share of every singular value.
    Both have random signs on their rows.
    """
    from scipy.fft import idct

    assert recipe.condition is not None
    n, d, rank = recipe.rows, recipe.columns, min(recipe.rows, recipe.columns)
    structure = recipe.random(Stream.STRUCTURE)
    frequencies = structure.choice(n, rank, replace=False)
    weights = np.geomspace(1, 1 / recipe.condition, rank) * np.where(frequencies, math.sqrt(2), 1)
    places, signs = structure.permutation(d)[:rank], structure.choice([-1.0, 1.0], d)
    # Frequencies and weights move to their places in V, where a wide matrix leaves the rest at zero.
    frequency, weight = np.zeros(d, np.int64), np.zeros(d)
    frequency[places], weight[places] = frequencies, weights

    def angles(multiple: Any) -> Array:
        # Reduce modulo the period in integers, since a large floating-point angle would lose digits.
        return np.asarray(multiple * frequency % (4 * n) * (np.pi / (2 * n)))

    # The formula for the cosine of a sum lets all blocks share one table.
    within = angles(2 * np.arange(recipe.block_rows)[:, None])
    cosines, sines = np.cos(within) * weight, np.sin(within) * weight

    def make(rows: Array, random: np.random.Generator) -> Array:
        first = angles(2 * rows[0] + 1)
        block: Array = cosines[: len(rows)] * np.cos(first)
        block -= sines[: len(rows)] * np.sin(first)
        block = idct(block, norm="ortho", overwrite_x=True)
        block *= signs
        block *= random.choice([-1.0, 1.0], (len(rows), 1))
        return block

    return Rows(make)


def sparse(recipe: Recipe) -> Rows:
    """A CSR matrix with one Gaussian entry in each of `per_row` equal ranges of columns, so indices are sorted."""
    from scipy.sparse import csr_array

    assert recipe.per_row is not None
    per_row, d = recipe.per_row, recipe.columns
    edges = np.arange(per_row + 1) * d // per_row

    def make(rows: Array, random: np.random.Generator) -> Any:
        shape = (len(rows), per_row)
        indices = (random.random(shape) * np.diff(edges)).astype(np.int32)
        indices += edges[:-1]
        # Row i always has an entry in column i mod d, so that chance leaves no column empty.
        indices[np.arange(len(rows)), np.searchsorted(edges, rows % d, "right") - 1] = rows % d
        indptr = np.arange(len(rows) + 1, dtype=np.int32) * per_row
        return csr_array((random.standard_normal(indices.size), indices.ravel(), indptr), (len(rows), d))

    return Rows(make, independent_columns=recipe.rows >= _SAFELY_TALL * d)


def orthogonal_blocks(recipe: Recipe) -> Rows:
    """Five diagonal blocks of rank 1, which one step in each block solves.

    Uniform sampling is then a coupon collector's problem, and takes 11.4 steps on average where 5 are enough.
    """
    if min(recipe.rows, recipe.columns) < _PARTS:
        raise InputError(f"orthogonal_blocks needs at least {_PARTS} rows and {_PARTS} columns.")
    direction = recipe.random(Stream.STRUCTURE).standard_normal(recipe.columns)
    part = np.arange(recipe.columns) * _PARTS // recipe.columns

    def make(rows: Array, random: np.random.Generator) -> Array:
        inside = rows[:, None] * _PARTS // recipe.rows == part
        return np.where(inside, random.uniform(0.5, 2, (len(rows), 1)) * direction, 0.0)

    return Rows(make, independent_columns=False)


def five_groups(recipe: Recipe) -> Rows:
    """A Gaussian matrix whose rows divide into five equal groups. Solve it with group_rows = rows / 5."""
    if recipe.rows % _PARTS:
        fewer = recipe.rows - recipe.rows % _PARTS
        raise InputError(f"five_groups cannot cut {recipe.rows} rows into {_PARTS} equal groups. Try {fewer + _PARTS}.")
    return gaussian(recipe)
