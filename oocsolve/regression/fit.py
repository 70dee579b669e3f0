"""A least-squares fit that grows: add rows, merge, save, and solve without reading A again."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.checks import check_number
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.core.saveable import saveable
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.core.types import Array, PathLike
from oocsolve.driver import verdict
from oocsolve.driver.mistakes import ridge_warnings
from oocsolve.driver.outcome import RunFacts, norms_of, presented, result_of
from oocsolve.driver.problem import OpenProblem, open_problem, read_start
from oocsolve.errors import BudgetError, InputError
from oocsolve.linalg.acceptance import Acceptance, stored_epsilon
from oocsolve.linalg.factoring import NoRoom
from oocsolve.linalg.objective import Objective
from oocsolve.paging.budget import default_memory
from oocsolve.paging.reader import Group, GroupReader
from oocsolve.regression.counting.catalogue import Catalogue
from oocsolve.regression.counting.merging import held_twice, overlap_of
from oocsolve.regression.counting.recognition import Arrival, Recognition
from oocsolve.regression.counting.sources import Counted, source_warnings
from oocsolve.regression.triangle import Triangle
from oocsolve.result import IO, Result, Status
from oocsolve.storage.matrices.labels import labels_of
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.output.state_files import read_state, write_archive
from oocsolve.storage.rechunk import rechunk_passes
from oocsolve.storage.rechunk.blocks import by_rows, row_blocks
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.wording import listed

KIND = "fit"
# Two triangles are held at once: the fit's own, and either that of the source being added or a solve's copy.
_TRIANGLES = 2
# The fewest bytes that must be left for reading rows, beside the triangles.
_LEAST_READING = 1 << 16


@saveable("FitState")
@dataclass(eq=False)
class FitState:
    """The part of a `LeastSquares` fit that is saved: its triangular factor and the record of its sources."""

    triangle: Triangle | None = None
    is_vector: bool = True
    column_names: tuple[str, ...] | None = None
    counted: list[Counted] = field(default_factory=list)
    """The sources that were added with `once`."""
    target: tuple[str, ...] | None = None
    """The names of the columns of b, from the first source that named them."""
    warnings: tuple[str, ...] = ()
    """Likely mistakes, which stay in the fit with the rows that they concern."""
    stored_epsilon: float = 0.0
    """The spacing of the coarsest floating-point type below float64 in which rows of A were stored."""


class LeastSquares:
    """An incremental least-squares fit, which keeps only the d×d triangular QR factor of the rows added so far.

    Rows are taken in by Householder reflections, so any condition and any rank are handled stably.
    """

    def __init__(self, *, memory: float | str | None = None) -> None:
        self._memory = default_memory() if memory is None else parse_size(memory)
        self._state = FitState()
        self._counter = IOCounter()
        self._data_warnings: dict[str, None] = {}
        self._began = time.monotonic()

    @property
    def rows(self) -> int:
        """The number of rows that have been added."""
        return self._state.triangle.rows if self._state.triangle else 0

    @property
    def io(self) -> IO:
        """The I/O that `add` has done since this object was made. Each source counts as a pass."""
        return self._counter.reading()

    def add(
        self, A: Any, b: Any, *, once: bool = False, keep_alike: bool = False, scratch: PathLike | None = None
    ) -> int:
        """Add the rows of any A and b that `solve` takes, all or none. Returns how many were added.

        With `once`, a source that was added before with `once` is not counted again: the same file, a copy of
        it under any name or in another format, or the same rows within a larger file. With `keep_alike` too,
        only what was added from the same path is left out, so that separate files with equal rows all count.
        """
        open_options = OpenOptions(
            scratch=None if scratch is None else Path(scratch), memory=self._memory, counter=self._counter
        )
        with open_problem(A, b, None, open_options) as problem:
            matrix, rhs, state = problem.matrix, problem.rhs.matrix, self._state
            target = _target_of(rhs)
            columns = (*(matrix.column_names or ()), *labels_of(matrix).other_columns, *labels_of(rhs).other_columns)
            target_warnings = self._check_target(matrix.name, target, columns)
            self._check_matches(matrix.name, matrix.shape[1], rhs.shape[1], matrix.column_names)
            if state.triangle is not None and not once and _is_batch(problem, self._memory):
                source = GroupReader(matrix, problem.rhs)
                group = source.whole(self._counter)  # Bad rows are refused before the triangle changes.
                self._absorb(state.triangle, problem, group, source.measure(group), self._memory)
                self._counter.loaded(1.0, groups=0)
                added = matrix.shape[0]
            else:
                added = self._add_source(problem, open_options, once, keep_alike)
            state.target = state.target or target
            state.stored_epsilon = max(state.stored_epsilon, stored_epsilon(matrix.layout.stored_dtype))
            state.warnings = tuple(dict.fromkeys((*state.warnings, *problem.mistakes, *target_warnings)))
            return added

    def merge(self, other: LeastSquares, *, keep_alike: bool = False) -> LeastSquares:
        """A new fit of the rows of both. Neither is changed.

        Fits that were both given the same rows with `once` are refused, unless one holds nothing but the old
        parts of files that have grown in the other. With `keep_alike`, only sources at one path are compared.
        """
        ours, theirs, merged = self._state, other._state, LeastSquares(memory=self._memory)
        overlap = overlap_of(ours.counted, theirs.counted, keep_alike=keep_alike)
        target_warnings = self._check_target("The other fit", theirs.target, theirs.column_names or ())
        if theirs.triangle:
            n_cols, n_rhs = theirs.triangle.square.side.shape
            self._check_matches("The other fit", n_cols, n_rhs, theirs.column_names)
        kept = [fit._state for fit in (self, other) if not overlap.covers(fit._state.counted, fit.rows)]
        if overlap.outgrown and len(kept) != 1:
            raise held_twice(overlap.outgrown[0])
        first, *later = [state for state in kept if state.triangle] or [ours]
        merged._state = replace(
            first,
            triangle=first.triangle and first.triangle.copy(),
            counted=[source for state in kept for source in state.counted],
            target=ours.target or theirs.target,
            stored_epsilon=max(ours.stored_epsilon, theirs.stored_epsilon),
            warnings=tuple(dict.fromkeys((*ours.warnings, *theirs.warnings, *overlap.warnings, *target_warnings))),
        )
        merged._data_warnings = self._data_warnings | other._data_warnings
        if later and theirs.triangle and merged._state.triangle:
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
        shape = triangle.rows, width
        try:
            answer, acceptance, scale = triangle.solve(
                Acceptance(tol, Objective(ridge), shape, state.stored_epsilon), start, self._memory
            )
        except NoRoom as error:
            needed = 6 * triangle.square.upper.nbytes
            raise BudgetError(
                f"A is rank-deficient, and {error}. Give it {format_size(needed, round_up=True)}.", needed
            ) from error
        status = verdict.status_of(answer, acceptance)
        message = (
            verdict.message_of(status, norms_of(answer, scale)[1]) if status else "Rounding keeps x from meeting tol."
        )
        warnings = *self._warnings, *ridge_warnings(state.column_names, ridge), *verdict.warnings_of(answer, acceptance)
        facts = RunFacts("qr", shape, self.io, time.monotonic() - self._began, (), warnings, state.column_names)
        return result_of(answer, status or Status.STALLED, message, scale, partial(presented, state.is_vector), facts)

    def save(self, path: PathLike) -> None:
        """Save the fit to `path`. An existing file is replaced atomically."""
        write_archive(Path(path), KIND, {"rows": self.rows}, self._state)

    @classmethod
    def load(cls, path: PathLike, *, memory: float | str | None = None) -> LeastSquares:
        """Read a fit that `save` wrote."""
        if not Path(path).is_file():
            raise InputError(f"There is no saved fit at {path}.")
        fit = cls(memory=memory)
        if (needed := _TRIANGLES * Path(path).stat().st_size) > fit._memory:
            raise BudgetError(
                f"The fit in {path} needs a budget of {format_size(2 * needed, round_up=True)}.", 2 * needed
            )
        fit._state = read_fit(Path(path))
        return fit

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self._state.counted)

    @property
    def _warnings(self) -> tuple[str, ...]:
        of_sources = source_warnings(self._state.counted)
        return tuple(dict.fromkeys((*self._state.warnings, *self._data_warnings, *of_sources)))

    def _check_target(self, name: str, target: tuple[str, ...] | None, columns: Sequence[str]) -> list[str]:
        """Compare a source's target names with the fit's, and return any warning.

        A different target is refused if the source also has a column named like the fit's target. Otherwise the
        target may only have been renamed, which earns a warning.
        """
        state = self._state
        if state.target is None or target is None or len(target) != len(state.target):
            return []
        replaced = {fold(old) for old, new in zip(state.target, target, strict=True) if fold(old) != fold(new)}
        if not replaced:
            return []
        # A column of the fit's A may share the target's name, as the target's own earlier values do.
        if (replaced - set(map(fold, state.column_names or ()))) & set(map(fold, (*columns, *target))):
            raise InputError(
                f"{name} has the target {listed(target)}, but the fit is of {listed(state.target)}. "
                "Give the same target (--target), or start another fit (--state)."
            )
        return [
            f"The fit is of the target {listed(state.target)}, but rows whose target is named {listed(target)} were "
            "added to it. If that is another quantity, and not just another name, start a new fit."
        ]

    def _check_matches(self, name: str, n_cols: int, n_rhs: int, names: tuple[str, ...] | None) -> None:
        state = self._state
        if state.triangle is not None and (n_cols, n_rhs) != (known := state.triangle.square.side.shape):
            raise InputError(
                f"{name} has {n_cols} columns and {n_rhs} right-hand sides, but the fit has {known[0]} and {known[1]}."
            )
        if names and state.column_names and names != state.column_names:
            ours, theirs = next(pair for pair in zip(state.column_names, names, strict=True) if pair[0] != pair[1])
            raise InputError(
                f"{name} has the column {theirs!r} where the fit has {ours!r}. Put them in the same order (--columns)."
            )

    def _add_source(self, problem: OpenProblem, open_options: OpenOptions, once: bool, keep_alike: bool) -> int:
        """Reduce a source into a triangle of its own, and merge that only when the whole source has been read."""
        matrix, state, recognition = problem.matrix, self._state, None
        if once:
            recognition = Recognition(Arrival.of(matrix, problem.rhs.matrix), self._catalogue, keep_alike=keep_alike)
            if recognition.is_unchanged:
                return 0
        fresh = self._reduce(problem, open_options, [range(matrix.shape[0])], recognition)
        # The pass has left out the known rows at the start. Any others are only known now that it is over.
        if recognition is not None and (new := recognition.new_rows()) != [range(recognition.prefix, matrix.shape[0])]:
            del fresh
            fresh = self._reduce(problem, open_options, new, None)
        self._data_warnings |= dict.fromkeys(problem.warnings())
        if state.triangle is None:
            state.triangle, state.is_vector, state.column_names = (fresh, problem.is_vector, matrix.column_names)
        elif fresh.rows:
            state.triangle.merge(fresh, self._memory)
        if recognition is not None:
            self._catalogue.record(recognition.record())
        return fresh.rows

    def _reduce(
        self, problem: OpenProblem, open_options: OpenOptions, wanted: list[range], recognition: Recognition | None
    ) -> Triangle:
        """The triangle of the wanted rows, less those that `recognition` finds to be known at the start."""
        n_cols, n_rhs = problem.matrix.shape[1], problem.rhs.matrix.shape[1]
        dtype = np.result_type(problem.matrix.dtype, problem.rhs.matrix.dtype)
        held = _TRIANGLES * (n_cols + 32) * (n_cols + n_rhs) * dtype.itemsize
        if (reading := (self._memory - held) * 3 // 4) < _LEAST_READING:
            needed = held * 5 // 4 + 64 * n_cols * dtype.itemsize + 2 * _LEAST_READING
            raise BudgetError(
                f"A fit of {n_cols} columns needs a budget of {format_size(needed, round_up=True)}.", needed
            )
        fresh = Triangle.empty(n_cols, n_rhs, dtype)
        if not wanted:
            return fresh
        edges = recognition.edges if recognition else [edge for rows in wanted for edge in (rows.start, rows.stop)]
        reading_options = replace(open_options, memory=reading // (1 + n_rhs // n_cols))
        for group, sizes in _groups(problem, reading_options, edges):
            if recognition is not None:
                recognition.read(group.rows, problem.rhs.presented(group.rhs), (self._memory - held) // 4)
                if (known := recognition.prefix - group.start) > 0:
                    del fresh
                    fresh = Triangle.empty(n_cols, n_rhs, dtype)
                    group = replace(group, start=recognition.prefix, rows=group.rows[known:], rhs=group.rhs[known:])
            if group.start < group.stop and any(group.start in rows for rows in wanted):
                self._absorb(fresh, problem, group, sizes, self._memory - held)
        self._counter.loaded(1.0, groups=0)
        return fresh

    def _absorb(self, triangle: Triangle, problem: OpenProblem, group: Group, sizes: Array, memory: int) -> None:
        if problem.rhs.split:
            sizes = np.append(sizes[0], sizes[1:].reshape(-1, 2).max(axis=1))
        triangle.add(group.rows, problem.rhs.presented(group.rhs), sizes, memory)


def rows_held(fit: LeastSquares, fingerprint: str, *, keep_alike: bool) -> int | None:
    """The rows of the stored source with this fingerprint of A and b, if `add` would skip that source unread."""
    known = fit._catalogue.with_fingerprint(fingerprint)
    return next((source.rows for source in known if not (keep_alike and source.alike)), None)


def read_fit(path: Path) -> FitState:
    state: FitState = read_state(path, KIND, FitState)
    return state


def _target_of(rhs: Matrix) -> tuple[str, ...] | None:
    name = labels_of(rhs).series_name
    return rhs.column_names or (None if name is None else (name,))


def _is_batch(problem: OpenProblem, memory: int) -> bool:
    """Whether A and b are small arrays in memory, which are cheaper to add directly than through a new triangle."""
    inputs = (problem.matrix, problem.rhs.matrix)
    in_memory = all(matrix.in_memory for matrix in inputs)
    return in_memory and sum(math.prod(matrix.shape) * matrix.dtype.itemsize for matrix in inputs) <= memory // 8


def _groups(problem: OpenProblem, open_options: OpenOptions, edges: list[int]) -> Iterator[tuple[Group, Array]]:
    """Yield the rows of A and b in order, checked and with their magnitudes. A group ends at each of `edges`."""
    with by_rows(problem.matrix, open_options) as matrix, by_rows(problem.rhs.matrix, open_options) as rhs_matrix:
        rhs = replace(problem.rhs, matrix=rhs_matrix)
        reader = GroupReader(matrix, rhs)
        if matrix is not problem.matrix:
            open_options.counter.loaded(rechunk_passes(problem.matrix, open_options.memory), groups=0)
        for first, block in row_blocks(matrix, open_options):
            last = first + block.shape[0]
            rhs_block = rhs.read(first, last, open_options.counter)
            for start, stop in pairwise([first, *(edge for edge in edges if first < edge < last), last]):
                part = slice(start - first, stop - first)
                group = Group(0, start, stop, block[part], rhs_block[part])
                yield group, reader.measure(group)
