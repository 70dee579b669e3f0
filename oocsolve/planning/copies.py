"""Give the stages of a plan their working copies, where those spare many reads and scratch has ample room."""

from __future__ import annotations

import os
from dataclasses import replace

from oocsolve.core.matrix import Matrix
from oocsolve.driver.stage import Stage
from oocsolve.methods.refined.method import Refined
from oocsolve.paging.plain_copy import plain_bytes
from oocsolve.paging.rounded_copy import ITEMSIZE
from oocsolve.paging.staging import Copy, choose_route
from oocsolve.planning.choice import Choice
from oocsolve.planning.stages import StageBuilder
from oocsolve.storage.stores import scratch

# A plain copy is made for more than this many reads. Remote data gets one for any iteration.
_MANY_PASSES = 3.5
# The copies take at most this share of the free space that the methods leave.
_ROOM_SHARE = 0.5
# A rounded copy must be expected to leave at most this share of the reads.
_ROUNDED_GAIN = 0.8
# A smaller A is solved sooner than the compiled rounding is loaded.
_LEAST_ROUNDED_BYTES = 32_000_000
# With a looser tolerance, an iteration ends before the copy has paid for itself.
_LOOSEST_TOL = 1e-6
# Making the copy takes a pass, and verifying x another. A lower `max_passes` than this would leave x where it began.
_FEWEST_PASSES = 3
# A matrix so near to square that it needs more iterations than this is seldom conditioned well enough.
_MOST_ITERATIONS = 300
# The kernels take the columns of b in turn, so with more than these a matrix product on the exact data is faster.
_MOST_RHS = 4
# All of the rounded copy is held in memory if it takes at most this share of the budget.
_HELD_SHARE = 0.7
# A sweep of the rounded copy counts as a quarter of a pass, but may take half of the time.
_PATIENCE_SHARE = 0.5


def with_working_copies(choice: Choice, builder: StageBuilder) -> Choice:
    """A copy spares reads, but has no part in the choice of the methods."""
    options, stages = builder.options, choice.stages + choice.if_symmetric
    if not options.working_copy or not builder.local or options.skip_nan or builder.problem.matrix.in_memory:
        return choice
    plain, rounded = [_plain_bytes(stage, builder) for stage in stages], [_rounded(stage, builder) for stage in stages]
    if not any(plain) and not any(rounded):
        return choice
    room, (n_rows, n_cols) = _room(stages, builder), builder.problem.matrix.shape
    plain = [nbytes * (nbytes <= room) for nbytes in plain]
    nbytes = max(((n_rows - stage.held_rows) * n_cols * ITEMSIZE for stage in rounded if stage), default=0)
    stages = [
        replace(stage, plain_bytes=own, rounded=other and replace(other, plain_bytes=own))
        for stage, own, other in zip(stages, plain, rounded, strict=True)
    ]
    # A run with a checkpoint is meant to carry on beyond its limit, so it starts as an unlimited run would.
    is_cut_short = options.checkpoint is None and (options.max_passes or _FEWEST_PASSES) < _FEWEST_PASSES
    general, rounds = len(choice.stages), any(rounded) and not is_cut_short and nbytes <= max(room - max(plain), 0)
    return replace(choice, stages=stages[:general], if_symmetric=stages[general:], rounds=rounds)


def _room(stages: list[Stage], builder: StageBuilder) -> float:
    """The bytes that the copies may take. There are none unless scratch is a folder on a disk that can be written."""
    try:
        folder = builder.copies_folder
    except FileNotFoundError:  # The system has no usable temporary folder.
        return 0
    if scratch.is_in_memory(folder) or not os.access(folder, os.W_OK):
        return 0
    taken = max(sum(builder.scratch_use(stage).values()) for stage in stages)
    return _ROOM_SHARE * (scratch.room(folder) - taken)


def _plain_bytes(stage: Stage, builder: StageBuilder) -> int:
    """The size of the stage's plain copy, with b if that is as costly to read, or 0 if there is to be none."""
    matrix, rhs, route = builder.problem.matrix, builder.problem.rhs, stage.route
    is_long = builder.batches * route.passes(stage.sweeps) > _MANY_PASSES or (stage.iterates and matrix.layout.remote)
    if route.copy is not Copy.NONE or route.paging.all_resident or not (is_long and _is_costly(matrix)):
        return 0
    is_streamed = not (builder.rhs_route.held or builder.rhs_route.scratch or stage.needs.by_columns)
    with_rhs = is_streamed and builder.batches == 1 and _is_costly(rhs.matrix)
    own = plain_bytes(matrix.transposed() if stage.needs.by_columns else matrix)
    return own + with_rhs * matrix.shape[0] * rhs.n_rhs * rhs.dtype.itemsize


def _is_costly(matrix: Matrix) -> bool:
    return matrix.layout.remote or matrix.layout.compressed


def _rounded(stage: Stage, builder: StageBuilder) -> Stage | None:
    """The form of the stage that iterates on a rounded copy, if the problem suits one."""
    size, budget, correcting = builder.size, stage.budget, stage.method.correcting_of(builder.size)
    suits = not (size.sparse or size.extras or size.is_wide) and size.itemsize == 8
    suits = suits and size.batches == 1 and size.n_rhs <= _MOST_RHS
    is_long = builder.options.tol <= _LOOSEST_TOL and size.entries * size.itemsize >= _LEAST_ROUNDED_BYTES
    if correcting is None or not (suits and is_long) or size.krylov_iterations > _MOST_ITERATIONS:
        return None
    method, row_bytes = Refined(stage.method, correcting), size.n_cols * ITEMSIZE
    needs, sweeps, whole = method.memory_needs(size), method.cost(size).sweeps, size.n_rows * row_bytes
    for held in [whole, 0] if whole <= _HELD_SHARE * budget.memory else [0]:
        left = replace(budget, memory=budget.memory - held)
        route = choose_route(builder.profile(False), needs, left, stage.sweeps, hold=False, may_copy=True)
        if route is None or route.copy is not stage.route.copy or route.paging.spare < needs.reserved:
            continue
        held_rows = min((budget.memory - route.paging.peak) // row_bytes, size.n_rows)
        route = replace(route, paging=replace(route.paging, peak=route.paging.peak + held_rows * row_bytes))
        rounded = replace(stage, method=method, needs=needs, route=route, sweeps=sweeps, held_rows=held_rows)
        rounded = replace(
            rounded, patience=_PATIENCE_SHARE * stage.patience, most_sweeps=_PATIENCE_SHARE * stage.most_sweeps
        )
        if rounded.passes(sweeps) <= _ROUNDED_GAIN * stage.passes(stage.sweeps):
            return rounded
    return None
