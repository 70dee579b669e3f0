"""`diagnose`: run a rule on a small problem, and compare its behaviour with what the convergence theory requires.

docs/rules.md cites the theory, and explains N, π, the stopping times τ and Meany's bound γ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np

from oocsolve.api.stepping import Stepper, block_for, load_whole, problem_for
from oocsolve.core.checks import check_count, check_number, check_seed
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block
from oocsolve.selection.rule import Rule, Selector
from oocsolve.storage.opening.sources import open_matrix

# A unit vector counts as lying in a span if its component outside the span is shorter than this.
_IN_SPAN = 1e-7
# A trial ends when the error falls to this share of the initial error, before rounding blurs the spans.
_CONVERGED = 1e-5
# A step shorter than this share of the initial error is rounding noise, and counts as no step (χ = 0 in the theory).
_NO_STEP = 1e-13
# Beyond this condition, a sound rule may leave a part of the error untouched for all the steps of a trial.
_SLOW_CONDITION = 100
_STEPS_PER_ROW = 40
_LARGEST_SIDE = 500


@dataclass(frozen=True)
class Diagnosis:
    """The behaviour of a rule in a few trials, which is evidence about the rule but not a proof."""

    rank: int
    memory: int | None
    """The rule's N: the number of past steps that a choice may depend on."""
    exploration: float | None
    """The rule's π: a lower bound on the probability of leaving any subspace within N steps."""
    bound: float | None
    """1 + N·rank/π, which bounds the mean of the stopping times."""
    stopping_times: tuple[int, ...]
    """The number of steps in each interval. An interval ends when the error lies in the span of its earlier errors."""
    contractions: tuple[float, ...]
    """For each interval, the ratio of the final to the initial squared error, within the span of its steps."""
    meany_bounds: tuple[float, ...]
    """For each interval, Meany's upper bound γ on the contraction."""
    unused: tuple[int, ...]
    """Nonzero rows (or columns) that no step touched."""
    findings: tuple[str, ...]
    """Sentences that describe each fault found in the rule."""
    explores: bool
    """False if a trial left part of the error outside the span of the rule's later steps."""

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
    memory, exploration = selector.guarantee(block)
    for name, value in ("memory", memory), ("exploration", exploration):
        if value is not None:
            check_number(value, f"The rule's {name}")
    runs = [_RuleTrial(rows, action, selector, rng) for _ in range(trials)]
    times = [time for run in runs for time in run.times]
    rank = runs[0].rank
    bound = 1 + memory * rank / exploration if memory and exploration else None
    unused = tuple(int(i) for i in block.active if not any(run.used[i] for run in runs))

    findings = []
    stuck = max(run.out_of_reach for run in runs)
    if stuck > _CONVERGED and (stand_in := _well_conditioned(rows, rank)) is not None:
        stuck = max(_RuleTrial(stand_in, action, selector, rng).out_of_reach for _ in range(trials))
    if stuck > _CONVERGED:
        findings.append(f"It fails to explore: {stuck:.2g} of the error lies outside the span of its later steps.")
    elif unused and _RuleTrial(np.eye(block.size, dtype=rows.dtype), action, selector, rng).out_of_reach > _CONVERGED:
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


def _well_conditioned(rows: Any, rank: int) -> Any:
    """A with its nonzero singular values set to 1, or None if A's own condition is moderate.

    The same sets of rows, and of columns, are dependent as in A, so a rule that cannot span A cannot span this matrix.
    """
    from scipy.sparse import csr_array

    dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    if values[0] <= _SLOW_CONDITION * values[rank - 1]:
        return None
    evened = left[:, :rank] @ right[:rank] * np.outer(dense.any(axis=1), dense.any(axis=0))
    return evened if isinstance(rows, np.ndarray) else csr_array(evened)


class _RuleTrial:
    """One run of a rule on A·x = 0 from a random start. The error is x for row action, and Ax for column action."""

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
        """Return the unit vector along which a step moves the error, and mark the rows that the step used."""
        weights = np.eye(1, block.size, w)[0] if isinstance(w, int) else w
        self.used |= weights != 0
        direction = dense @ weights if column else dense.conj().T @ weights
        return np.asarray(direction / (np.linalg.norm(direction) or 1))

    def _follow(self, error: Array, moves: Iterator[tuple[Array, Array]], limit: int) -> None:
        """Split the steps into intervals, and record each interval.

        If the run does not converge, `out_of_reach` becomes the share of the error that lies outside the span of
        the second half of the steps.
        """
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
        """Record the length, contraction and Meany bound of one interval.

        The bound is 1 minus the least Gram determinant of a maximal independent subset of the directions. Only the
        last direction can depend on the others, so those subsets are easy to list.
        """
        q, r = np.linalg.qr(directions)
        count = directions.shape[1]
        dependent = len(r) < count or abs(r[-1, -1]) < _IN_SPAN
        count -= dependent
        determinant = float(np.prod(abs(r.diagonal()[:count]) ** 2))
        # Swapping the last direction for direction i multiplies the determinant by its squared coefficient on i.
        if dependent:
            squares = abs(np.linalg.solve(r[:count, :count], r[:count, count])) ** 2
            determinant *= squares[squares > _IN_SPAN**2].min(initial=1.0)
        before, after = (np.linalg.norm(q[:, :count].conj().T @ error) ** 2 for error in (begin, end))
        self.times.append(steps)
        self.contractions.append(float(after / before))
        self.bounds.append(max(0.0, 1 - determinant))


class _Span:
    """A growing subspace, held as an orthonormal basis."""

    def __init__(self, first: Array) -> None:
        self._basis = [first / np.linalg.norm(first)] if first.any() else []

    def outside(self, vector: Array) -> Array:
        """Return the component orthogonal to the span. Projecting twice removes the rounding of the first time."""
        basis = np.reshape(self._basis, (-1, len(vector)))
        for _ in range(2):
            vector = vector - (basis.conj() @ vector) @ basis
        return vector

    def extend(self, unit: Array) -> bool:
        """Add a unit vector to the span. Return False if the vector was in the span already."""
        rest = self.outside(unit)
        if grows := bool(np.linalg.norm(rest) > _IN_SPAN):
            self._basis.append(rest / np.linalg.norm(rest))
        return grows
