"""The rounds of refinement, and the tests of whether the rounded copy is good enough."""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.rounded_rows import ROUNDED_SHARE
from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.products import RowProducts, RowTotal, norms
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.base import Correcting, Estimate, Handover, Method, Run, Solver
from oocsolve.methods.refined.correction import correction_system, imagined_norm
from oocsolve.paging.reader import Group
from oocsolve.paging.rounded_copy import RoundedCopy

# The noise of the rounding may be at most this share of σ_min. Were A singular, the share would be about 1.
_MOST_NOISE = 0.05
# It may also be at most this share of the shortest column, which needs no probe to tell.
_MOST_COLUMN_NOISE = 2e-3
# A round aims no lower than this many times the rounding's relative noise. Row action diverges near the noise.
_DEPTH = {Correcting.RESIDUAL: 4.0, Correcting.GRADIENT: 1.0}
# A round aims at a fall to at most the first share, and has failed if it leaves more than the second.
_SHALLOWEST, _FAILED = 0.03, 0.3
# The last round aims this far below the goal, since missing the goal costs another exact pass.
_MARGIN = 0.4
# A stall at a residual within this many times the noise is put down to the rounding.
_NEAR_NOISE = 10


@saveable("RefinementState")
@dataclass(eq=False)
class RefinementState:
    """x, its last exact measurement, and the round under way."""

    x: Array
    check: Check | None = None
    """The check of x, while a round is under way."""
    noise: Array | None = None
    """‖Ev‖ for the rounding errors E and a typical unit vector v; and the same on rows of unit length."""
    fall: float = 0.0
    """The share of the residual or the gradient that the present or the last round aims to leave."""
    rounds_left: int = 1
    probes: bool = True
    """Whether the probe is still to be solved."""
    before: Array | None = None
    """The norms of the residual or the gradient at the start of the last round."""
    inner: Any = None
    """The state of the solver of the correction."""
    stalled: str = ""
    """Why that solver gave up in the last round, if it did."""
    floor: Array | None = None
    """The residual that the rounding may have left in the last round."""
    sensitivity: Sensitivity | None = None
    """The probe's finding, once that has shown that the copy can stand in for A."""


@dataclass(frozen=True, eq=False)
class _Copying:
    """The first exact pass, which also fills the copy and sums its noise. The total is a list of the two sums."""

    products: RowProducts
    copy: RoundedCopy

    def start(self) -> list[Any]:
        return [self.products.start(), np.zeros(2)]

    def add(self, total: list[Any], group: Group) -> None:
        self.products.add(total[0], group)
        self.copy.keep(group.rows, group.start)
        total[1] += self.copy.noise(group.start, group.stop)

    def merge(self, total: list[Any], other: list[Any]) -> None:
        self.products.merge(total[0], other[0])
        total[1] += other[1]


class RefiningSolver(Solver):
    """Runs another method's solver once for each round."""

    system: RowSystem
    state: RefinementState

    def __init__(self, system: RowSystem, state: RefinementState, method: Method, correcting: Correcting) -> None:
        self.system, self.state, self._method, self._correcting = system, state, method, correcting
        self._inner: Solver | None = None
        if state.check is not None:
            self._start_round()

    @property
    def is_unique(self) -> bool:
        """A ridge below the noise does not count: x would keep an error that the exact data hardly shows."""
        known = self.state.sensitivity or self.system.acceptance.ridge_sensitivity
        return known is not None and self.state.noise is not None and not self._is_too_coarse(known)

    def best(self) -> Array:
        return self.state.x.copy() if self._inner is None else self.state.x + self._inner.best()

    def sensitivity(self) -> Sensitivity | None:
        return self.state.sensitivity

    def reject(self, check: Check) -> None:
        self.state.before = np.zeros(self.system.n_rhs)  # No round can improve on that, so the exact data takes over.

    def run(self) -> Run:
        state = self.state
        while True:
            if self._inner is None:
                check = yield from self._measure()
                if (outcome := self._judge(check)) is not None:
                    return outcome
                self._plan_round(check)
                self._start_round()
                yield Estimate(check.relative_residual, ROUNDED_SHARE)
                del check
            assert self._inner is not None
            correction = yield from self._iterate(self._inner)
            if correction is None or not self._take(correction, self._inner):
                return Handover("A is too ill-conditioned for it", to_exact=True)
            del correction
            state.check = self._inner = None
            yield Estimate(None, 1)

    def _measure(self) -> Steps[Check]:
        """Make an exact pass."""
        system, state, known = self.system, self.state, self.state.sensitivity
        products = system.products(state.x, keep_residual=self._correcting is Correcting.RESIDUAL)
        products = replace(products, measure_rows=bool(known and known.unit_rows))
        total: RowTotal
        if state.noise is None:
            assert system.pager.rounded is not None
            total, squares = yield from system.reduce(_Copying(products, system.pager.rounded))
            state.noise = np.sqrt(squares)
        else:
            total = yield from system.reduce(products)
        return system.check_of(products, total)

    def _judge(self, check: Check) -> Candidate | Handover | None:
        """The outcome, if there is to be no further round."""
        state, acceptance = self.state, self.system.acceptance
        assert state.noise is not None
        if state.stalled:
            assert state.floor is not None
            # Under auto another method follows. A named method has the last word, which only exact data can give.
            if self.system.options.method == "auto" and (check.residual > _NEAR_NOISE * state.floor).any():
                return Candidate(state.x, check, state.stalled)
            return Handover("the iteration stalled on it", to_exact=True)
        known = state.sensitivity or acceptance.ridge_sensitivity
        is_stuck = np.zeros(len(check.rhs), bool)
        if state.before is not None:
            is_stuck = ~(self._misfit(check) <= _FAILED * state.before)
        # An offset in b, or a tight tol, can put the goal below the rounding of float64. Exact data would do no better.
        at_floor = is_stuck & acceptance.exact(check) & (acceptance.error(check, known) <= acceptance.aim)
        finished = acceptance.finished(check, known, margin=1) | at_floor
        if finished.all() and state.inner is None:
            return Candidate(state.x, check) if known else Handover("x needs no correction", to_exact=True)
        if state.noise[0] > _MOST_COLUMN_NOISE * check.sums.shortest:
            return Handover("the columns of A are too unequal for it", to_exact=True)
        if (is_stuck & ~finished).any():
            return Handover("refinement was too slow", to_exact=True)
        return None

    def _misfit(self, check: Check) -> Array:
        """The norm that a round reduces."""
        return check.residual if self._correcting is Correcting.RESIDUAL else np.sqrt(check.sums.gradient_squared)

    def _plan_round(self, check: Check) -> None:
        """Share the way that is left equally among the fewest rounds. The first cannot see the whole way."""
        system, state, acceptance = self.system, self.state, self.system.acceptance
        assert state.noise is not None
        sums, known = check.sums, state.sensitivity or acceptance.ridge_sensitivity
        slack = acceptance.tol * check.residual
        gap = np.sqrt(
            np.fmax(sums.gradient_squared / sums.frobenius_squared, sums.scaled_gradient_squared / len(state.x))
        )
        gap /= slack
        if not system.objective.is_penalised:
            goal = acceptance.tol * check.rhs if state.before is None else acceptance.residual_goal(check)
            by_residual = check.residual / goal
            gap = by_residual if self._correcting is Correcting.RESIDUAL else np.fmin(gap, by_residual)
        gap = np.fmax(gap, np.nan_to_num(2 * acceptance.error(check, known) / acceptance.aim, posinf=0))
        whole = _MARGIN / float(np.clip(np.nan_to_num(gap).max(), 1, 1 / np.finfo(float).eps))
        noise = state.noise[0] * math.sqrt(len(state.x) / sums.frobenius_squared)
        deepest = min(_DEPTH[self._correcting] * noise, _SHALLOWEST)
        state.rounds_left = math.ceil(math.log(whole) / math.log(deepest))
        state.fall = deepest if state.before is None else min(whole ** (1 / state.rounds_left), _SHALLOWEST)
        state.check, state.before = check, self._misfit(check)

    def _start_round(self) -> None:
        state = self.state
        assert state.check is not None
        system = correction_system(self.system, state.check, self._correcting, state.fall)
        system.probes, system.awaits_probe = state.probes, state.rounds_left == 1
        self._inner = self._method.start(system, state.inner)
        state.inner = self._inner.state

    def _iterate(self, inner: Solver) -> Generator[Estimate | None, None, Candidate | None]:
        """Solve for the correction on the copy. Returns None as soon as the probe shows that the copy is too coarse."""
        system, check = self.system, self.state.check
        assert check is not None
        rhs = check.residual_vector
        rhs = np.broadcast_to(0.0, (system.shape[0], system.n_rhs)) if rhs is None else rhs
        with system.pager.serving_rounded(rhs), closing(inner.run()) as steps:
            while True:
                try:
                    estimate = next(steps)
                except StopIteration as end:
                    return end.value if isinstance(end.value, Candidate) else None
                if estimate is not None and self._is_too_coarse(inner.least_sensitivity()):
                    return None
                yield estimate and self._in_exact_terms(estimate, check)

    def _in_exact_terms(self, estimate: Estimate, check: Check) -> Estimate:
        state, share, left = self.state, estimate.relative_residual, estimate.passes_left
        if share is not None and self._correcting is Correcting.GRADIENT:
            gain = (1 - share**2) * np.sum(imagined_norm(self.system, check) ** 2) / np.sum(check.residual**2)
            share = math.sqrt(max(1 - gain, state.fall**2))
        return Estimate(
            None if share is None else share * check.relative_residual,
            ROUNDED_SHARE * estimate.next_passes,
            None if left is None else state.rounds_left * (ROUNDED_SHARE * left + 1),
            estimate.state,
        )

    def _is_too_coarse(self, sensitivity: Sensitivity | None) -> bool:
        assert self.state.noise is not None
        return bool(sensitivity and sensitivity.plain * self.state.noise[int(sensitivity.unit_rows)] > _MOST_NOISE)

    def _take(self, correction: Candidate, inner: Solver) -> bool:
        """Add the correction to x. Returns False if the probe has ended without showing that the copy can stand in."""
        state, found = self.state, inner.sensitivity()
        assert state.noise is not None
        state.inner = inner.for_next_round()
        if state.probes and state.inner is None and not correction.giving_up:
            if correction.warnings or self._is_too_coarse(found) or not (found or self.is_unique):
                return False
            state.sensitivity, state.probes = found and replace(found, claimed=None), False
        state.x, state.stalled = state.x + correction.x, correction.giving_up
        state.floor = state.noise[0] * norms(correction.x)
        return True
