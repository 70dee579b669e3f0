"""LSQR (Paige and Saunders, 1982) at one pass an iteration, and with no vector of length n.

The bidiagonalisation's left vector is always u = c·b − A·p for a number c and a vector p of length d. Keeping
those in its place lets one read of a group give both u_g and its share of Aᴴu, so there is no scratch file,
a checkpoint is small, and a cluster's workers hold no state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.methods.base import Candidate, Dimensions, Estimate, Method, Run, Solver
from oocsolve.methods.criteria import EPSILON, Check
from oocsolve.methods.directions import Directions
from oocsolve.methods.products import RowProducts, norms, squared_norms
from oocsolve.methods.system import Steps, System
from oocsolve.paging.budget import Demand
from oocsolve.saveable import saveable
from oocsolve.selection.rule import check_count
from oocsolve.storage.base import Array

# Columns are scaled when their lengths differ by more than this; below it, scaling saves few iterations.
_UNEQUAL = 8
# The probe's entries start as standard normal, so a null direction leaves less than this once in a million.
_PROBE_GONE = 1e-6
# The probe's residual is taken this far before what is left of it is called a null direction.
_PROBE_TOLERANCE = 1e-13
# Estimates must beat the tolerance by this much, since a failed verification costs a pass and a restart.
_MARGIN = 0.8
# Remembered vectors may outnumber the matrix's entries only up to this many, which take 10 ms to use.
_CHEAP_BASIS = 1 << 23
_MOST_RESTARTS = 5
# Exact arithmetic ends within min(n, d) iterations. Rounding stretches that, but rarely this much.
_MOST_ITERATIONS = 40


@dataclass(frozen=True)
class LSQR(Method):
    """Any shape, sparse or dense, noisy or not, in memory for a few vectors of length d.

    ‖b − Ax‖² + λ‖x‖² falls at every iteration. The iterations grow with the condition of A.
    """

    reorthogonalize: int | None = None
    """How many vectors to keep and orthogonalise against. None takes what spare memory affords."""

    name = "lsqr"
    parallel = True

    def __post_init__(self) -> None:
        if self.reorthogonalize not in (None, 0):
            check_count(self.reorthogonalize, "reorthogonalize")

    def demand(self, problem: Dimensions) -> Demand:
        # Room for the probe, in case the columns need scaling.
        problem = replace(problem, columns=problem.columns + (problem.rows >= problem.width and not problem.ridge))
        useful = min(problem.rows, problem.width, max(problem.entries // 4, _CHEAP_BASIS) // problem.width)
        asked = min(self.reorthogonalize or 0, problem.rows, problem.width)
        return Demand(
            fixed=(8 + asked + 2 * problem.guess) * problem.vector + 3 * problem.width * 8,
            per_lane=problem.checking,
            per_row=problem.per_row,
            group_bytes=problem.pass_group_bytes,
            wanted=useful * problem.vector if self.reorthogonalize is None else 0,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        return _Solver(system, state or LSQRState(system.first_x()), self.reorthogonalize)


@saveable("Bidiagonal")
@dataclass(eq=False)
class Bidiagonal:
    """The recurrences for [A; √λI]·D⁻¹, a column for each right-hand side. The names are the paper's."""

    c: Array
    p: Array
    v: Array
    w: Array
    alpha: Array
    phibar: Array
    rhobar: Array
    active: Array
    basis: list[Directions]
    """The first vectors v. They hold the singular vectors that converge first, which rounding brings back."""
    inverse_norm: float = 0.0
    """A lower bound on 1/σ_min."""


@saveable("LSQRState")
@dataclass(eq=False)
class LSQRState:
    x: Array
    """While the columns are scaled and the rank is in doubt, a last column holds the probe."""
    rhs: Array | None = None
    lengths: Array | None = None
    """D, if the columns are scaled."""
    recurrence: Bidiagonal | None = None
    iterations: int = 0
    restarts: int = 0
    deficient: bool = False


class _Solver(Solver):
    """Scaling the columns can save most of the iterations, but changes which solution has the least norm.

    So beside b it solves A·x = 0 from a random x. That probe goes to zero only if the rank is full and the
    solution unique; if it does not, the run starts again unscaled.
    """

    state: LSQRState

    def __init__(self, system: System, state: LSQRState, keep: int | None) -> None:
        self.system, self.state, self._keep = system, state, keep

    def best(self) -> Array:
        return self.state.x[:, : self.system.columns].copy()

    def so_far(self) -> Candidate:
        doubt = "The run ended before the rank was known, so x need not be the solution of smallest norm."
        probing = self._probing and (self.state.recurrence is None or self.state.recurrence.active[-1])
        return Candidate(self.best(), warnings=(doubt,) if probing else self._warnings())

    def run(self) -> Run:
        system, state = self.system, self.state
        while True:
            if state.recurrence is None:
                check = yield from self._begin()
                if check is not None:
                    return Candidate(self.best(), check, warnings=self._warnings())
                yield Estimate(None, 1)
                continue
            estimate = yield from self._iterate(state.recurrence)
            if self._probing and not self._judge_probe(state.recurrence, estimate):
                state.x, state.lengths, state.recurrence, state.deficient = system.first_x(), None, None, True
            elif not state.recurrence.active.any():
                return self._candidate(state.recurrence, estimate)
            elif system.unlimited and state.iterations >= _MOST_ITERATIONS * (min(system.shape) + 25):
                reason = f"{state.iterations} iterations were not enough, so A is very ill-conditioned"
                return Candidate(self.best(), giving_up=f"{reason}. Use qr, with more memory, or a ridge")
            yield self._report(estimate)

    def reject(self, check: Check) -> None:
        self.state.x, self.state.rhs = self.best(), self._rhs  # The probe has done its work.
        self.state.restarts += 1
        self._restart(check)

    @property
    def _probing(self) -> bool:
        return bool(self.state.x.shape[1] > self.system.columns)

    @property
    def _units(self) -> Array | float:
        return 1.0 if self.state.lengths is None else self.state.lengths[:, np.newaxis]

    def _begin(self) -> Steps[Check | None]:
        """Measure the starting point, and return its check if it is the answer already."""
        system, state = self.system, self.state
        if self._probing:
            total = yield from system.folder.fold(RowProducts(state.x, system.sparse))
            state.rhs = np.append(self._rhs, math.sqrt(total.residual_squares[-1]))
            self._restart(system.assess(state.x, np.sqrt(total.residual_squares), state.rhs, total.gradient))
            return None
        check = yield from system.check(state.x)
        state.rhs = check.rhs
        if not self._unfinished(check).any():
            return check
        assert system.column_squares is not None
        lengths = np.sqrt(system.column_squares + system.ridge)
        may_be_unique = system.shape[0] >= system.shape[1]
        if lengths.max() > _UNEQUAL * check.sums.shortest and (system.ridge or may_be_unique) and not state.deficient:
            state.lengths = np.where(lengths > 0, lengths, 1.0)
        if state.lengths is None or system.ridge:
            self._restart(check)
        else:
            probe = np.random.default_rng(system.seed).standard_normal(len(lengths)) * (lengths > 0) / state.lengths
            state.x = np.column_stack([state.x, probe])
        return None

    @property
    def _rhs(self) -> Array:
        assert self.state.rhs is not None
        return self.state.rhs[: self.system.columns]

    def _restart(self, check: Check) -> None:
        """Start the recurrences from the residual and gradient of x."""
        assert check.gradient is not None
        x = self.state.x
        beta = np.sqrt(check.residual**2 + self.system.ridge * squared_norms(x))
        v = check.gradient / self._units * _reciprocal(beta)
        alpha = norms(v)
        v *= _reciprocal(alpha)
        c = _reciprocal(beta)
        self.state.recurrence = None
        capacity = min(self.system.spare // x.nbytes if self._keep is None else self._keep, *self.system.shape)
        basis = [Directions.empty(capacity, len(x), x.dtype) for _ in alpha]
        self.state.recurrence = Bidiagonal(c, x * c, v, v.copy("F"), alpha, beta, alpha.copy(), alpha > 0, basis)

    def _iterate(self, r: Bidiagonal) -> Steps[Check]:
        system, state = self.system, self.state
        # β·u ← A·v − α·u, and α·v ← Aᴴu − β·v.
        c, p = -r.alpha * r.c, np.asfortranarray(-r.v / self._units - r.alpha * r.p)
        total = yield from system.folder.fold(RowProducts(p, system.sparse, c))
        beta = np.sqrt(total.residual_squares + system.ridge * squared_norms(p))
        v = np.asfortranarray(total.gradient)
        del total
        v -= system.ridge * p
        v *= _reciprocal(beta)
        v /= self._units
        v -= beta * r.v
        for j, basis in enumerate(r.basis):
            if r.active[j] and basis.capacity:
                if basis.count < basis.capacity:
                    basis.push(r.v[:, j])
                basis.remove_from(v[:, j])
        r.alpha = norms(v) * r.active
        v *= _reciprocal(r.alpha)
        p *= _reciprocal(beta)
        r.c, r.p, r.v = c * _reciprocal(beta), p, v

        rho = np.hypot(r.rhobar, beta)
        inverse = _reciprocal(rho) * r.active
        cosine, sine = r.rhobar * inverse, np.where(r.active, beta * inverse, 1.0)
        r.inverse_norm = max(r.inverse_norm, float(np.max(norms(r.w) * inverse)))
        state.x += r.w * (cosine * r.phibar * inverse) / self._units
        r.w *= -sine * r.alpha * inverse
        r.w += v
        r.rhobar, r.phibar = -cosine * r.alpha, sine * r.phibar
        state.iterations += 1

        assert state.rhs is not None
        squares = np.maximum(r.phibar**2 - system.ridge * squared_norms(state.x), EPSILON * r.phibar**2)
        estimate = system.assess(state.x, np.sqrt(squares), state.rhs, v * (r.phibar * r.rhobar) * self._units)
        r.active[: system.columns] &= self._unfinished(estimate)[: system.columns]
        return estimate

    def _unfinished(self, check: Check, tol: float | None = None) -> Array:
        criteria = self.system.criteria
        criteria = replace(criteria, tol=_MARGIN * criteria.tol if tol is None else tol)
        finished = criteria.stationary(check, 0.0, trusted=False)
        if not criteria.ridge:
            finished |= criteria.solved(check, criteria.floor(check, trusted=False) / 4)
        return np.asarray(~finished & np.isfinite(check.residual))

    def _judge_probe(self, r: Bidiagonal, estimate: Check) -> bool:
        """Retire the probe once it is gone. False if it has come to rest on a null direction."""
        if r.active[-1] and math.sqrt(estimate.sums.scaled_x_squared[-1]) <= _PROBE_GONE:
            r.active[-1] = False
        return bool(not r.active[-1] or self._unfinished(estimate, _PROBE_TOLERANCE)[-1])

    def _report(self, estimate: Check) -> Estimate:
        columns, state = self.system.columns, self.state
        relative = float(np.linalg.norm(estimate.residual[:columns]) / (np.linalg.norm(self._rhs) or 1))
        sums = estimate.sums
        steepness = np.sqrt(sums.gradient_squared / sums.frobenius_squared) * _reciprocal(estimate.residual)
        reached = float(np.max(np.minimum(steepness, estimate.residual * _reciprocal(estimate.rhs))[:columns]))
        # Both measures start near 1, and the steepness at about 1/√d.
        start = min(1.0, 4 / math.sqrt(min(self.system.shape)))
        goal = max(self.system.criteria.tol, EPSILON)
        left = None
        if state.iterations >= 10 and goal < reached:
            gained = math.log(max(start / reached, 2))
            left = state.iterations * math.log(reached / goal) / gained
        return Estimate(relative, 1, left)

    def _candidate(self, r: Bidiagonal, estimate: Check) -> Candidate:
        state, sums, x = self.state, estimate.sums, self.best()
        # In the variables that were iterated on, ‖error‖ ≤ ‖r‖/σ_min for a consistent system, ‖g‖/σ_min² for any.
        size = norms(x * self._units) + EPSILON * self._rhs * r.inverse_norm
        solved = self.system.criteria.solved(estimate, 0.0) & (not self.system.ridge)
        gradient = np.sqrt(sums.gradient_squared if state.lengths is None else sums.scaled_gradient_squared)
        bound = np.where(solved, estimate.residual, gradient * r.inverse_norm)[: x.shape[1]] * r.inverse_norm
        reason = "rounding errors keep x from passing verification" if state.restarts >= _MOST_RESTARTS else ""
        error = float(np.max(bound * _reciprocal(size)))
        return Candidate(x, giving_up=reason, error=error, warnings=self._warnings())

    def _warnings(self) -> tuple[str, ...]:
        note = "A is rank-deficient, or nearly so; x is the solution of smallest norm."
        return (note,) if self.state.deficient else ()


def _reciprocal(values: Array) -> Array:
    """1/values, with 0 for 0: a recurrence that has ended stays at rest."""
    return np.asarray(np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0))
