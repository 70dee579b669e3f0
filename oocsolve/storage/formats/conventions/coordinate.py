"""SciPy's COO form. Its entries lie in any order, so they are sorted into scratch when it is opened."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np

from oocsolve.core.matrix import Layout, Matrix, working_dtype
from oocsolve.errors import InputError
from oocsolve.storage.formats.conventions.compressed import declared_shape, vector_in
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, ForwardingMatrix, ScannableMatrix, TransposedMatrix
from oocsolve.storage.stores.scratch import check_space


def scipy(node: Node) -> Callable[[], Matrix] | None:
    form = None if node.is_array else node.text("format")
    if form in ("bsr", "dia"):
        return partial(_refuse, node, form)
    return partial(_SortedMatrix, node) if form == "coo" else None


def _refuse(node: Node, form: str) -> Matrix:
    raise InputError(
        f"{node.name} holds a sparse matrix in {form.upper()} form, which cannot be read by rows. "
        "Save it with scipy.sparse.save_npz(path, A.tocsr())."
    )


class _SortedMatrix(ForwardingMatrix):
    def __init__(self, node: Node) -> None:
        self.name, self.shape = node.name, declared_shape(node)
        self._grids = rows, columns, data = [vector_in(node, name) for name in ("row", "col", "data")]
        if not rows.shape == columns.shape == data.shape or not {rows.dtype.kind, columns.dtype.kind} <= set("iu"):
            raise InputError(f"{self.name} is not a valid sparse matrix: each value needs a whole row and column.")
        self._origin = node.tree.origin(node)
        self.paths, self.dtype = self._origin.paths, working_dtype(data.dtype, self.name)
        self.layout = Layout(f"{node.format}, COO", data.dtype, nonzeros=data.shape[0])
        self._resources = node.tree.resources
        node.tree.before_use.append(lambda: self._matrix)

    @cached_property
    def _matrix(self) -> ScannableMatrix:  # type: ignore[override]
        from oocsolve.storage.rechunk.triplets import TripletSpool, spool_memory

        access, count = self._origin.access, self._grids[0].shape[0]
        check_space(access.scratch, 8 * self.shape[0])
        memory = max(access.memory // 2, spool_memory(self.shape, self.dtype))
        stored = self.layout.stored_dtype
        with closing(TripletSpool(self.shape, stored, memory, access.scratch, access.counter)) as spool:
            for first in range(0, count, SCAN_ENTRIES):
                length = min(SCAN_ENTRIES, count - first)
                rows, columns, values = (np.empty(length, kind) for kind in (np.int64, np.int64, self.dtype))
                for grid, out in zip(self._grids, (rows, columns, values), strict=True):
                    grid.read(out[:, None], first, 0, access.counter)
                outside = (rows < 0) | (rows >= self.shape[0]) | (columns < 0) | (columns >= self.shape[1])
                if outside.any():
                    entry = outside.argmax()
                    raise InputError(
                        f"{self.name} is not a valid sparse matrix: it has an entry at row {rows[entry]}, "
                        f"column {columns[entry]}, which is out of range for the shape {self.shape}."
                    )
                spool.add(rows, columns, values)
            matrix = self._resources.enter_context(spool.finish(self.name))
        assert isinstance(matrix, ScannableMatrix)
        return matrix

    def transposed(self) -> Matrix:
        return TransposedMatrix(self, self.layout.format)

    def fingerprint(self) -> str:
        return self._origin.fingerprint(self._grids, self.shape, "sparse")

    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for grid in self._grids for warning in grid.warnings())

    def close(self) -> None:
        self._origin.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.recipe(transpose=False)
