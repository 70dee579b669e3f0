"""`iterate`: row or column action one step at a time, on a matrix that is held in memory as one group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from oocsolve.core.checks import check_seed
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.driver.problem import open_problem
from oocsolve.errors import BudgetError, InputError
from oocsolve.paging.budget import default_memory
from oocsolve.paging.reader import GroupReader, apply_scale
from oocsolve.paging.scale import Magnitudes, shift
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.rule import Custom, Rule, Selector


@dataclass(frozen=True, eq=False)
class Step:
    """One update of the iterate, as `iterate` yields it."""

    x: Array
    """The iterate after the update."""
    w: int | Array
    """The index of the row or column, or the vector, that the rule chose."""
    state: Any
    """The rule's state after the update."""


def iterate(
    A: Any,
    b: Any,
    *,
    rule: str | Selector | Rule,
    action: Literal["row", "column"] = "row",
    x0: Any = None,
    seed: int = 0,
) -> Iterator[Step]:
    """Yield every update that a rule makes, without end, to study the rule on a problem that fits in memory.

    There are no groups, no remembered directions and no stopping test, so these are the published methods.
    """
    check_seed(seed)
    rows, rhs, start, exponent = load_whole(A, b, x0)
    stepper = Stepper(block_for(rows, action), selector_for(rule), np.random.default_rng(seed))
    return stepper.steps(*problem_for(rows, rhs, start, action), column=action == "column", exponent=exponent)


def load_whole(A: Any, b: Any, x0: Any) -> tuple[Any, Array, Array, int]:
    """Read A, b and x0 into memory, scaled and in one dtype. Also return e, where 2^e undoes the scaling of x."""
    with open_problem(A, b, x0, OpenOptions()) as problem:
        matrix, rhs = problem.matrix, problem.rhs
        if rhs.matrix.shape[1] > 1:
            raise InputError(f"b must be one vector here, but has {rhs.matrix.shape[1]} columns.")
        if 16 * (matrix.layout.nonzeros or matrix.shape[0] * matrix.shape[1]) > default_memory():
            raise BudgetError(f"{matrix.name} is too large to hold in memory and study by steps. Use solve.")
        reader = GroupReader(matrix, rhs)
        group = reader.whole(IOCounter())
        scale = Magnitudes(reader.measure(group)).scale
        scale = replace(scale, rhs=np.full_like(scale.rhs, scale.rhs.max()))
        apply_scale(group, scale)
        values = rhs.presented(group.rhs)[:, 0]
        start = np.zeros(matrix.shape[1]) if problem.x0 is None else rhs.presented(scale.solution_in(problem.x0))[:, 0]
        return (
            group.rows.astype(values.dtype, copy=False),
            values,
            start.astype(values.dtype),
            int(scale.rhs[0] - scale.matrix),
        )


def block_for(rows: Any, action: str) -> Block:
    """Return the block M, whose rows are the rows of A for row action, and the columns of A for column action."""
    if action not in ("row", "column"):
        raise InputError(f"action must be 'row' or 'column', not {action!r}.")
    if action == "column":
        rows = np.ascontiguousarray(rows.T) if isinstance(rows, np.ndarray) else rows.T.tocsr()
    return Block(rows, spare=default_memory())


def problem_for(rows: Any, rhs: Array, start: Array, action: str) -> tuple[Array, Array]:
    """Return the residual of M's equations at x0, and x0: the two arrays that `Stepper.steps` takes."""
    residual = rhs - rows @ start
    return (rows.T @ residual.conj() if action == "column" else residual), start


@dataclass(frozen=True)
class Stepper:
    """Applies a rule to one block, a step at a time."""

    block: Block
    selector: Selector
    rng: np.random.Generator

    def __post_init__(self) -> None:
        # `workspace` raises an InputError if the rule has a basis that does not fit this matrix.
        self.selector.workspace(self.block.size, self.block.width, self.block.rows.dtype.itemsize)

    def steps(self, target: Array, start: Array, *, column: bool, exponent: int = 0) -> Iterator[Step]:
        """Yield steps without end, or yield nothing if M is zero. Each x is multiplied by 2^exponent."""
        correction, selector, state = Correction(self.block, target), self.selector, None

        def position(correction: Correction) -> Array:
            x = start + (correction.y.conj() if column else correction.delta)
            shift(x, exponent)
            return x

        if isinstance(selector, Custom):
            selector = replace(selector, position=position)
        while len(self.block.active):
            state = selector.advance(correction, state, self.rng, 1)
            if correction.steps % self.block.size == 0:
                correction.residual(fresh=True)
            w = correction.last
            yield Step(position(correction), w.conj() if column and isinstance(w, np.ndarray) else w, state)
