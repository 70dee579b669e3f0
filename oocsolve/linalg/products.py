"""The passes that multiply by A: over row groups, and over column groups.

One of these serves verification, each iteration of LSQR and each refinement of QR or LU.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oocsolve.core.rounded_rows import RoundedRows
from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.forms import kernel_form
from oocsolve.linalg.objective import Objective
from oocsolve.paging.reader import Group
from oocsolve.paging.scale import real_parts

# A dense group is cut into tiles of this size, so that a tile is still in the cache for its second product. A tile of
# very wide rows gets the least number of rows instead, so that it remains a matrix product.
_TILE_BYTES = 1 << 20
_LEAST_TILE_ROWS = 16


def squared_norms(values: Array) -> Array:
    """The squared norm of each column, computed without a temporary of the array's size."""
    return np.asarray(sum(np.einsum("ij,ij->j", part, part) for part in real_parts(values)))


def norms(values: Array) -> Array:
    """The norm of each column."""
    return np.asarray(np.sqrt(squared_norms(values)))


def inner_products(a: Array, b: Array) -> Array:
    """aᴴb for each pair of columns."""
    return np.asarray(np.einsum("ij,ij->j", a.conj(), b))


def count_heavy(squares: Array, fourths: Array) -> Array:
    """The number of entries that carry a vector's norm, from the sums of their squares and of their fourth powers.

    That is 3·(Σv²)²/Σv⁴, which is n for n normal values. It is infinite where the sums say nothing.
    """
    is_known = (fourths > 0) & np.isfinite(fourths)
    return np.asarray(3 * np.divide(squares, np.sqrt(fourths), out=np.full(len(squares), np.inf), where=is_known) ** 2)


@saveable("RowTotal")
@dataclass
class RowTotal:
    """The sums of a pass over row groups.

    `gradients` and `columns` have a last axis of length 1 for a dense matrix, and 2 for a sparse one. The sum is in
    its last slot. The sparse kernels keep x, or a work value, in the first, so that one cache miss fetches both.
    """

    gradients: Array
    """Aᴴr, of shape (n_rhs, n_cols, slots)."""
    columns: Array | None
    """‖a_j‖² for each column of A, if they were asked for."""
    residual_squares: Array
    rhs_squares: Array
    pieces: list[tuple[int, Array]] = field(default_factory=list)
    """Pieces of r, each with the number of its first row, if they were asked for."""
    unit_squares: Array | None = None
    """‖r‖² and ‖b‖² with each row of A scaled to unit length, if they were asked for."""
    data_squares: Array | None = None
    """‖r‖² without the rows of the penalty, if there are any."""
    rhs_fourths: Array | None = None
    """The sum of the fourth powers of b's entries, if it was asked for."""

    @property
    def gradient(self) -> Array:
        """Aᴴr."""
        return self.gradients[..., -1].T

    @property
    def column_squares(self) -> Array | None:
        return None if self.columns is None else self.columns[:, -1].real

    @property
    def heavy_rows(self) -> Array | None:
        """See `Check.heavy_rows`."""
        return None if self.rhs_fourths is None else count_heavy(self.rhs_squares, self.rhs_fourths)


@dataclass(frozen=True, eq=False)
class RowProducts:
    """The pass that computes r = b·weights − A·x and Aᴴr from one read of each row group.

    If x has one more column than b, that column is the probe.
    """

    x: Array
    sparse: bool
    weights: Array | None = None
    measure_columns: bool = False
    keep_residual: bool = False
    precise: bool = False
    """Use the platform's long double, which is slow, so that refinement gains the last digits."""
    measure_rows: bool = False
    """Also sum ‖r‖² and ‖b‖² with each row of A scaled to unit length."""
    probe_rhs: Array | None = None
    """The probe's right-hand side, for all rows. None is zero."""
    measure_spread: bool = False
    """Also sum the fourth powers of b, which tell whether a few rows outweigh the rest."""

    def start(self) -> RowTotal:
        (n_cols, n_rhs), slots = self.x.shape, 1 + self.sparse
        gradients = np.zeros((n_rhs, n_cols, slots), self._dtype)
        if self.sparse:
            gradients[..., 0] = self.x.T
        columns = np.zeros((n_cols, slots), self.x.dtype if self.sparse else float) if self.measure_columns else None
        unit_squares = np.zeros((2, n_rhs)) if self.measure_rows else None
        fourths = np.zeros(n_rhs) if self.measure_spread else None
        return RowTotal(gradients, columns, np.zeros(n_rhs), np.zeros(n_rhs), [], unit_squares, rhs_fourths=fourths)

    def add(self, total: RowTotal, group: Group) -> None:
        given = group.rhs.shape[1]
        if group.of_penalty and total.data_squares is None:
            total.data_squares = total.residual_squares.copy()
        residual = np.zeros((group.stop - group.start, self.x.shape[1]), self._dtype, "F")
        residual[:, :given] = group.rhs
        total.rhs_squares[:given] += squared_norms(group.rhs)
        if total.rhs_fourths is not None:
            total.rhs_fourths[:given] += sum(np.einsum("ij,ij,ij,ij->j", *[part] * 4) for part in real_parts(group.rhs))
        if self.probe_rhs is not None:
            residual[:, -1] = self.probe_rhs[group.start : group.stop]
        if self.weights is not None:
            residual *= self.weights
        squares = None if total.unit_squares is None else np.empty(len(residual))
        add_rows = self._add_dense if isinstance(group.rows, np.ndarray) else self._add_sparse_beside_dense
        add_rows = self._add_rounded if isinstance(group.rows, RoundedRows) else add_rows
        (self._add_sparse if self.sparse else add_rows)(total, group.rows, residual, squares)
        if total.unit_squares is not None and squares is not None:
            total.unit_squares += [unit_row_squares(values, squares) for values in (residual, group.rhs)]
        total.residual_squares += squared_norms(residual)
        if self.keep_residual:
            total.pieces.append((group.start, residual))

    def merge(self, total: RowTotal, other: RowTotal) -> None:
        total.gradient[...] += other.gradient
        total.residual_squares += other.residual_squares
        total.rhs_squares += other.rhs_squares
        total.pieces += other.pieces
        if total.columns is not None and other.columns is not None:
            total.columns += other.columns
        if total.unit_squares is not None and other.unit_squares is not None:
            total.unit_squares += other.unit_squares
        if total.rhs_fourths is not None and other.rhs_fourths is not None:
            total.rhs_fourths += other.rhs_fourths

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.result_type(self.x, np.longdouble) if self.precise else self.x.dtype

    def _add_dense(self, total: RowTotal, rows: Array, residual: Array, row_squares: Array | None) -> None:
        height = max(_LEAST_TILE_ROWS, _TILE_BYTES // rows.strides[0])
        for top in range(0, len(rows), height):
            tile, part = rows[top : top + height], residual[top : top + height]
            part -= tile @ self.x
            total.gradients[..., 0] += (part.conj().T @ tile).conj()
            if total.columns is not None:
                total.columns[:, 0] += squared_norms(tile)
            if row_squares is not None:
                row_squares[top : top + height] = squared_norms(tile.T)

    def _add_rounded(self, total: RowTotal, rows: Any, residual: Array, row_squares: Array | None) -> None:
        """The lengths of rows and columns are measured only on exact data."""
        from oocsolve.core.rounded_kernels import residual_and_gradient

        assert total.columns is None
        assert row_squares is None
        x, gradient = np.ascontiguousarray(self.x.T), total.gradients.reshape(-1, len(self.x))
        residual_and_gradient(rows.integers, rows.steps, x, residual.T, gradient)

    def _add_sparse_beside_dense(self, total: RowTotal, rows: Any, residual: Array, squares: Array | None) -> None:
        """Add the sparse rows of a penalty to the sums of a dense A, which have no slot for the kernels to work in."""
        residual -= rows @ self.x
        total.gradient[...] += (rows.T @ residual.conj()).conj()
        if total.columns is not None:
            total.columns[:, 0] += row_squares(rows.T.tocsr())
        if squares is not None:
            squares[:] = row_squares(rows)

    def _add_sparse(self, total: RowTotal, rows: Any, residual: Array, row_squares: Array | None) -> None:
        from oocsolve.linalg import sparse_kernels

        form = kernel_form(rows)
        for pairs, column in zip(total.gradients, residual.T, strict=True):
            sparse_kernels.residual_and_gradient(form, pairs, column)
        if total.columns is not None:
            sparse_kernels.add_column_squares(form, total.columns)
        if row_squares is not None:
            sparse_kernels.measure_rows(form, row_squares)


def unit_row_squares(values: Array, row_squares: Array) -> Array:
    """Σ|v_i|²/‖a_i‖² for each column of `values`, over the rows of A that are not zero."""
    weights = np.divide(1, row_squares, out=np.zeros(len(row_squares)), where=row_squares >= np.finfo(float).tiny)
    return np.asarray(sum(np.einsum("i,ij,ij->j", weights, part, part) for part in real_parts(values)))


@saveable("Split")
@dataclass(frozen=True)
class Split:
    """A sum of squares with its largest term kept apart, since subtracting that term later would cancel the others."""

    largest: Array | float = 0.0
    others: Array | float = 0.0

    @classmethod
    def of(cls, squares: Array) -> Split:
        """The sums down each column of `squares`, which is overwritten."""
        if not len(squares):
            return cls()
        place = squares.argmax(axis=0), np.arange(squares.shape[1])
        largest, squares[place] = squares[place], 0
        return cls(largest, squares.sum(axis=0))

    def plus(self, other: Split) -> Split:
        lesser = np.minimum(self.largest, other.largest)
        return Split(np.maximum(self.largest, other.largest), self.others + other.others + lesser)


@saveable("ColumnSums")
@dataclass
class ColumnSums:
    """Sums over the columns a_j of A, for each right-hand side. With a ridge, ‖a_j‖² includes λ."""

    frobenius_squared: Any
    """‖A‖_F², without the ridge. It is an array if each right-hand side has rows of its own."""
    shortest: float
    """The least ‖a_j‖ that is not zero."""
    empty: int
    """The number of columns that are zero."""
    reach: Array
    """Σ‖a_j‖·|x_j|."""
    scaled_x_squared: Array
    """Σ‖a_j‖²·|x_j|²."""
    gradient_squared: Array
    scaled_gradient_squared: Array
    """Σ|g_j|²/‖a_j‖²."""
    x_squared: Array | float = 0.0
    terms: Split = field(default_factory=Split)
    """The same sum as `scaled_x_squared`, with its largest term kept apart."""
    lengths: Split = field(default_factory=Split)
    """Σ‖a_j‖², without the ridge."""

    @property
    def scaling_gain(self) -> float:
        """A number c with ‖De‖ ≤ ‖Ae‖ + c·‖e‖ for every e, where D holds the lengths of the columns.

        The length of the longest column is such a number. So is twice the norm of all the other columns, because the
        longest column's term in Ae is at most ‖Ae‖ plus their terms. This is the smaller of the two.
        """
        return math.sqrt(min(np.max(self.lengths.largest), 4 * np.max(self.lengths.others)))

    def data_share(self, inverse_norm: float) -> float:
        """The share of [A; √λI] that carries rounding errors, given the norm of its pseudoinverse.

        That is 1 unless the ridge is far above ‖A‖², when it is about ‖A‖/√λ.
        """
        return min(1.0, math.sqrt(self.frobenius_squared) * inverse_norm)

    @classmethod
    def of(cls, squares: Array, objective: Objective, x: Array, gradient: Array | None) -> ColumnSums:
        """The sums over the columns that have these squared norms. Without a gradient, its sums are infinite."""
        lengths = np.sqrt(objective.column_squares(squares))
        used = lengths > 0
        scaled_x = abs(x)
        scaled_x *= lengths[:, np.newaxis]
        reach, scaled_x_squared = scaled_x.sum(axis=0), squared_norms(scaled_x)
        terms = Split.of(np.square(scaled_x, out=scaled_x))
        del scaled_x
        shortest = float(lengths.min(initial=np.inf, where=used))
        plain = scaled = np.full(x.shape[1], np.inf)
        if gradient is not None:
            lengths[~used] = 1
            plain, scaled = squared_norms(gradient), squared_norms(gradient / lengths[:, np.newaxis])
        of_x = squared_norms(x), terms, Split.of(squares[:, np.newaxis].copy())
        return cls(float(squares.sum()), shortest, int((~used).sum()), reach, scaled_x_squared, plain, scaled, *of_x)

    @classmethod
    def of_each(cls, squares: Array, x: Array, gradient: Array) -> ColumnSums:
        """The sums if each right-hand side has its own rows, and so its own column of `squares`, of which none is 0."""
        lengths = np.sqrt(squares)
        scaled_x = abs(x) * lengths
        of_x = scaled_x.sum(axis=0), squared_norms(scaled_x)
        of_gradient = squared_norms(gradient), squared_norms(gradient / lengths)
        shortest, terms = float(lengths.min(initial=np.inf)), Split.of(scaled_x**2)
        return cls(squares.sum(axis=0), shortest, 0, *of_x, *of_gradient, squared_norms(x), terms)

    def plus(self, other: ColumnSums) -> ColumnSums:
        return ColumnSums(
            self.frobenius_squared + other.frobenius_squared,
            min(self.shortest, other.shortest),
            self.empty + other.empty,
            self.reach + other.reach,
            self.scaled_x_squared + other.scaled_x_squared,
            self.gradient_squared + other.gradient_squared,
            self.scaled_gradient_squared + other.scaled_gradient_squared,
            self.x_squared + other.x_squared,
            self.terms.plus(other.terms),
            self.lengths.plus(other.lengths),
        )


@saveable("ColumnTotal")
@dataclass
class ColumnTotal:
    """The sums of a pass over column groups."""

    product: Array
    """A·x."""
    sums: ColumnSums
    pieces: list[tuple[int, Array]] = field(default_factory=list)
    """Pieces of the updated x, each with the number of its first row."""


@dataclass(frozen=True, eq=False)
class ColumnProducts:
    """The pass that computes A·x from groups of the rows of Aᵀ.

    With `update`, it first adds Aᴴ·update to x. With `residual`, it also measures the gradient for that residual.
    """

    x: Array
    rows: int
    objective: Objective
    update: Array | None = None
    residual: Array | None = None

    def start(self) -> ColumnTotal:
        sums = ColumnSums.of(np.zeros(0), self.objective, self.x[:0], self.x[:0])
        return ColumnTotal(np.zeros((self.rows, self.x.shape[1]), self.x.dtype), sums)

    def add(self, total: ColumnTotal, group: Group) -> None:
        columns, x, gradient = group.rows, self.x[group.start : group.stop], None
        if self.update is not None:
            x = x + (columns @ self.update.conj()).conj()
            total.pieces.append((group.start, x))
        total.product += columns.T @ x
        if self.residual is not None:
            gradient = self.objective.gradient((columns @ self.residual.conj()).conj(), x)
        total.sums = total.sums.plus(ColumnSums.of(row_squares(columns), self.objective, x, gradient))

    def merge(self, total: ColumnTotal, other: ColumnTotal) -> None:
        total.product += other.product
        total.sums = total.sums.plus(other.sums)
        total.pieces += other.pieces


def row_squares(rows: Any) -> Array:
    """The squared norm of each row of a dense or CSR group."""
    if isinstance(rows, np.ndarray):
        return squared_norms(rows.T)
    rows.sum_duplicates()
    squares = abs(rows.data)
    squares *= squares
    return np.asarray(type(rows)((squares, rows.indices, rows.indptr), rows.shape).sum(axis=1))


def assemble(pieces: list[tuple[int, Array]], out: Array) -> Array:
    """Move the pieces into `out`, freeing each."""
    while pieces:
        start, piece = pieces.pop()
        out[start : start + len(piece)] = piece
    return out
