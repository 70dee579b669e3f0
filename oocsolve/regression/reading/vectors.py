"""Data whose targets or weights are given apart from it, as vectors."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.driver.mistakes import likely_mistakes, same_labels
from oocsolve.errors import InputError
from oocsolve.linalg.pacing import pieces
from oocsolve.paging.reader import read_dense
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.reading.data import BLOCK_COPIES, Data, Stamp, in_a_share
from oocsolve.regression.reading.design import Design, Roles
from oocsolve.regression.reading.matrix import MatrixData, check_real, stamp_of
from oocsolve.regression.reading.rows import Rows
from oocsolve.storage.matrices.labels import labels_of, transpose_with_labels
from oocsolve.storage.rechunk.blocks import by_rows
from oocsolve.storage.tables.libraries import library_of
from oocsolve.storage.tables.wording import quoted

_T = TypeVar("_T")

# The reader of the vectors has one of this many shares of the budget.
_SHARES = 8
_HASHED_LABELS = 1 << 14


class WithVectors(Data):
    """The rows of other data, each paired by position with a row of the vectors."""

    def __init__(
        self, data: Data, source: Any, vectors: dict[str, Matrix], options: ReadOptions, stack: ExitStack
    ) -> None:
        """`data` was opened from `source`. `vectors` has a "target", "weights" or both."""
        self._data, self._open_options = data, replace(options.opening, memory=options.budget // _SHARES)
        self.name, self.rereadable = data.name, data.rereadable
        self.paths = data.paths + tuple(path for vector in vectors.values() for path in vector.paths)
        self._rows = data.matrix.shape[0] if isinstance(data, MatrixData) else None
        self._given = {role: self._upright(role, vector) for role, vector in vectors.items()}
        indexes = {"": source.index} if library_of(source) == "pandas" and hasattr(source, "columns") else {}
        self._check_alignment(dict(labels_of(data.matrix).row_indexes) if isinstance(data, MatrixData) else indexes)
        self._vectors: dict[str, Matrix] = {}
        for role, vector in self._given.items():
            with in_a_share(vector, _SHARES):
                self._vectors[role] = stack.enter_context(by_rows(vector, self._open_options))
        self._warnings: tuple[str, ...] = ()

    def design(self, roles: Roles) -> Design:
        target = self._given.get("target")
        names = roles.targets if target is None else _names_of(target)
        design = self._data.design(roles if target is None else replace(roles, left_out=names))
        if target is not None and isinstance(self._data, MatrixData):
            self._warnings = likely_mistakes(self._data.matrix, target)
        elif target is not None and roles.columns is None:
            self._warnings = tuple(
                f"The column {quoted(name)} has the target's name, so it was left out. To use it, name it in columns."
                for name in self._data.design(roles).predictors
                if name in names and name not in design.predictors
            )
        weights = "weights" if "weights" in self._given else design.weights
        return replace(design, targets=design.targets or names, weights=weights)

    def read(self, design: Design, function: Callable[[Rows], _T]) -> Iterator[_T]:
        target, weights, counter = self._vectors.get("target"), self._vectors.get("weights"), self._open_options.counter
        inner = replace(design, targets=() if target else design.targets, weights=None if weights else design.weights)
        height, start = max(1, self._open_options.memory // (BLOCK_COPIES * 2 * design.width)), 0
        for block in self._data.read(inner, lambda rows: rows):
            for part in pieces(slice(0, len(block)), height):
                rows, stop = block.take(part), start + part.stop - part.start
                self._check_length(stop, is_whole=False)
                if target is not None:
                    values = np.empty((len(rows), design.width), order="F")
                    np.concatenate([rows.values, read_dense(target, start, stop, counter)], axis=1, out=values)
                    rows = replace(rows, values=values)
                if weights is not None:
                    rows = replace(rows, weights=read_dense(weights, start, stop, counter)[:, 0])
                yield function(rows)
                start = stop
        self._check_length(start, is_whole=True)

    def stamp(self) -> Stamp | None:
        stamps = [self._data.stamp(), *map(stamp_of, self._given.values())]
        if len(known := [stamp for stamp in stamps if stamp is not None]) < len(stamps):
            return None
        return Stamp(" and ".join(each.location for each in known), "".join(each.fingerprint for each in known))

    def warnings(self) -> tuple[str, ...]:
        of_vectors = (warning for vector in self._given.values() for warning in vector.warnings())
        return (*self._data.warnings(), *self._warnings, *of_vectors)

    def _upright(self, role: str, vector: Matrix) -> Matrix:
        """The vector as a column, even if it was stored as a row."""
        check_real(vector)
        if vector.shape[0] == 1 and self._rows != 1:
            vector = transpose_with_labels(vector)
        if not vector.shape[1] or (role == "weights" and vector.shape[1] > 1):
            raise InputError(f"The {role}, {vector.name}, cannot have {vector.shape[1]:,} columns.")
        return vector

    def _check_alignment(self, indexes: dict[str, Any]) -> None:
        """Refuse vectors whose length or row labels differ from the data's, or from each other's."""
        if self._rows is not None or indexes:
            self._check_length(len(indexes[""]) if self._rows is None else self._rows, is_whole=True)
        for role, vector in self._given.items():
            for name, index in labels_of(vector).row_indexes.items():
                if len(known := indexes.setdefault(name, index)) != len(index) or not same_labels(known, index):
                    raise _misaligned(role)

    def _check_length(self, rows: int, *, is_whole: bool) -> None:
        for role, vector in self._given.items():
            if rows > vector.shape[0] or (is_whole and rows < vector.shape[0]):
                raise InputError(
                    f"{self.name} has {'' if is_whole else 'at least '}{rows:,} rows, "
                    f"but there are {vector.shape[0]:,} in the {role}, {vector.name}."
                )


def check_dask_indexes(given: dict[str, Any]) -> None:
    """Refuse the data, target and weights, given by role, if one is a dask frame and their indexes differ."""
    libraries = {role: library_of(value) for role, value in given.items()}
    indexed = [role for role, library in libraries.items() if library in ("pandas", "dask")]
    if "dask" in libraries.values() and len(indexed) > 1:
        first = _index_digest(given[indexed[0]])
        for role in indexed[1:]:
            if _index_digest(given[role]) != first:
                raise _misaligned(role)


def _index_digest(frame: Any) -> bytes:
    """A hash of the index of a pandas or dask frame, since the whole of a dask index may not fit in memory."""
    from pandas.util import hash_pandas_object  # type: ignore[import-untyped]

    running, is_lazy = hashlib.sha256(), library_of(frame) == "dask"
    for index in (part.compute() for part in frame.index.to_delayed()) if is_lazy else [frame.index]:
        for rows in pieces(slice(0, len(index)), _HASHED_LABELS):
            running.update(hash_pandas_object(index[rows]).to_numpy().tobytes())
    return running.digest()


def _misaligned(role: str) -> InputError:
    return InputError(
        f"The index of the {role} differs from that of the data, but rows are paired by position. "
        f"Align them first, as {role}.loc[data.index] or xarray.align does, or pass plain arrays."
    )


def _names_of(target: Matrix) -> tuple[str, ...]:
    if target.shape[1] == 1:
        return target.column_names or (labels_of(target).series_name or "y",)
    return target.column_names or tuple(f"y{place}" for place in range(target.shape[1]))
