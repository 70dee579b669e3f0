"""A dense or sparse matrix as the data of a regression."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from oocsolve.core.matrix import Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.reading.data import BLOCK_COPIES, Data, Stamp, in_a_share
from oocsolve.regression.reading.design import Design, Roles
from oocsolve.regression.reading.rows import Rows
from oocsolve.storage.matrices.buffers import read_new
from oocsolve.storage.matrices.labels import labels_of
from oocsolve.storage.rechunk import rechunk_passes
from oocsolve.storage.rechunk.blocks import by_rows, row_blocks
from oocsolve.storage.stores.address import parse_address
from oocsolve.storage.tables.wording import listed

_T = TypeVar("_T")

# The reader has one of this many shares of the budget. Another is for the copies that are made of its blocks.
_SHARES = 4
# Dense columns keep more digits than sparse ones, and up to this many cost no more time.
_ALL_DENSE = 32
# In a wider sparse matrix, a column is dense if it has a value in most of this many rows at the top.
_SAMPLE_ROWS = 128


class MatrixData(Data):
    """The columns of a matrix, which are all predictors. Any copy in scratch is closed by `stack`."""

    def __init__(self, matrix: Matrix, options: ReadOptions, stack: ExitStack) -> None:
        check_real(matrix)
        self.matrix, self.name, self.paths = matrix, matrix.name, matrix.paths
        self._open_options, self._stack = replace(options.opening, memory=options.budget // _SHARES), stack
        series = labels_of(matrix).series_name
        self._names = matrix.column_names or (None if series is None else (series,))

    def design(self, roles: Roles) -> Design:
        named = {"columns": roles.columns, "categories": roles.categories, "absorb": roles.absorb}
        for option, value in (named | {"cluster": roles.cluster, "time_unit": roles.time_unit}).items():
            if value not in (None, ()):
                raise InputError(
                    f"{option} is an option for tables, but {self.name} is a matrix. "
                    "Give a data frame, or CSV, Parquet or Arrow files."
                )
        names = self._names or tuple(f"x{place}" for place in range(self.matrix.shape[1]))
        sparse = tuple(names[place] for place in self._sparse_columns())
        design = Design((), names, intercept=roles.intercept, sparse=sparse, by_position=self._names is None)
        design.check(self.name)
        return design

    def read(self, design: Design, function: Callable[[Rows], _T]) -> Iterator[_T]:
        from scipy.sparse import csr_array

        places = self._places(design)
        dense, sparse = ([places[name] for name in names] for names in (design.dense_names, design.sparse))
        height = max(1, self._open_options.memory // (BLOCK_COPIES * 8 * (len(dense) + 1)))
        for block in self._blocks():
            for part in pieces(slice(0, block.shape[0]), height):
                rows = block[part]
                values = rows.T[dense].T if isinstance(rows, np.ndarray) else rows[:, dense].toarray(order="F")
                yield function(Rows(values, sparse=csr_array(rows[:, sparse]) if sparse else None))

    def stamp(self) -> Stamp | None:
        return stamp_of(self.matrix)

    def warnings(self) -> tuple[str, ...]:
        return (*labels_of(self.matrix).warnings, *self.matrix.warnings())

    @cached_property
    def _by_rows(self) -> Matrix:
        with in_a_share(self.matrix, _SHARES):
            matrix = self._stack.enter_context(by_rows(self.matrix, self._open_options))
        if matrix is not self.matrix:
            self._open_options.counter.loaded(rechunk_passes(self.matrix, self._open_options.memory), groups=0)
        return matrix

    def _blocks(self) -> Iterator[Any]:
        matrix = self._by_rows
        with in_a_share(self.matrix, _SHARES):
            yield from (block for _, block in row_blocks(matrix, self._open_options))

    def _sparse_columns(self) -> Array:
        n_rows, n_cols = self.matrix.shape
        if not isinstance(self.matrix, SparseMatrix) or n_cols <= _ALL_DENSE or not n_rows:
            return np.zeros(0, int)
        # No more rows than would fit if they were full.
        height = max(1, min(_SAMPLE_ROWS, n_rows, self._open_options.memory // (BLOCK_COPIES * n_cols)))
        top = read_new(self._by_rows, 0, height, self._open_options.counter)
        assert not isinstance(top, np.ndarray)
        return np.flatnonzero(2 * np.bincount(top.indices, minlength=n_cols) <= height)

    def _places(self, design: Design) -> dict[str, int]:
        """The column of this matrix that holds each predictor of a design, which may have been made from other data."""
        if design.labels or design.targets or design.weights:
            needed = design.labels or design.targets or (str(design.weights),)
            raise InputError(f"The model needs the columns {listed(needed)} of a table, but {self.name} is a matrix.")
        wanted, n_cols = design.expanded(design.predictors), self.matrix.shape[1]
        if self._names is None or design.by_position:
            if n_cols != len(wanted):
                raise InputError(f"The model has {len(wanted):,} predictors, but {self.name} has {n_cols:,} columns.")
            return {name: place for place, name in enumerate(wanted)}
        places = {name: place for place, name in enumerate(self._names)}
        if absent := [name for name in wanted if name not in places]:
            raise InputError(f"{self.name} lacks the columns {listed(absent)}, which the model needs.")
        return places


def check_real(matrix: Matrix) -> None:
    if matrix.dtype.kind == "c":
        raise InputError(f"{matrix.name} is complex, and a regression takes real numbers. Use solve for complex data.")


def stamp_of(matrix: Matrix) -> Stamp | None:
    if not matrix.paths and not matrix.layout.remote:
        return None
    return Stamp(str(parse_address(matrix.name).absolute()), matrix.fingerprint())
