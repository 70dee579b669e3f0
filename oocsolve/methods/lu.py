"""Out-of-core LU of a square matrix, with partial pivoting across all groups, then refinement.

A row group of A is a block of columns of Aᵀ, so this is a left-looking factorisation of Aᵀ. As many groups as
fit form a panel. Each finished strip of columns is read back from scratch and applied to the panel, and then
the panel's own strips are factored and written. A strip keeps the row order in which it was factored, so
nothing in scratch is ever rewritten, and a checkpoint need not copy it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, sketch
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import rank_cutoff
from oocsolve.linalg.products import norms, squared_norms
from oocsolve.linalg.system import RowSystem, System
from oocsolve.methods.base import Cost, Estimate, Handover, Method, ProblemSize, Role, Run, Solver
from oocsolve.paging.budget import MemoryNeeds, Paging
from oocsolve.paging.groups import Groups

# Matrix products reach full speed at about this inner dimension; wider strips only take room from the panel.
_WIDEST_STRIP = 256
# This many random right-hand sides are solved along with b: half to estimate ‖A⁻¹‖, and half to estimate it for A with
# its rows and columns scaled.
_PROBES = 8
# Each refinement costs a pass, so their number is bounded even while each halves the residual.
_MOST_REFINEMENTS = 5
# x is refined at least once if its estimated error is above _WORTH_A_PASS, and is also _WORTH_A_PASS_OVER_ROUNDING
# times what rounding explains.
_WORTH_A_PASS, _WORTH_A_PASS_OVER_ROUNDING = 1e-8, 100
# The estimate of the error allows the noise in one direction this many times its typical size.
_NOISE_MARGIN = 3


@dataclass(frozen=True)
class LU(Method):
    """LU for square systems of any condition that are too large for `qr`: 2n³/3 flops, and scratch the size of A.

    It has no ridge. A singular matrix is detected and handed to a method that returns the minimum norm.
    """

    name = "lu"
    role = Role.DIRECT
    hands_over_to = ("qr", "cholesky", "lsqr")
    paging_in_state = ("groups", "spare")

    def refusal(self, problem: ProblemSize) -> str | None:
        if problem.n_rows != problem.n_cols:
            return f"lu needs a square matrix, not {problem.n_rows}×{problem.n_cols}. Use qr, lsqr or auto."
        return "lu cannot apply a ridge. Use qr, lsqr or auto." if problem.objective.is_penalised else None

    def merit(self, problem: ProblemSize) -> str:
        return "A is square, and an out-of-core LU is predicted to finish first"

    def cost(self, problem: ProblemSize) -> Cost:
        return Cost(2.0, 2 / 3 * problem.n_rows**3)

    def scratch_passes(self, problem: ProblemSize, paging: Paging) -> float:
        """A third of the factors are read for each panel, and all of them once and a half to solve and refine."""
        height = _panel_rows(paging.groups, paging.spare, problem.n_rows * problem.itemsize)
        return (math.ceil(problem.n_rows / height) - 1) / 3 + 1.5

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        size, row = problem.n_rows, problem.n_rows * problem.itemsize
        strip = strip_width(size, problem.itemsize, problem.memory)
        return MemoryNeeds(
            fixed=strip * row + 6 * problem.x_bytes + (3 * _PROBES + 8) * row,
            per_lane=problem.pass_lane_bytes,
            per_row=problem.pass_row_bytes,
            group_bytes=min(problem.pass_group_bytes, problem.memory // 32),
            panel_row_bytes=row,
            wanted=size * row,
            resident_rows=0,
            scratch=(size + strip) * row,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        assert isinstance(system, RowSystem)
        size, dtype = system.shape[0], system.dtype
        values = np.zeros((size, system.n_rhs + _PROBES), dtype, "F")
        return _LUSolver(
            system, state or LUState(np.zeros(size, np.int64), values, np.zeros(size), np.zeros((size, 2), dtype))
        )


def _panel_rows(groups: Groups, spare: int, row_bytes: int) -> int:
    """The rows of A in a panel: one group, and as many more as the spare memory holds."""
    return groups.most_rows + spare // row_bytes


def strip_width(size: int, itemsize: int, memory: int) -> int:
    """The columns of Aᵀ that are factored, written and read back together."""
    return max(1, min(_WIDEST_STRIP, size, memory // (8 * size * itemsize)))


@saveable("LUState")
@dataclass(eq=False)
class LUState:
    """How far the factorisation and the solves have come. The finished strips are in the factor file."""

    swaps: Array
    """The row swaps of every strip, as LAPACK gives them."""
    values: Array
    """The right-hand sides, which substitution turns into solutions in place: b and the probes, then each residual."""
    balanced_squares: Array
    """Squared column norms of A, once its rows are scaled to unit length."""
    sketch: Array
    """AᴴA times two fixed vectors, for an estimate of ‖A‖."""
    panel: Array | None = None
    loaded: int = 0
    """The number of groups that have been put in a panel."""
    applied: int = 0
    """The number of strips that have been applied to the present panel."""
    factored: int = 0
    """The number of strips that have been factored and written."""
    substituted: int = 0
    """The steps done in the present solve, which goes forward through the strips and then backward."""
    x: Array | None = None
    refinements: int = 0
    last_residual: float = math.inf
    condition: float = math.inf
    scaled_condition: float = math.inf
    deviations: Array | None = None
    """The typical change in each entry of x when each entry of b changes by the length of its row."""


class _LUSolver(Solver):
    """The solver that factors panel by panel, substitutes, and refines against the original A."""

    system: RowSystem
    state: LUState

    def __init__(self, system: RowSystem, state: LUState) -> None:
        self.system, self.state = system, state
        self._size = size = system.shape[0]
        self._groups = system.groups
        self._strip_width = strip_width(size, system.dtype.itemsize, system.memory)
        height = _panel_rows(self._groups, system.spare, size * system.dtype.itemsize)
        self._panels = _panels(self._groups.bounds, height)
        edges = [int(self._groups.bounds[group]) for group in self._panels]
        self._strips = [
            (left, min(left + self._strip_width, stop))
            for start, stop in pairwise(edges)
            for left in range(start, stop, self._strip_width)
        ]
        self._file = system.open_factor_file((size + self._strip_width) * size * system.dtype.itemsize)
        self._buffer = np.empty(size * self._strip_width, system.dtype)
        self._probes = np.random.default_rng(system.options.seed).standard_normal((size, _PROBES))

    def so_far(self) -> Candidate:
        state = self.state
        if state.x is None:
            return Candidate(self.best())
        return Candidate(
            state.x, trusted=True, rank=self._size, condition=state.condition, separation=1 / state.scaled_condition
        )

    def run(self) -> Run:
        system, state = self.system, self.state
        while state.factored < len(self._strips):
            if not (yield from self._factor_panel()):
                return Handover("A is singular")
            done = self._strips[state.factored - 1][1] / self._size
            yield Estimate(None, 0, 2 + (1 - done) * (1 + len(self._panels) / 3))
        while True:
            if state.values.size:
                yield from self._substitute()
                if state.x is None and not self._estimate_condition():
                    return Handover("A is singular to working precision")
                solution = state.values[:, : system.n_rhs]
                state.x = solution.copy() if state.x is None else state.x + solution
                state.values = np.zeros((self._size, 0), system.dtype)
                yield Estimate(None, 0, 1)
            check = yield from system.check(self.best(), keep_residual=True, unit_rows=True)
            outcome = self._judge(check)
            if outcome is not None:
                return outcome
            assert check.residual_vector is not None
            state.values, state.substituted = check.residual_vector, 0
            state.refinements, state.last_residual = state.refinements + 1, check.relative_residual
            yield Estimate(check.relative_residual, 1, 2)

    def _judge(self, check: Check) -> Candidate | Handover | None:
        """Return the answer or a handover, or None if x should be refined again."""
        state, acceptance = self.state, self.system.acceptance
        floor = acceptance.floor(check, trusted=True)
        helping = check.relative_residual < state.last_residual / 2 and state.refinements < _MOST_REFINEMENTS
        # Short rows can still be far from satisfied when the residual as a whole is at its floor.
        sensitivity = self.sensitivity()
        error = (
            float(acceptance.error(check, sensitivity).max()) if sensitivity and check.unit_rows is not None else 0.0
        )
        rounding = EPSILON * state.scaled_condition
        untried = not state.refinements and error > max(_WORTH_A_PASS, _WORTH_A_PASS_OVER_ROUNDING * rounding)
        if untried or (helping and (check.residual > floor).any()):
            return None
        if not acceptance.solved(check, floor).all():
            return Handover("refinement does not converge, so the factors have lost too many digits")
        return replace(self.so_far(), check=check, error=max(error, rounding))

    def sensitivity(self) -> Sensitivity | None:
        """The residual of LU is rounding noise, of whose norm about 1/√n lies in any one direction."""
        if self.state.deviations is None:
            return None
        deviations = self.state.deviations * _NOISE_MARGIN / math.sqrt(self._size)
        return Sensitivity.of_entries(deviations, self.system.column_squares, unit_rows=True)

    def _factor_panel(self) -> Steps[bool]:
        """Load, update and factor the next panel. Returns False at a pivot that is exactly zero."""
        state = self.state
        left = self._strips[state.factored][0]
        number = int(np.searchsorted(self._groups.bounds[self._panels], left, "right")) - 1
        first, last = self._panels[number], self._panels[number + 1]
        start, stop = int(self._groups.bounds[first]), int(self._groups.bounds[last])
        if state.panel is None:
            state.panel, state.applied = self._panel_room[:, : stop - start], 0
        yield from self._load(state.panel, start, last)
        while state.applied < state.factored:
            self._eliminate(state.applied, self._read(state.applied, lower=True, ahead=1), state.panel)
            state.applied += 1
            yield
        while state.factored < len(self._strips) and self._strips[state.factored][0] < stop:
            left, right = self._strips[state.factored]
            strip = state.panel[:, left - start : right - start]
            swaps = lapack.factor_lu(strip[left:])
            if swaps is None:
                return False
            state.swaps[left:right] = swaps
            self._write(state.factored, strip)
            self._forward(state.factored, strip[:right])
            self._eliminate(state.factored, strip[left:], state.panel[:, right - start :])
            state.applied = state.substituted = state.factored = state.factored + 1
            if right < stop:
                yield
        state.panel = None
        if state.factored == len(self._strips):
            vars(self).pop("_panel_room", None)
        return True

    @cached_property
    def _panel_room(self) -> Array:
        """One array for all panels. With a new array for each, the allocator may keep the freed ones resident."""
        widest = int(np.diff(self._groups.bounds[self._panels]).max())
        return np.empty((self._size, widest), self.system.dtype, "F")

    def _load(self, panel: Array, start: int, last: int) -> Steps[None]:
        """Copy the groups before `last` into the panel that begins at row `start`.

        The same read fills in the right-hand sides, and the sums from which the condition is estimated.
        """
        state, n_rhs, half = self.state, self.system.n_rhs, _PROBES // 2
        with self.system.stream(range(state.loaded, last)) as groups:
            for group in groups:
                rows, place = (panel.T[group.start - start : group.stop - start], slice(group.start, group.stop))
                if isinstance(group.rows, np.ndarray):
                    rows[...] = group.rows
                else:
                    group.rows.toarray(out=rows)
                squares = squared_norms(rows.T)
                state.values[place, :n_rhs] = group.rhs
                state.values[place, n_rhs:] = self._probes[place]
                state.values[place, n_rhs + half :] *= np.sqrt(squares)[:, np.newaxis]
                weights = np.divide(1, squares, out=np.zeros(len(rows)), where=squares > np.finfo(float).tiny)
                self._add_balanced(rows, weights)
                state.sketch += sketch.of_rows(rows, self._sketched())
                state.loaded += 1
                yield

    def _add_balanced(self, rows: Array, weights: Array) -> None:
        """Add these rows to `balanced_squares`. The strip's buffer is idle during a load, so it holds the squares."""
        for top in range(0, len(rows), self._strip_width):
            part = rows[top : top + self._strip_width]
            squares = self._buffer.view(float)[: part.size].reshape(part.shape)
            np.square(np.abs(part, out=squares), out=squares)
            self.state.balanced_squares += weights[top : top + self._strip_width] @ squares

    def _sketched(self) -> Array:
        return sketch.starting_vectors(self._probes[:, 0])

    def _eliminate(self, strip: int, lower: Array, columns: Array) -> None:
        """Apply a strip's swaps and multipliers to later columns of Aᵀ."""
        left, right = self._strips[strip]
        lapack.swap_rows(columns[left:], self.state.swaps[left:right])
        lapack.solve_triangular(lower[: right - left], columns[left:right], unit_lower=True)
        lapack.multiply_subtract(lower[right - left :], columns[left:right], columns[right:])

    def _forward(self, strip: int, upper: Array) -> None:
        """One step of solving Uᵀy = b."""
        (left, right), values = self._strips[strip], self.state.values
        lapack.multiply_subtract(upper[:left], values[:left], values[left:right], op="T")
        lapack.solve_triangular(upper[left:], values[left:right], op="T")

    def _backward(self, strip: int, lower: Array) -> None:
        """One step of x = (L⁻¹P)ᵀy."""
        (left, right), values = self._strips[strip], self.state.values
        lapack.multiply_subtract(lower[right - left :], values[right:], values[left:right], op="T")
        lapack.solve_triangular(lower[: right - left], values[left:right], unit_lower=True, op="T")
        lapack.swap_rows(values[left:], self.state.swaps[left:right], undo=True)

    def _substitute(self) -> Steps[None]:
        """Finish the forward and backward substitution of `state.values`, reading each strip from scratch."""
        state, count = self.state, len(self._strips)
        while state.substituted < 2 * count:
            if state.substituted < count:
                self._forward(state.substituted, self._read(state.substituted, lower=False, ahead=1))
            else:
                strip = 2 * count - 1 - state.substituted
                self._backward(strip, self._read(strip, lower=True, ahead=-1))
            state.substituted += 1
            yield

    def _estimate_condition(self) -> bool:
        """Estimate the condition of A from the solved probes. Returns False if A is singular to working precision.

        For a standard normal w, ‖A⁻¹w‖² averages ‖A⁻¹‖_F².
        """
        state, half = self.state, _PROBES // 2
        if not np.isfinite(squared_norms(state.values)).all():
            return False
        plain, scaled = state.values[:, -_PROBES:-half], state.values[:, -half:]
        inverse = np.linalg.norm(scaled * np.sqrt(state.balanced_squares)[:, np.newaxis], 2) / math.sqrt(half)
        largest = sketch.largest_singular_value(self._sketched(), state.sketch)
        state.condition = largest * float(np.linalg.norm(plain, 2)) / math.sqrt(half)
        state.scaled_condition, state.deviations = float(inverse), norms(scaled.T) / math.sqrt(half)
        return bool(inverse * rank_cutoff(self._size) < 1)

    def _place(self, strip: int, *, lower: bool) -> tuple[int, Array]:
        """The byte offset in scratch of a strip's L or U part, and a view of the buffer in the shape of that part.

        Both parts include the diagonal block.
        """
        left, right = self._strips[strip]
        width = right - left
        offset = left * (self._size + self._strip_width) + (0 if lower else (self._size - left) * width)
        height = self._size - left if lower else right
        return offset * self._buffer.itemsize, self._buffer[: width * height].reshape(width, height).T

    def _write(self, strip: int, columns: Array) -> None:
        left, right = self._strips[strip]
        for lower, part in ((True, columns[left:]), (False, columns[:right])):
            offset, room = self._place(strip, lower=lower)
            room[...] = part
            self._file.write(room.T, offset)

    def _read(self, strip: int, *, lower: bool, ahead: int) -> Array:
        """Read a strip's L or U part into the buffer, and prefetch the same part of strip number `strip + ahead`."""
        if 0 <= strip + ahead < self.state.factored:
            offset, room = self._place(strip + ahead, lower=lower)
            self._file.prefetch(offset, room.nbytes)
        offset, room = self._place(strip, lower=lower)
        self._file.read_into(self._buffer[: room.size], offset)
        return room


def _panels(bounds: Array, height: int) -> list[int]:
    """The first group of each panel, followed by the number of groups.

    The short panel goes first, because the first panel has no earlier strips to read back.
    """
    edges = [len(bounds) - 1]
    while edges[-1]:
        edges.append(int(np.searchsorted(bounds, bounds[edges[-1]] - height)))
    return edges[::-1]
