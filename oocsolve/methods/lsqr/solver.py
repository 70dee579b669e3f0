"""The iteration of LSQR, for the columns of b and for the probe beside them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.directions import Directions
from oocsolve.linalg.forecast import steps_left
from oocsolve.linalg.products import RowProducts, norms, squared_norms
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.base import Estimate, Run, Solver
from oocsolve.methods.lsqr import rescaling
from oocsolve.methods.lsqr.null_search import RETIRED_PROBE_VECTORS, NullSearcher, nearest
from oocsolve.methods.lsqr.recurrence import bidiagonalise, leads_into_null_space, move, reciprocal
from oocsolve.methods.lsqr.state import Bidiagonal, LSQRState

# Estimates must beat the tolerance by this much, since a failed verification costs a pass and a restart.
_MARGIN = 0.8
# After this many restarts from a failed verification, the failure is put down to rounding errors.
_MOST_RESTARTS = 5
# The forecast looks back over at most this many iterations.
_REMEMBERED = 500
# The vectors of length d that the probe takes: its recurrence, and its share of two workers' passes.
PROBE_VECTORS = 12
# Exact arithmetic ends within min(n, d) iterations. Rounding stretches that, but rarely by this factor.
_MOST_ITERATIONS = 40


class LSQRSolver(Solver):
    """LSQR for each column of b and for the probe.

    Scaling the columns can save most of the iterations, but changes which solution has the least norm. So if the
    probe shows that there are many solutions, a scaled run looks for the null space and projects x, or else starts
    again with less scaling.
    """

    system: RowSystem
    state: LSQRState

    def __init__(self, system: RowSystem, state: LSQRState, keep: int | None) -> None:
        self.system, self.state, self._keep = system, state, keep
        if not state.probed:
            self._adopt_older_probe()

    def _adopt_older_probe(self) -> None:
        """Convert a state that the first release saved. A new state is left as it is.

        That release had a probe only for scaled columns, began it in a pass of its own, and kept no sums.
        """
        state = self.state
        if self._probing and state.recurrence is None:
            state.x = self.best()
            self.system.abandon_pass()
        elif self._probing and state.recurrence is not None and state.lengths is not None:
            squares = state.iterations * state.recurrence.inverse_norm**2
            state.inverse_squares = squares * np.array([state.lengths.min() ** -2, 1])
        state.probed = self._probing or state.deficient

    def best(self) -> Array:
        x, null = self.state.x[:, : self.system.n_rhs], self.state.null
        return x.copy() if null is None else nearest(null, x, self.system.anchor)

    def so_far(self) -> Candidate:
        state, found = self.state, self.state.sensitivity
        doubt = "The run ended before the rank was known, so x need not be the solution of smallest norm."
        unsettled = state.search is not None or (self._probing and self._rank_matters)
        warnings = (doubt,) if unsettled else (probe.DEFICIENT,) if state.deficient else ()
        separation = 1 / found.scaled if found and self.system.shape[0] >= self.system.shape[1] else None
        return Candidate(self.best(), warnings=warnings, separation=separation)

    def sensitivity(self) -> Sensitivity | None:
        state = self.state
        if state.search is not None or self._may_have_drifted():  # No residual shows the part of x in the null space.
            return None
        found = state.sensitivity or self.system.acceptance.ridge_sensitivity
        if found is None or state.gradients is None:
            return found
        plain, scaled = np.sqrt(state.gradients)
        return replace(found, claimed=np.fmin(found.plain * plain, found.scaled * scaled))

    def run(self) -> Run:
        system, state = self.system, self.state
        while True:
            if state.search is not None and state.search.errors is not None:
                yield (yield from self._search())
                continue
            if state.recurrence is None:
                check = yield from self._begin()
                if check is not None:
                    return replace(self.so_far(), x=state.x.copy(), check=check)
                yield Estimate(None, 1)
                continue
            if not state.probed and not system.is_in_pass:
                self._add_probe(state.recurrence)
            estimate = yield from self._iterate(state.recurrence)
            if self._probing:
                self._judge_probe(state.recurrence, estimate)
            if state.recurrence is not None and state.probed and not state.recurrence.active.any():
                if state.search is None:
                    failing = "rounding errors keep x from passing verification"
                    return replace(self.so_far(), giving_up=failing if state.restarts >= _MOST_RESTARTS else "")
                state.search.errors = system.acceptance.error(estimate, state.sensitivity)[: system.n_rhs]
                state.recurrence = state.gradients = None
            if system.options.max_passes is None and state.iterations >= _MOST_ITERATIONS * (min(system.shape) + 25):
                reason = f"{state.iterations} iterations were not enough, so A is very ill-conditioned"
                return replace(self.so_far(), giving_up=f"{reason}. Use qr, with more memory, or a ridge")
            report = self._report(estimate)
            del estimate
            yield report

    def reject(self, check: Check) -> None:
        self.state.x, self.state.rhs = self.best(), self._rhs
        self.state.restarts += 1
        self._restart(check)

    def improve(self, check: Check) -> bool:
        # With nothing known, only the ridge bounds the error, and the run has aimed at that bound already.
        if self.state.probed and (self.state.sensitivity is None or self._finished(check).all()):
            return False
        self.reject(check)
        return True

    @property
    def _probing(self) -> bool:
        return bool(self.state.x.shape[1] > self.system.n_rhs)

    @property
    def _rank_matters(self) -> bool:
        """Whether x might not have the least norm if A were rank-deficient: the columns are scaled, with no ridge."""
        return self.state.lengths is not None and not self.system.objective.is_penalised

    @property
    def _units(self) -> Array | float:
        """The column scaling D, shaped to multiply x, or 1 if the columns are not scaled."""
        return 1.0 if self.state.lengths is None else self.state.lengths[:, np.newaxis]

    @property
    def _column_squares(self) -> Array:
        """The squared lengths of the columns of [A; √λI], which the first pass has measured."""
        assert self.system.column_squares is not None
        return self.system.objective.column_squares(self.system.column_squares)

    @property
    def _rhs(self) -> Array:
        """‖b‖ for each right-hand side, without the probe's."""
        assert self.state.rhs is not None
        return self.state.rhs[: self.system.n_rhs]

    @property
    def _probe_bytes(self) -> int:
        """The spare memory that the probe takes, beside its basis."""
        (n_rows, n_cols), itemsize = self.system.shape, self.system.dtype.itemsize
        if n_rows >= n_cols and not self.system.objective.is_penalised:
            return 0
        return probe.budgeted((PROBE_VECTORS + (self._keep or 0)) * n_cols * itemsize)

    @property
    def _may_probe(self) -> bool:
        """Whether a probe is still to be started, fits in memory, and would bound the error.

        With a ridge, a starting guess can put an error in a wide A's null space, where the probe never goes.
        """
        system = self.system
        astray = system.objective.is_penalised and system.shape[0] < system.shape[1]
        astray = astray and (system.guess is not None or self.state.lengths is not None)
        return system.probes and not self.state.probed and not astray and self._probe_bytes <= system.spare

    def _begin(self) -> Steps[Check | None]:
        """Measure the starting point, and return its check if it is known to be the answer."""
        system, state = self.system, self.state
        check = yield from system.check(state.x)
        state.rhs = np.where(check.homogeneous, 0.0, check.rhs)
        if self._finished(check).all() and self._is_accurate(check, state.sensitivity):
            return check
        lengths = np.sqrt(self._column_squares)
        # Scaling a wide A would spread its many singular values that are zero, or √λ, over a wide range.
        may_be_unique = system.shape[0] >= system.shape[1] and not state.deficient
        if may_be_unique and lengths.max() > rescaling.UNEQUAL * check.sums.shortest:
            state.lengths = np.where(lengths > 0, lengths, 1.0)
        self._restart(check)
        return None

    def _restart(self, check: Check) -> None:
        """Start the recurrences from the residual and gradient of x."""
        assert check.gradient is not None
        x = self.state.x
        beta = np.sqrt(check.residual**2 + self.system.objective.penalty(squared_norms(x)))
        v = check.gradient / self._units * reciprocal(beta)
        alpha = norms(v)
        v *= reciprocal(alpha)
        c = reciprocal(beta)
        self.state.recurrence = self.state.gradients = None
        basis = self._new_bases(len(alpha))
        self.state.recurrence = Bidiagonal(c, x * c, v, v.copy("F"), alpha, beta, alpha.copy(), alpha > 0, basis)

    def _new_bases(self, count: int) -> list[Directions]:
        """Empty bases for reorthogonalising this many columns, of the size asked for or that spare memory affords."""
        system, probes, null = self.system, self._may_probe, self.state.null
        vector_bytes = system.shape[1] * system.dtype.itemsize
        taken = max(0, sum(part.nbytes for part in null or ()) - RETIRED_PROBE_VECTORS * vector_bytes)
        afforded = (system.spare - probes * self._probe_bytes - taken) // ((system.n_rhs + probes) * vector_bytes)
        capacity = min(afforded if self._keep is None else self._keep, *system.shape)
        return [Directions.empty(capacity, system.shape[1], system.dtype) for _ in range(count if capacity > 0 else 0)]

    def _add_probe(self, r: Bidiagonal) -> None:
        """Append the probe to x and to the recurrence, if there is to be one."""
        system, state, (n_rows, n_cols) = self.system, self.state, self.system.shape
        if self._may_probe:
            z = np.zeros(n_cols, system.dtype)
            if n_rows < n_cols:
                state.probe_rhs = probe.random_values(n_rows, system.options.seed)
            else:  # Columns of zeros are known, and need not be found.
                z += probe.random_values(n_cols, system.options.seed) * (self._column_squares > 0)
                z /= 1.0 if state.lengths is None else state.lengths
            state.recurrence = r.with_probe(float(n_rows < n_cols), z, self._new_bases(1))
            state.x, state.rhs = np.column_stack([state.x, z]), np.append(self._rhs, 1.0)
        state.probed = True

    def _iterate(self, r: Bidiagonal) -> Steps[Check]:
        """Make one iteration in one pass, and return the check that the recurrences predict for the new x."""
        system, state = self.system, self.state
        assert state.rhs is not None
        starting, working = r.alpha < 0, r.active[: system.n_rhs].copy()
        beta = yield from bidiagonalise(
            r, system, self._units, lambda p, c: RowProducts(p, system.sparse, c, probe_rhs=state.probe_rhs)
        )
        rho = np.hypot(r.rhobar, beta)
        r.active[: system.n_rhs] &= ~leads_into_null_space(self._in_unit_columns(r.w), rho)[: system.n_rhs]
        if self._probing:
            self._measure_step(r.w[:, -1] * (reciprocal(rho) * r.active)[-1])
        move(r, state.x, beta, self._units, starting)
        state.rhs, state.iterations = np.where(starting, beta, state.rhs), state.iterations + 1

        squares = np.maximum(r.phibar**2 - system.objective.penalty(squared_norms(state.x)), EPSILON * r.phibar**2)
        estimate = system.assess(state.x, np.sqrt(squares), state.rhs, r.v * (r.phibar * r.rhobar) * self._units)
        sums, given = estimate.sums, slice(system.n_rhs)
        latest = np.array([sums.gradient_squared[given], sums.scaled_gradient_squared[given]])
        state.gradients = latest if state.gradients is None else np.where(working, latest, state.gradients)
        sums.gradient_squared[given], sums.scaled_gradient_squared[given] = state.gradients
        r.active[given] &= ~self._finished(estimate)
        return estimate

    def _in_unit_columns(self, directions: Array) -> Array:
        """Directions of the recurrence, as they would be if all columns were scaled to unit length."""
        state = self.state
        if state.lengths is not None and not state.deficient:
            return directions
        return np.asarray(directions * (np.sqrt(self._column_squares)[:, np.newaxis] / self._units))

    def _measure_step(self, step: Array) -> None:
        """Add one step of the probe to `inverse_squares`."""
        squares = abs(step if self.state.lengths is None else step / self.state.lengths) ** 2
        self.state.inverse_squares += [squares.sum(), squares @ self._column_squares]

    def least_sensitivity(self) -> Sensitivity | None:
        """The sensitivity by the probe's steps so far. It is a bound only once the probe has settled."""
        return Sensitivity(*np.sqrt(self.state.inverse_squares).tolist()) if self.state.inverse_squares.any() else None

    def _finished(self, check: Check) -> Array:
        """Whether each column of b may stop iterating. The probe is left out."""
        system, state = self.system, self.state
        sensitivity = self.least_sensitivity() if self._probing else state.sensitivity
        if sensitivity is None and state.probed and not self._probing:
            sensitivity = system.acceptance.ridge_sensitivity
        return system.acceptance.finished(check, sensitivity, _MARGIN)[: system.n_rhs]

    def _is_accurate(self, check: Check, sensitivity: Sensitivity | None) -> bool:
        acceptance = self.system.acceptance
        return bool((acceptance.error(check, sensitivity)[: self.system.n_rhs] <= _MARGIN * acceptance.aim).all())

    def _judge_probe(self, r: Bidiagonal, estimate: Check) -> None:
        """Retire the probe when it has vanished or come to rest, or when it is no longer worth waiting for."""
        system, state, wide = self.system, self.state, self.state.probe_rhs is not None
        left = estimate.residual[-1] if wide else np.linalg.norm(state.x[:, -1:] * self._units)
        # Where a null direction that is missed would change x, it is to be missed only once in a million.
        gone = left <= probe.GONE ** (2 if self._rank_matters else 1)
        resting = replace(system.acceptance, tol=probe.AT_REST)
        at_rest = resting.stationary(estimate, 0.0, trusted=False)[-1] or not np.isfinite(left)
        at_rest = at_rest or (not system.objective.is_penalised and resting.solved(estimate, 0.0)[-1])
        if gone or at_rest:
            state.deficient = not gone and not system.objective.is_penalised
            # With a ridge, a direction that the probe has not met still belongs to the answer.
            met_all = gone or not system.objective.is_penalised or (wide and self._ridge_outweighs_unmet(estimate))
            state.sensitivity = self.least_sensitivity() if met_all else None
        elif r.active[:-1].any() or not self._gives_up_waiting(estimate):
            return
        if state.deficient and state.lengths is not None:
            assert state.rhs is not None
            scaled = state.sensitivity.scaled if state.sensitivity and np.isfinite(left) else math.inf
            noise = scaled * max(r.phibar[-1], ROUNDING * state.rhs[-1])
            state.search = NullSearcher.begin(state.x[:, -1] * state.lengths, noise, state.lengths, state.iterations)
        state.x, state.rhs, state.recurrence, state.probe_rhs = self.best(), self._rhs, r.without_probe(), None
        if state.search is not None and not NullSearcher(system, state, self._keep).is_worth_it():
            self._start_again()

    def _may_have_drifted(self) -> bool:
        """Whether rounding may have carried the x of a restarted run far into the null space."""
        system, state = self.system, self.state
        if not state.deficient or state.null is not None or state.sensitivity is None or state.rhs is None:
            return False
        if system.shape[0] < system.shape[1]:
            return False
        longest = math.sqrt(self._column_squares.max()) if state.lengths is None else float(state.lengths.min())
        moved = norms(state.x if system.anchor is None else state.x - system.anchor)
        plain = rescaling.drift(longest, state.sensitivity.plain) * moved
        check = system.assess(state.x, np.zeros(system.n_rhs), state.rhs, np.zeros_like(state.x))
        return bool((system.acceptance.relative_error(check, plain, longest * plain) > system.acceptance.aim).any())

    def _search(self) -> Steps[Estimate]:
        """Make one pass of the search for the null space. If that finds it, project x, which is then measured anew."""
        state, search = self.state, self.state.search
        assert search is not None
        if not (yield from NullSearcher(self.system, state, self._keep).advance()):
            self._start_again()
            return Estimate(None, 1)
        if state.null is not None:
            state.x, state.search = self.best(), None
        return Estimate(None, 1, max(search.pace - search.iterations, 2) if search.wanted else 2)

    def _start_again(self) -> None:
        """Give up the search and the scaled x, for a scaling that keeps the minimum norm."""
        state = self.state
        assert state.search is not None
        assert state.lengths is not None
        state.lengths = rescaling.harmless_scaling(state.lengths, state.search.longest)
        state.x, state.recurrence, state.search, state.reached = self.system.first_x(), None, None, []

    def _ridge_outweighs_unmet(self, estimate: Check) -> bool:
        """Whether the ridge leaves x no part that matters along a singular value too small for the probe to meet.

        Such a σ is at most AT_REST·‖A‖, and its part of x at most σ·‖b‖/λ, where ‖x‖ is about ‖b‖/‖A‖ or more.
        """
        tol, ridge = self.system.acceptance.tol, self.system.objective.penalty_norm**2
        return bool(probe.AT_REST * estimate.sums.frobenius_squared <= tol * ridge)

    def _gives_up_waiting(self, estimate: Check) -> bool:
        """Whether to drop an unsettled probe now that b is finished. The first call notes how long b took."""
        state = self.state
        state.needed = state.iterations if state.needed is None else state.needed
        late = state.iterations >= probe.last_pass(state.needed, self.system.acceptance)
        return (late and not self._rank_matters) or self._is_accurate(estimate, None)

    def _report(self, estimate: Check) -> Estimate:
        """The progress report, with a forecast of the passes left from the rate of convergence so far."""
        n_rhs, state = self.system.n_rhs, self.state
        relative = float(np.linalg.norm(estimate.residual[:n_rhs]) / (np.linalg.norm(estimate.rhs[:n_rhs]) or 1))
        sums = estimate.sums
        steepness = np.sqrt(sums.gradient_squared / sums.frobenius_squared) * reciprocal(estimate.residual)
        reached = float(np.max(np.minimum(steepness, estimate.residual * reciprocal(estimate.rhs))[:n_rhs]))
        state.reached = [*state.reached[1 - _REMEMBERED :], min([reached, *state.reached[-1:]])]
        left = steps_left(state.reached, max(self.system.acceptance.tol, EPSILON))
        if left is None and self._probing and state.needed is not None:
            left = float(state.iterations - state.needed)  # The longer the probe has taken, the longer it will.
        return Estimate(relative, 1, left)
