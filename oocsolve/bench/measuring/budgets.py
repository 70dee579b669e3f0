"""The memory budgets at which a study runs its trials."""

from __future__ import annotations

from collections.abc import Sequence

from oocsolve.bench.measuring.measure import Task
from oocsolve.bench.records.sweep import DIRECT, Trial
from oocsolve.core.matrix import Matrix, SparseMatrix
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.errors import BudgetError, InputError
from oocsolve.paging.budget import default_memory

# The default budgets are the size of A divided by this number, and by its square. Both are small enough that paging
# decides the cost, and they are far enough apart to show what more memory gains.
_BUDGET_STEP = 4
# In its very least budget, a direct method reads a few rows at a time, or copies A first. So its groups are given
# this share of that budget on top, and at least this many bytes.
_GROUP_SHARE, _LEAST_GROUP_BYTES = 0.25, 1_000_000
# A budget is near another if it is within this factor.
_NEAR = 2


def nbytes_of(matrix: Matrix) -> int:
    """The size of a matrix in memory."""
    if isinstance(matrix, SparseMatrix):
        return (matrix.layout.nonzeros or 0) * (matrix.dtype.itemsize + matrix.index_dtype.itemsize)
    return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize


def default_budgets(task: Task) -> list[int]:
    """A quarter and a sixteenth of the size of A, leaving out a budget that is too small for auto or row action.

    The first is capped at the default budget of `solve`. If neither is enough, the result is the smallest budget in
    which both run.
    """
    first = min(nbytes_of(task.problem.matrix) // _BUDGET_STEP, default_memory())
    budgets: list[int] = []
    for size in (first, first // _BUDGET_STEP):
        memory = parse_size(format_size(max(size, 1)))
        needed = max(_enough(task, Trial(method, memory)) for method in ("auto", "kaczmarz"))
        if needed > memory:
            return budgets or [needed]
        budgets.append(memory)
    return budgets


def direct_budget(task: Task, budgets: Sequence[int], *, named: bool) -> int | None:
    """The least budget at which the direct method works well, or None if the study has no reason to add it.

    `named` says whether the caller chose the `budgets`. The result is then None unless they all fall just short.
    """
    try:
        least = _enough(task, Trial(DIRECT, min(budgets)))
        if least == min(budgets) and not named:
            least = _enough(task, Trial(DIRECT, 1))
    except InputError:  # The method does not suit the problem.
        return None
    memory = parse_size(format_size(least + max(_GROUP_SHARE * least, _LEAST_GROUP_BYTES), round_up=True))
    if named:
        is_wanted = max(budgets) < least <= _NEAR * max(budgets)
    else:
        is_paged = max(budgets) < nbytes_of(task.problem.matrix) or max(budgets) < least
        is_wanted = is_paged and not any(memory <= budget <= _NEAR * memory for budget in budgets)
    return memory if is_wanted and memory <= default_memory() else None


def _enough(task: Task, trial: Trial) -> int:
    """The trial's budget if that is enough for it, and otherwise the least budget that is."""
    try:
        task.plan(trial)
    except BudgetError as error:
        return error.needed or trial.memory
    return trial.memory
