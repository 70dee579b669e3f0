"""A dense matrix of any format, such as a pandas frame in HDF5, used as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oocsolve.core.matrix import DenseMatrix, Matrix, OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.rechunk.blocks import by_rows, row_blocks
from oocsolve.storage.rechunk.cells import likely_dtype
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.part import BlockSource


class FramePart(BlockSource):
    """One dense matrix presented as a part of a table, so that its columns can be chosen by name or position."""

    def __init__(self, matrix: Matrix, open_options: OpenOptions) -> None:
        if not isinstance(matrix, DenseMatrix):
            raise InputError(
                f"{matrix.name} is sparse, so it cannot be used as a table. Give b on its own, and leave out "
                "--target, --columns, --intercept and --drop-missing."
            )
        self._matrix, self._open_options = matrix, open_options
        self.notes = []
        self.heading = Heading(matrix.name, matrix.column_names or ("",) * matrix.shape[1])

    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        return [likely_dtype(self._matrix)] * len(positions)

    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        with by_rows(self._matrix, self._open_options) as rows:
            for start, block in row_blocks(rows, self._open_options):
                block = block[:, list(positions)]
                self._check_values(block, start, positions, keep_missing)
                yield block
        self.notes += self._matrix.warnings()

    def close(self) -> None:
        """Do nothing, because the matrix is closed by whoever opened it."""
