"""Watch a rule on a small problem, and compare what it does with what the theory asks of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np

from oocsolve.api.stepping import Stepper, block_for, load_whole, problem_for
from oocsolve.core.types import Array
from oocsolve.driver.options import check_seed
from oocsolve.errors import InputError
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block
from oocsolve.selection.rule import Rule, Selector, check_count
from oocsolve.storage.opening.sources import open_matrix

# A unit vector with less than this outside a span lies in it.
_IN_SPAN = 1e-7
# A trial ends when the error is this share of the first, before rounding blurs the spans.
_CONVERGED = 1e-5
# A step shorter than this share of the first error is rounding, and counts as none (the paper's χ = 0).
_NO_STEP = 1e-13
_STEPS_PER_ROW = 40
_LARGEST_SIDE = 500


@dataclass(frozen=True)
class Diagnosis:
    """What a rule did in a few trials. It is evidence, and no proof."""

    rank: int
    memory: int | None
    """The rule's N."""
    exploration: float | None
    """The rule's π."""
    bound: float | None
    """1 + N·rank/π, which bounds the mean of the stopping times."""
    stopping_times: tuple[int, ...]
    """The steps from each τ to the next: until the error returns to the span of the errors since."""
    contractions: tuple[float, ...]
    """The fall of the squared error over each, within the span of its steps, where Meany's inequality holds."""
    meany_bounds: tuple[float, ...]
    """γ for each."""
    unused: tuple[int, ...]
    """Nonzero rows (or columns) that no step touched."""
    findings: tuple[str, ...]
    """What speaks against the rule."""
    explores: bool

    def __str__(self) -> str:
        times, lines = self.stopping_times, []
        if times:
            against = "no N and π are declared" if self.bound is None else f"the bound on the mean is {self.bound:.4g}"
            lines.append(f"{len(times)} stopping times: mean {np.mean(times):.4g}, longest {max(times)}; {against}.")
            ratio = max(c / g if g else 0.0 for c, g in zip(self.contractions, self.meany_bounds, strict=True))
            lines.append(
                f"Contractions: median {np.median(self.contractions):.3g}, at most {ratio:.3g} of Meany's bound."
            )
        lines += self.findings or ["Nothing speaks against the rule."]
        return "\n".join([*lines, "This is evidence from a few trials on one matrix, and no proof."])


def diagnose(
    rule: str | Selector | Rule, A: Any, *, action: Literal["row", "column"] = "row", trials: int = 5, seed: int = 0
) -> Diagnosis:
    """Run a rule from random starts on a consistent system with this A, of at most 500 rows and columns."""
    check_count(trials, "trials")
    check_seed(seed)
    shape = open_matrix(A).shape
    if max(shape) > _LARGEST_SIDE:
        raise InputError(f"diagnose is for at most {_LARGEST_SIDE} rows and columns, not {shape[0]}×{shape[1]}.")
    rows, selector, rng = (load_whole(A, np.zeros(shape[0]), None)[0], selector_for(rule), np.random.default_rng(seed))
    block = block_for(rows, action)
    if not len(block.active):
        raise InputError("A is zero, so there is no step to observe.")
    runs = [_Trial(rows, action, selector, rng) for _ in range(trials)]
    times = [time for run in runs for time in run.times]
    rank, (memory, exploration) = runs[0].rank, selector.guarantee(block)
    bound = 1 + memory * rank / exploration if memory and exploration else None
    unused = tuple(int(i) for i in block.active if not any(run.used[i] for run in runs))

    findings = []
    if (stuck := max(run.out_of_reach for run in runs)) > _CONVERGED:
        findings.append(f"It fails to explore: {stuck:.2g} of the error lies outside the span of its later steps.")
    elif unused and _Trial(np.eye(block.size, dtype=rows.dtype), action, selector, rng).out_of_reach > _CONVERGED:
        findings.append("It fails to explore: the other rows make up for it here, but not where all are orthogonal.")
    explores = not findings
    if findings and unused:
        findings.append(f"It never picks the {action}s {', '.join(map(str, unused))}.")
    if bound is not None and times and np.mean(times) - 3 * np.std(times) / math.sqrt(len(times)) > bound:
        findings.append("The stopping times are longer than the declared N and π allow.")
    contractions = tuple(value for run in runs for value in run.contractions)
    bounds = tuple(value for run in runs for value in run.bounds)
    return Diagnosis(
        rank, memory, exploration, bound, tuple(times), contractions, bounds, unused, tuple(findings), explores
    )


class _Trial:
    """One run on A·x = 0, in the paper's terms: the error y is x for row action, and Ax for column action."""

    def __init__(self, rows: Any, action: str, selector: Selector, rng: np.random.Generator) -> None:
        dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
        block = block_for(rows, action)
        self.rank = int(np.linalg.matrix_rank(dense))
        self.used = np.zeros(block.size, bool)
        self.times: list[int] = []
        self.contractions: list[float] = []
        self.bounds: list[float] = []
        self.out_of_reach = 0.0
        start = np.linalg.pinv(dense) @ (dense @ rng.standard_normal(dense.shape[1]))
        column = action == "column"
        steps = Stepper(block, selector, rng).steps(
            *problem_for(rows, np.zeros(len(dense)), start, action), column=column
        )
        limit = _STEPS_PER_ROW * max(block.size, 25)
        moves = (
            (dense @ s.x if column else s.x, self._direction(dense, block, s.w, column)) for s in islice(steps, limit)
        )
        self._follow(dense @ start if column else start, moves, limit)

    def _direction(self, dense: Array, block: Block, w: int | Array, column: bool) -> Array:
        weights = np.eye(1, block.size, w)[0] if isinstance(w, int) else w
        self.used |= weights != 0
        direction = dense @ weights if column else dense.conj().T @ weights
        return np.asarray(direction / (np.linalg.norm(direction) or 1))

    def _follow(self, error: Array, moves: Iterator[tuple[Array, Array]], limit: int) -> None:
        first, begin, began = float(np.linalg.norm(error)), error, 0
        errors, later, directions = _Span(error), _Span(error[:0]), []
        for count, (after, direction) in enumerate(moves, 1):
            moved, error = np.linalg.norm(after - error) > _NO_STEP * first, after
            if count > limit // 2:
                later.extend(direction)
            if moved:
                directions.append(direction)
                if not errors.extend(direction):
                    self._record(count - began, begin, error, np.column_stack(directions))
                    begin, began, errors, directions = error, count, _Span(error), []
            if np.linalg.norm(error) <= _CONVERGED * first:
                return
        self.out_of_reach = float(np.linalg.norm(later.outside(error))) / first

    def _record(self, steps: int, begin: Array, end: Array, directions: Array) -> None:
        """Only the last direction can depend on the others, so the independent subsets are easy to list."""
        q, r = np.linalg.qr(directions)
        count = directions.shape[1]
        dependent = len(r) < count or abs(r[-1, -1]) < _IN_SPAN
        count -= dependent
        determinant = float(np.prod(abs(r.diagonal()[:count]) ** 2))
        if dependent:  # In place of direction i it multiplies the determinant by its squared coefficient on i.
            squares = abs(np.linalg.solve(r[:count, :count], r[:count, count])) ** 2
            determinant *= squares[squares > _IN_SPAN**2].min(initial=1.0)
        before, after = (np.linalg.norm(q[:, :count].conj().T @ error) ** 2 for error in (begin, end))
        self.times.append(steps)
        self.contractions.append(float(after / before))
        self.bounds.append(max(0.0, 1 - determinant))


class _Span:
    def __init__(self, first: Array) -> None:
        self._basis = [first / np.linalg.norm(first)] if first.any() else []

    def outside(self, vector: Array) -> Array:
        basis = np.reshape(self._basis, (-1, len(vector)))
        for _ in range(2):
            vector = vector - (basis.conj() @ vector) @ basis
        return vector

    def extend(self, unit: Array) -> bool:
        """False if the vector was in the span already."""
        rest = self.outside(unit)
        if grows := bool(np.linalg.norm(rest) > _IN_SPAN):
            self._basis.append(rest / np.linalg.norm(rest))
        return grows
