"""SciPy's COO form. Its entries lie in any order, so they are sorted into scratch when it is opened."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial

import numpy as np

from oocsolve.core.matrix import Layout, Matrix, working_dtype
from oocsolve.errors import InputError
from oocsolve.storage.formats.conventions.compressed import declared_shape, vector_in
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.provenance import ArrayBackedMatrix
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, ForwardingMatrix, ScannableMatrix, SparseTranspose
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


class _SortedMatrix(ArrayBackedMatrix, ForwardingMatrix):
    """A COO matrix, which is read from a CSR copy that is sorted into scratch on first use."""

    def __init__(self, node: Node) -> None:
        self.shape = declared_shape(node)
        rows, columns, data = (vector_in(node, name) for name in ("row", "col", "data"))
        super().__init__(node.tree.provenance(node), rows, columns, data)
        if not rows.shape == columns.shape == data.shape or not {rows.dtype.kind, columns.dtype.kind} <= set("iu"):
            raise InputError(
                f"{self.name} is not a valid sparse matrix: each value needs an integer row index and column index."
            )
        self.dtype = working_dtype(data.dtype, self.name)
        self.layout = Layout(f"{node.format}, COO", data.dtype, nonzeros=data.shape[0])
        self._resources = node.tree.resources
        node.tree.before_use.append(lambda: self._matrix)

    @cached_property
    def _matrix(self) -> ScannableMatrix:  # type: ignore[override]
        from oocsolve.storage.rechunk.triplets import TripletSpool, spool_memory

        open_options, count = self._provenance.open_options, self._stored_arrays[0].shape[0]
        check_space(open_options.scratch, 8 * self.shape[0])
        memory = max(open_options.memory // 2, spool_memory(self.shape, self.dtype))
        stored = self.layout.stored_dtype
        with closing(TripletSpool(self.shape, stored, memory, open_options.scratch, open_options.counter)) as spool:
            for first in range(0, count, SCAN_ENTRIES):
                length = min(SCAN_ENTRIES, count - first)
                rows, columns, values = (np.empty(length, kind) for kind in (np.int64, np.int64, self.dtype))
                for vector, out in zip(self._stored_arrays, (rows, columns, values), strict=True):
                    vector.read(out[:, None], first, 0, open_options.counter)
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
        return SparseTranspose(self, self.layout.format)

    def fingerprint(self) -> str:
        return self._provenance.fingerprint(self._stored_arrays, self.shape, "sparse")
