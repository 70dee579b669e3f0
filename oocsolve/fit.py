"""A least-squares fit that grows: add rows, merge, save, and solve without reading A again."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.driver import verdict
from oocsolve.driver.problem import Problem, open_problem, read_start
from oocsolve.driver.settings import PathLike, check_number
from oocsolve.errors import BudgetError, InputError
from oocsolve.methods.accumulate import Triangle
from oocsolve.methods.criteria import Criteria
from oocsolve.methods.factor import NoRoom
from oocsolve.paging.budget import default_memory
from oocsolve.paging.meter import Meter
from oocsolve.paging.source import Group, Source
from oocsolve.result import IO, Result, Status
from oocsolve.saveable import saveable
from oocsolve.sizes import format_size, parse_size
from oocsolve.storage.archive import read_state, write_archive
from oocsolve.storage.base import Access, Array, DenseMatrix, SparseMatrix
from oocsolve.storage.blocks import by_rows, dense_blocks, sparse_blocks
from oocsolve.storage.memory import ArrayMatrix, SparseArrayMatrix
from oocsolve.storage.open import open_matrix
from oocsolve.storage.relay import relay_passes

_KIND = "fit"
# The triangle, and the one that a source is reduced into before it is known to be new, or a solve's copy.
_TRIANGLES = 2
_LEAST_READING = 1 << 16


@saveable("Counted")
@dataclass(frozen=True)
class Counted:
    """A source that was added with `once`."""

    name: str
    fingerprint: str
    rows: int
    digest: str
    """Of its values, however they were stored."""


@saveable("FitState")
@dataclass(eq=False)
class FitState:
    triangle: Triangle | None = None
    is_vector: bool = True
    column_names: tuple[str, ...] | None = None
    counted: list[Counted] = field(default_factory=list)


class LeastSquares:
    """All that least squares needs to know of the rows seen so far, in a d×d triangle.

    Rows are taken in by Householder reflections, so any condition and any rank are handled stably.
    """

    def __init__(self, *, memory: float | str | None = None) -> None:
        self._memory = default_memory() if memory is None else parse_size(memory)
        self._state = FitState()
        self._meter = Meter()
        self._warnings: dict[str, None] = {}
        self._began = time.monotonic()

    @property
    def rows(self) -> int:
        """How many have been added."""
        return self._state.triangle.rows if self._state.triangle else 0

    @property
    def io(self) -> IO:
        """What adding has read since this object was made. Each source counts as a pass."""
        return self._meter.reading()

    def add(self, A: Any, b: Any, *, once: bool = False, scratch: PathLike | None = None) -> int:
        """Add the rows of any A and b that `solve` takes, all or none. Returns how many were added.

        With `once`, rows that were added before with `once` are not counted again: the same file, a copy of
        it under any name or in another format, or the old part of a file that has grown.
        """
        access = Access(scratch=None if scratch is None else Path(scratch), memory=self._memory, tally=self._meter)
        with open_problem(A, b, None, access) as problem:
            matrix, state = problem.matrix, self._state
            self._check_matches(matrix.name, matrix.shape[1], problem.rhs.matrix.shape[1], matrix.column_names)
            fingerprint = matrix.fingerprint() + problem.rhs.matrix.fingerprint() if once else ""
            if any(earlier.fingerprint == fingerprint for earlier in state.counted):
                return 0
            if state.triangle is not None and not once and _is_batch(problem, self._memory):
                source = Source(matrix, problem.rhs)
                group = source.whole(self._meter)  # Checked before the triangle is touched, so still all or none.
                self._absorb(state.triangle, problem, group, source.measure(group), self._memory)
                self._meter.loaded(1.0, groups=0)
                return matrix.shape[0]
            fresh, digest = self._reduce(problem, access, once)
            self._warnings |= dict.fromkeys(problem.warnings())
            if state.triangle is None:
                state.triangle, state.is_vector, state.column_names = (fresh, problem.is_vector, matrix.column_names)
            elif fresh.rows:
                state.triangle.merge(fresh, self._memory)
            if once:
                state.counted.append(Counted(matrix.name, fingerprint, matrix.shape[0], digest))
            return fresh.rows

    def merge(self, other: LeastSquares) -> LeastSquares:
        """A new fit of the rows of both. Neither is changed."""
        ours, theirs, merged = self._state, other._state, LeastSquares(memory=self._memory)
        if shared := {c.digest for c in ours.counted} & {c.digest for c in theirs.counted}:
            name = next(c.name for c in ours.counted if c.digest in shared)
            raise InputError(f"Both fits hold the rows of {name}, so merging would count them twice.")
        first = ours if ours.triangle else theirs
        merged._state = replace(
            first, triangle=first.triangle and first.triangle.copy(), counted=ours.counted + theirs.counted
        )
        if ours.triangle and theirs.triangle and merged._state.triangle:
            width, columns = theirs.triangle.square.side.shape
            self._check_matches("The other fit", width, columns, theirs.column_names)
            merged._state.triangle.merge(theirs.triangle.copy(), self._memory)
        return merged

    def solve(self, ridge: float = 0.0, *, x0: Any = None, tol: float = 1e-8) -> Result:
        """The answer that `oocsolve.solve` defines, for all of the rows. It reads nothing."""
        check_number(ridge, "ridge")
        check_number(tol, "tol", below=1)
        triangle, state = self._state.triangle, self._state
        if triangle is None:
            raise InputError("The fit has no rows yet. Add some first.")
        width, columns = triangle.square.side.shape
        start = None if x0 is None else read_start(open_matrix(x0), width, columns)
        if start is not None and not np.can_cast(start.dtype, triangle.square.side.dtype):
            triangle = triangle.copy(start.dtype)
        try:
            answer, scale = triangle.solve(ridge, start, self._memory)
        except NoRoom as error:
            needed = 6 * triangle.square.upper.nbytes
            raise BudgetError(
                f"A is rank-deficient, and {error}. Give it {format_size(needed, round_up=True)}.", needed
            ) from error
        criteria, shape = (Criteria(tol, float(np.ldexp(ridge, -2 * scale.matrix)), width), (triangle.rows, width))
        assert answer.check is not None
        status, x = verdict.status_of(answer, criteria), verdict.solution_of(answer, scale)
        residual, relative = verdict.norms_of(answer, scale)
        return Result(
            x=np.ascontiguousarray(x[:, 0] if state.is_vector else x),
            status=status or Status.STALLED,
            method="qr",
            residual_norm=residual,
            relative_residual=relative,
            io=self.io,
            message=verdict.message_of(status, relative) if status else "Rounding keeps x from meeting tol.",
            shape=shape,
            seconds=time.monotonic() - self._began,
            rank=answer.rank,
            condition=answer.condition,
            warnings=(*self._warnings, *verdict.warnings_of(answer, answer.check, criteria, shape)),
            column_names=state.column_names,
        )

    def save(self, path: PathLike) -> None:
        """Replace the file, whole or not at all."""
        write_archive(Path(path), _KIND, {"rows": self.rows}, self._state)

    @classmethod
    def load(cls, path: PathLike, *, memory: float | str | None = None) -> LeastSquares:
        if not Path(path).is_file():
            raise InputError(f"There is no saved fit at {path}.")
        fit = cls(memory=memory)
        if (needed := _TRIANGLES * Path(path).stat().st_size) > fit._memory:
            raise BudgetError(
                f"The fit in {path} needs a budget of {format_size(2 * needed, round_up=True)}.", 2 * needed
            )
        fit._state = read_state(Path(path), _KIND, FitState)
        return fit

    def _check_matches(self, name: str, width: int, columns: int, names: tuple[str, ...] | None) -> None:
        state = self._state
        if state.triangle is not None and (width, columns) != (known := state.triangle.square.side.shape):
            raise InputError(
                f"{name} has {width} columns and {columns} right-hand sides, but the fit has {known[0]} and {known[1]}."
            )
        if names and state.column_names and names != state.column_names:
            ours, theirs = next(pair for pair in zip(state.column_names, names, strict=True) if pair[0] != pair[1])
            raise InputError(
                f"{name} has the column {theirs!r} where the fit has {ours!r}. Put them in the same order (--columns)."
            )

    def _reduce(self, problem: Problem, access: Access, once: bool) -> tuple[Triangle, str]:
        """The triangle of a source's new rows, and the digest of all of them."""
        (rows, width), columns = problem.matrix.shape, problem.rhs.matrix.shape[1]
        dtype = np.result_type(problem.matrix.dtype, problem.rhs.matrix.dtype)
        held = _TRIANGLES * (width + 32) * (width + columns) * dtype.itemsize
        if (reading := (self._memory - held) * 3 // 4) < _LEAST_READING:
            needed = held * 5 // 4 + 64 * width * dtype.itemsize + 2 * _LEAST_READING
            raise BudgetError(
                f"A fit of {width} columns needs a budget of {format_size(needed, round_up=True)}.", needed
            )
        fresh, digest = Triangle.empty(width, columns, dtype), _Digest()
        earlier = {(c.rows, c.digest) for c in self._state.counted if once and c.rows <= rows}
        edges = sorted({count for count, _ in earlier})
        for group, sizes in _groups(
            problem, replace(access, memory=reading // (1 + columns // width)), edges, self._meter
        ):
            self._absorb(fresh, problem, group, sizes, self._memory - held)
            if once:
                digest.update(group.rows, problem.rhs.presented(group.rhs))
                if (group.stop, digest.text()) in earlier:
                    del fresh
                    fresh = Triangle.empty(width, columns, dtype)
        self._meter.loaded(1.0, groups=0)
        return fresh, digest.text()

    def _absorb(self, triangle: Triangle, problem: Problem, group: Group, sizes: Array, memory: int) -> None:
        if problem.rhs.split:
            sizes = np.append(sizes[0], sizes[1:].reshape(-1, 2).max(axis=1))
        triangle.add(group.rows, problem.rhs.presented(group.rhs), sizes, memory)


def _is_batch(problem: Problem, memory: int) -> bool:
    """Few rows in memory, for which a triangle of their own would cost more than they do."""
    inputs = (problem.matrix, problem.rhs.matrix)
    in_memory = all(isinstance(matrix, ArrayMatrix | SparseArrayMatrix) for matrix in inputs)
    return in_memory and sum(math.prod(matrix.shape) * matrix.dtype.itemsize for matrix in inputs) <= memory // 8


def _groups(problem: Problem, access: Access, edges: list[int], meter: Meter) -> Iterator[tuple[Group, Array]]:
    """The rows in order, checked and measured, in groups that end at each of the edges."""
    with by_rows(problem.matrix, access) as matrix, by_rows(problem.rhs.matrix, access) as rhs_matrix:
        source, start = Source(matrix, replace(problem.rhs, matrix=rhs_matrix)), 0
        assert source.rhs is not None
        if matrix is not problem.matrix:
            meter.loaded(relay_passes(problem.matrix, access.memory), groups=0)
        assert isinstance(matrix, DenseMatrix | SparseMatrix)
        blocks = (
            (block for _, block in dense_blocks(matrix, access))
            if isinstance(matrix, DenseMatrix)
            else sparse_blocks(matrix, access)
        )
        for block in blocks:
            first, last = start, start + block.shape[0]
            rhs = source.rhs.read(first, last, access.tally)
            for stop in [*(edge for edge in edges if first < edge < last), last]:
                part = slice(start - first, stop - first)
                group, start = Group(0, start, stop, block[part], rhs[part]), stop
                yield group, source.measure(group)


class _Digest:
    """A hash of rows that does not depend on how they were grouped."""

    def __init__(self) -> None:
        self._hashes = [hashlib.sha256() for _ in range(4)]

    def update(self, rows: Any, rhs: Array) -> None:
        if isinstance(rows, np.ndarray):
            parts = [rhs, rows]
        else:
            rows.sum_duplicates()
            parts = [rhs, rows.data, rows.indices.astype(np.int64), np.diff(rows.indptr).astype(np.int64)]
        for digest, part in zip(self._hashes, parts, strict=False):
            digest.update(np.ascontiguousarray(part).reshape(-1).view("u1").data)

    def text(self) -> str:
        return hashlib.sha256(b"".join(digest.digest() for digest in self._hashes)).hexdigest()
