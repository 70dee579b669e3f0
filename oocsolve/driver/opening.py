"""Open the paged system for a stage, with any copy of A or b that its route calls for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import psutil

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Array, Steps
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Stage
from oocsolve.driver.working_copies import WorkingCopies
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.paging.budget import Paging
from oocsolve.paging.executor import Executor, ThreadExecutor
from oocsolve.paging.pager import Pager
from oocsolve.paging.penalty import PenalisedExecutor, PenaltyGroups
from oocsolve.paging.reader import GroupReader, Rhs
from oocsolve.paging.scale import Magnitudes, column_sizes, shift
from oocsolve.paging.staging import Copy, RhsRoute, make_copy, paging_of_copy, read_whole
from oocsolve.storage.matrices.memory import ArrayMatrix
from oocsolve.storage.rechunk import rechunk_memory
from oocsolve.storage.stores.scratch import PositionalFile
from oocsolve.views.base import view_of
from oocsolve.views.columns import ColumnRange
from oocsolve.views.weights import KnownWeights, Weighting, count_rows

# How often a pass pauses for signals and progress. Each pause idles a worker for part of a group.
_PAUSE_SECONDS = 0.5
# A method that makes no more sweeps than this gains nothing from the page cache.
_FEW_SWEEPS = 2.5


class SystemOpener:
    """Opens the system for each stage, and keeps a copy of the data for as long as stages share it."""

    def __init__(
        self, problem: OpenProblem, options: SolveOptions, rhs_route: RhsRoute, counter: IOCounter, resumed_bytes: int
    ) -> None:
        """`resumed_bytes` of the budget hold a state from a checkpoint, so a copy of A must do without them."""
        self._resumed_bytes = resumed_bytes
        self._problem, self._options, self._rhs_route, self._counter = problem, options, rhs_route, counter
        self._rhs_in_scratch: Matrix | None = None
        self._held_rhs: Rhs | None = None
        self._copy: tuple[Copy, bool, Matrix] | None = None
        self._working_copies = WorkingCopies(options.scratch_folder, counter)

    def open(
        self,
        problem: OpenProblem,
        stage: Stage,
        magnitudes: Magnitudes,
        open_scratch: Callable[[int], PositionalFile],
        stack: ExitStack,
    ) -> Steps[System]:
        """Open the whole problem, or a batch of it. The system's threads and files last until `stack` closes."""
        options, counter, scale = self._options, self._counter, magnitudes.scale
        by_columns = stage.needs.by_columns
        self._working_copies.drop_unused(stage, scale)
        rhs = yield from self.open_rhs(problem.part.batch if problem.part else problem.rhs, stage)
        matrix, paging = yield from self._open_matrix(stage)
        if problem.part is not None:
            rhs = rhs.chosen(problem.part.columns)
            if not problem.part.rows.all():  # The rows go only now, so that all parts share any copy of A or b.
                present = Weighting(KnownWeights(0, problem.part.rows))
                rhs = replace(rhs, matrix=view_of(rhs.matrix, present))
                matrix = view_of(matrix, present.transposed() if by_columns else present)
        # The cache pays for a matrix that is read many times, if it fits there.
        revisited = stage.sweeps > _FEW_SWEEPS and not (paging.all_resident or stage.is_rounded or stage.plain_bytes)
        fits = paging.groups.offsets[-1] * matrix.layout.stored_dtype.itemsize < psutil.virtual_memory().available
        reader = GroupReader(matrix, None if by_columns else rhs, paging.held, by_columns)
        (plain, rounded), bypass = self._working_copies.open(stage, matrix, scale), not (revisited and fits)
        pager = Pager(reader, paging, magnitudes, counter, bypass_cache=bypass, plain=plain, rounded=rounded)
        stack.callback(pager.close)
        executor: Executor
        pause_every, penalty = min(_PAUSE_SECONDS, options.checkpoint_every), None
        if options.client is None:
            executor = ThreadExecutor(pager, pause_every)
        else:
            from oocsolve.paging.cluster import ClusterExecutor

            executor = ClusterExecutor(options.client, reader, paging, magnitudes, counter)
        stack.callback(executor.close)
        if problem.penalty is not None:
            beside = rhs.n_rhs, matrix.dtype
            penalty = PenaltyGroups(problem.penalty, paging.groups, beside, stage.budget.memory, magnitudes, counter)
            executor = PenalisedExecutor(executor, penalty, pause_every)
        start = None if problem.x0 is None else scale.solution_in(problem.x0)
        kind = partial(ColumnSystem, rhs=self._all_of(rhs, magnitudes)) if by_columns else RowSystem
        return kind(
            shape=problem.shape,
            n_rhs=rhs.n_rhs,
            dtype=matrix.dtype,
            sparse=matrix.layout.nonzeros is not None,
            memory=stage.budget.memory,
            options=options,
            acceptance=problem.acceptance(options.tol, scale),
            anchor=None if problem.objective.is_penalised else start,
            guess=start,
            pager=pager,
            executor=executor,
            scratch_file=open_scratch,
            scale=scale,
            count_rows=partial(count_rows, problem.weights, problem.matrix.shape[0], counter),
            penalty=penalty,
            bounds=problem.bounds and problem.bounds.scaled(scale, rhs.n_rhs),
        )

    def close(self) -> None:
        self._drop_copy()
        self._working_copies.close()
        self._held_rhs = None
        if self._rhs_in_scratch is not None:
            self._rhs_in_scratch.close()

    def open_rhs(self, rhs: Rhs, stage: Stage) -> Steps[Rhs]:
        """b, or a batch of it. A copy in scratch is of all of b, and a copy in memory is of the batch."""
        if self._rhs_route.scratch:
            batch = rhs.matrix if isinstance(rhs.matrix, ColumnRange) else None
            if self._rhs_in_scratch is None:
                self._rhs_in_scratch = yield from self._copied(
                    batch.whole if batch else rhs.matrix, Copy.SCRATCH, stage
                )
            copy: Any = self._rhs_in_scratch
            rhs = replace(rhs, matrix=ColumnRange(copy, batch.start, batch.start + batch.shape[1]) if batch else copy)
        if not self._rhs_route.held:
            return rhs
        if self._held_rhs is None or self._held_rhs.first_column != rhs.first_column:
            self._held_rhs = None
            if isinstance(rhs.matrix, DenseMatrix):
                copy = ArrayMatrix(read_whole(rhs.matrix, self._rhs_route.readers, self._counter), rhs.matrix.name)
            else:
                copy = yield from self._copied(rhs.matrix, Copy.MEMORY, stage)
                copy = ArrayMatrix(copy.array.toarray(), copy.name)
            self._held_rhs = replace(rhs, matrix=copy, held=True)
        return self._held_rhs

    def _open_matrix(self, stage: Stage) -> Steps[tuple[Matrix, Paging]]:
        route, budget, by_columns = stage.route, stage.budget, stage.needs.by_columns
        matrix = self._problem.matrix.transposed() if by_columns else self._problem.matrix
        if self._copy is not None and self._copy[:2] != (route.copy, by_columns):
            self._drop_copy()
        if route.copy is Copy.NONE:
            return matrix, route.paging
        if self._copy is None:
            self._copy = route.copy, by_columns, (yield from self._copied(matrix, route.copy, stage))
            self._counter.loaded(route.setup_passes, groups=int(route.copy is Copy.MEMORY))
        return self._copy[2], paging_of_copy(self._copy[2], route, stage.needs, budget, self._counter)

    def _copied(self, matrix: Matrix, copy: Copy, stage: Stage) -> Steps[Matrix]:
        memory = stage.budget.memory
        if copy is Copy.SCRATCH:
            memory = max(memory - self._resumed_bytes, rechunk_memory(matrix))
        return make_copy(matrix, copy, memory, self._options.scratch_folder, self._counter)

    def _all_of(self, rhs: Rhs, magnitudes: Magnitudes) -> Array:
        values = rhs.read(0, rhs.matrix.shape[0], self._counter)
        magnitudes.observe(np.concatenate([[0.0], column_sizes(values)]))
        shift(values, -magnitudes.scale.rhs)
        return values

    def _drop_copy(self) -> None:
        if self._copy is not None:
            self._copy[2].close()
        self._copy = None
