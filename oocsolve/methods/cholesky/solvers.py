"""Factor the Gram matrix, and iterate with the factor as the preconditioner."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.cholesky_strips import GramStrips, GramStripsState
from oocsolve.linalg.conjugate import Conjugate
from oocsolve.linalg.images import agrees_with_data, gram_rounding
from oocsolve.linalg.products import inner_products, norms
from oocsolve.linalg.rounding import Conditioning, error_of_refined, error_of_wide
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.methods.base import Estimate, Handover, Run, Solver

SAMPLES = 8
"""The random vectors from which each norm of the factor's inverse is estimated."""
# Rounding perturbs the Gram matrix of unit columns by a few ε·√size. The first shift is this multiple of √size.
_ROUNDING_SHIFT = 20 * EPSILON
# The rank is full if the first shift is at most this share of the smallest eigenvalue.
_FULL_RANK = 0.03
# If rounding could have made that eigenvalue, a pass tests the factor with this many vectors.
_DOUBT_VECTORS = 2
# The second shift, over √size times the largest diagonal entry. Each step leaks about ε over this into the null
# space, and eigenvalues below the shift take further iterations.
_DEFICIENT_SHIFT = 3e-8
# That shift is the same for all columns, so it swamps one that is shorter than the longest by more than this factor.
_MOST_UNEQUAL = 100
# An iteration that has not finished by now has met many eigenvalues below the shift.
MOST_ITERATIONS = 30
# Estimates must beat the tolerance by this much, as there is no second try after verification.
_MARGIN = 0.1


@saveable("CholeskyState")
@dataclass(eq=False)
class CholeskyState:
    """The factor, and the iteration as far as it has come."""

    strips: GramStripsState | None = None
    iteration: Conjugate | None = None
    """Its unknown is x for a tall A, and y with x = x0 + Aᴴy for a wide A."""
    x: Array | None = None
    """The x of the trial point. It has a last column for the probe while `identity_shift` is set."""
    check: Check | None = None
    """The check of that x, while its residual is being preconditioned."""
    values: Array | None = None
    """What the present solve with the factor is working on."""
    solved: bool = False
    """Whether that solve has ended."""
    update: Array | None = None
    """For a wide A, the change to y that the next pass brings into x."""
    conditioning: Conditioning | None = None
    condition: float | None = None
    identity_shift: float = 0.0
    """The second shift, once the first has shown that A is rank-deficient or nearly so."""
    iterations: int = 0
    last_change: float = math.inf
    inverse_squares: Array = field(default_factory=lambda: np.zeros(2))
    """Σ‖p‖²/‖Ap‖² and Σ‖Dp‖²/‖Ap‖² over the probe's directions p. The sums grow past 1/σ_min²."""
    probe_settled: bool = False


def _shifted(system: System, state: CholeskyState, diagonal: Array) -> Array:
    """The diagonal that is factored. A column of zeros stands in the factor as a unit vector."""
    squares = system.objective.column_squares(diagonal)
    if state.identity_shift:
        return squares + state.identity_shift
    return np.where(squares > 0, squares * (1 + _ROUNDING_SHIFT * math.sqrt(min(system.shape))), 1.0)


class _Preconditioned(Solver):
    """The loop that tall and wide systems share. A subclass says what is measured, and when to stop."""

    state: CholeskyState

    def __init__(self, system: System, state: CholeskyState) -> None:
        self.system, self.state = system, state
        state.strips, self._size = state.strips or GramStripsState.start(system), min(system.shape)
        self._strips = GramStrips(system, state.strips, partial(_shifted, system, state))

    def best(self) -> Array:
        return self.system.first_x() if self.state.x is None else self.state.x[:, : self.system.n_rhs].copy()

    def for_next_batch(self) -> CholeskyState:
        state = self.state
        return CholeskyState(
            state.strips,
            conditioning=state.conditioning,
            condition=state.condition,
            identity_shift=state.identity_shift,
        )

    def run(self) -> Run:
        state = self.state
        while True:
            outcome: Candidate | Handover | None = None
            if state.values is None:
                yield from self._measure()
            elif self._strips.panels_left:
                if not (yield from self._strips.factor_panel()):
                    outcome = self._meet_deficiency()
            else:
                outcome = yield from self._step(state.values)
            if outcome is not None:
                return outcome
            reached = self._relative_residual(state.check) if state.check else None
            yield Estimate(reached, 1, self._strips.panels_left + 2)

    def _measure(self) -> Steps[None]:
        """Measure the trial point, and set up the solve with its residual."""
        state = self.state
        state.check, residual = yield from self._residual()
        assert state.iteration is not None
        values = self._conjugated(state.iteration.measured(residual))
        samples = 2 * SAMPLES * self._wants_samples
        state.values = np.asfortranarray(np.column_stack([values, np.zeros((self._size, samples))]))

    def _step(self, values: Array) -> Steps[Candidate | Handover | None]:
        """Precondition the residual, and either finish at the trial point or move to the next."""
        state, sampling = self.state, self._wants_samples
        lengths = np.sqrt(self.system.objective.column_squares(self._strips.state.diagonal))
        if not state.solved:
            if sampling and not self._strips.state.substituted:
                values[:, -2 * SAMPLES :] = self._samples(lengths)
            yield from self._strips.solve(values, backward_only=SAMPLES * sampling)
            state.solved = True
        has_full_rank = not sampling or (yield from self._has_full_rank(values[:, -2 * SAMPLES :], lengths))
        state.values, state.solved = None, False
        if not has_full_rank:
            return self._meet_deficiency()
        assert state.iteration is not None
        assert state.check is not None
        direction, move = state.iteration.next_move(self._conjugated(values[:, : state.iteration.trial.shape[1]]))
        state.iterations += 1
        if (answer := self._advance(state.check, direction, move)) is not None:
            return answer
        if state.iterations >= MOST_ITERATIONS:
            return Handover("A is too ill-conditioned for its Gram matrix")
        return None

    @property
    def _wants_samples(self) -> bool:
        return self.state.conditioning is None and not self.state.identity_shift

    def _samples(self, lengths: Array) -> Array:
        """The columns Dw, and then the columns w, for random w."""
        random = probe.random_values(self._size * 2 * SAMPLES, self.system.options.seed).reshape(self._size, -1)
        random *= (lengths > 0)[:, np.newaxis]
        random[:, :SAMPLES] *= lengths[:, np.newaxis]
        return random

    def _has_full_rank(self, solved: Array, lengths: Array) -> Steps[bool]:
        """Judge the factor by (RᴴR)⁻¹Dw and R⁻¹w for random w, whose scaled norms have a ratio near 1/σ_min."""
        of_gradient, of_residual = np.hsplit(solved, 2)
        found = Conditioning(
            Sensitivity.of_samples(of_residual, lengths), Sensitivity.of_samples(of_gradient, lengths), lengths
        )
        # The largest change to the Gram matrix of unit columns that is small beside its least eigenvalue.
        harmless = _FULL_RANK * found.of_residual.scaled**2 / max(found.of_gradient.scaled**2, np.finfo(float).tiny)
        if lengths.any() and not _ROUNDING_SHIFT * math.sqrt(self._size) <= harmless:
            return False
        if lengths.any() and gram_rounding(self.system) > harmless:
            vectors, right_sides = of_gradient[:, :_DOUBT_VECTORS].conj(), self._samples(lengths)[:, :_DOUBT_VECTORS]
            if not (yield from agrees_with_data(self.system, vectors, right_sides)):
                return False
        inverse_norm = float(np.linalg.norm(of_residual, 2)) / math.sqrt(SAMPLES)
        self.state.conditioning = found
        self.state.condition = max(1.0, self._strips.norm() * inverse_norm)
        return True

    def _answer(self, check: Check, error: float, change: float, *, satisfied: bool) -> Candidate | None:
        """The trial point as the answer, if it is `satisfied` or the next move would gain nothing that matters."""
        state = self.state
        assert state.conditioning is not None
        stuck, state.last_change = not change < state.last_change / 2, change
        if not (satisfied or stuck):
            return None
        rank, scaled = int(np.count_nonzero(state.conditioning.lengths)), state.conditioning.of_residual.scaled
        return Candidate(
            self.best(),
            check,
            "the iteration has stopped improving x",
            trusted=True,
            rank=None if self.system.objective.is_penalised else rank,
            condition=state.condition,
            error=error,
            separation=1 / scaled if scaled else None,
            refined_error=error,
        )

    def _relative_residual(self, check: Check) -> float:
        given = slice(self.system.n_rhs)
        return Check.of_norms(check.residual[given], check.rhs[given]).relative_residual

    @abstractmethod
    def _conjugated(self, values: Array) -> Array:
        """Map between the iteration's vectors and the factor's. The map is its own inverse."""

    @abstractmethod
    def _residual(self) -> Steps[tuple[Check, Array]]:
        """The check of the trial point, and the residual there of the equations that the Gram matrix solves."""

    @abstractmethod
    def _advance(self, check: Check, direction: Array, move: Array) -> Candidate | Handover | None:
        """Return the answer, or make the move."""

    @abstractmethod
    def _meet_deficiency(self) -> Handover | None:
        """The factor has shown that A is rank-deficient, or nearly so."""


class TallSolver(_Preconditioned):
    """Solves (AᴴA + λI)·x = Aᴴb, whose residual is the gradient."""

    system: RowSystem

    def sensitivity(self) -> Sensitivity | None:
        if self.state.conditioning is not None:
            return self.state.conditioning.of_residual
        return self._probed_sensitivity() if self.state.probe_settled else None

    def _conjugated(self, values: Array) -> Array:
        return values.conj()

    def _residual(self) -> Steps[tuple[Check, Array]]:
        system, state = self.system, self.state
        if state.iteration is None:
            start = system.zeros() if system.anchor is None else system.anchor.copy()
            probes = [self._first_probe()] if state.identity_shift else []
            state.iteration = Conjugate.at(np.column_stack([start, *probes]))
        check = yield from system.check(state.iteration.trial)
        assert check.gradient is not None
        state.x = state.iteration.trial
        return check, check.gradient

    def _first_probe(self) -> Array:
        return probe.random_values(self._size, self.system.options.seed)

    def _advance(self, check: Check, direction: Array, move: Array) -> Candidate | Handover | None:
        state, acceptance = self.state, self.system.acceptance
        assert state.iteration is not None
        if state.conditioning is None:
            return self._advance_with_probe(state.iteration, check, direction, move)
        x = state.iteration.trial
        error = partial(error_of_refined, state.conditioning, check, acceptance, (x + move) - x, left=1)
        change = float(np.max(norms(move * state.conditioning.lengths[:, np.newaxis]) / check.size))
        satisfied = bool(acceptance.met(check, trusted=True).all()) and error() <= acceptance.tol
        # The line search fits the noise in the gradient, so a small move does not show that the noise is small. Further
        # passes cannot remove that noise, so it counts in the answer's error, and not in the decision to stop.
        answer = self._answer(check, error(unseen=EPSILON * check.residual), change, satisfied=satisfied)
        state.iteration.advance(direction, move)
        return answer

    def _advance_with_probe(
        self, iteration: Conjugate, check: Check, direction: Array, move: Array
    ) -> Candidate | Handover | None:
        state, acceptance, squares = self.state, self.system.acceptance, self.system.column_squares
        assert squares is not None
        if (curvature := iteration.curvature[-1]) > 0:
            entries = abs(iteration.direction[:, -1]) ** 2 / curvature
            state.inverse_squares += [entries.sum(), entries @ squares]
        gone = bool(np.linalg.norm(iteration.trial[:, -1]) <= probe.GONE)
        at_rest = not gone and bool(check.residual[-1] <= probe.AT_REST * math.sqrt(squares.sum()))
        if at_rest and self.system.objective.is_penalised:
            # The probe's direction is not in a null space, as a ridge leaves none, so x has yet to be found along it.
            return Handover("the ridge is too small for the Gram matrix of dependent columns")
        state.probe_settled = gone or at_rest
        finished = acceptance.finished(check, self._probed_sensitivity(), _MARGIN) | acceptance.exact(check)
        finished[-1] = state.probe_settled
        if finished.all():
            separation = 1 / math.sqrt(state.inverse_squares[1]) if state.inverse_squares[1] else None
            warnings = () if gone else (probe.DEFICIENT,)
            return Candidate(self.best(), giving_up="rounding errors limit x", warnings=warnings, separation=separation)
        iteration.advance(direction, move, ~finished)
        return None

    def _probed_sensitivity(self) -> Sensitivity:
        return Sensitivity(*np.sqrt(self.state.inverse_squares).tolist())

    def _meet_deficiency(self) -> Handover | None:
        state, squares = self.state, self.system.column_squares
        assert squares is not None
        if state.identity_shift:
            return Handover("its Gram matrix cannot be factored")
        if squares.max() > _MOST_UNEQUAL**2 * squares[squares > 0].min(initial=math.inf):
            return Handover("the columns of A are dependent, or nearly so, and of very unequal length")
        state.identity_shift = _DEFICIENT_SHIFT * math.sqrt(self._size) * float(squares.max())
        # The second factor goes after the first, which an earlier checkpoint may still need.
        state.strips = GramStripsState.start(self.system, self._strips.file_bytes)
        state.iteration = state.values = state.x = state.check = None
        del self._strips
        self._strips = GramStrips(self.system, state.strips, partial(_shifted, self.system, state))
        return None


class WideSolver(_Preconditioned):
    """Solves (AAᴴ + λI)·y = b − A·x0, whose residual is b − Ax − λy. Then x = x0 + Aᴴy has the smallest norm."""

    system: ColumnSystem

    def sensitivity(self) -> Sensitivity | None:
        """The factor knows the lengths of the rows of A, and not those of its columns."""
        return Sensitivity(self.state.conditioning.of_residual.plain) if self.state.conditioning else None

    def _conjugated(self, values: Array) -> Array:
        return values

    def _residual(self) -> Steps[tuple[Check, Array]]:
        system, state = self.system, self.state
        if state.iteration is None or state.x is None:
            state.iteration = Conjugate.at(np.zeros_like(system.rhs))
            state.x = system.zeros() if system.anchor is None else system.anchor.copy()
        check = yield from system.check(state.x, update=state.update)
        return check, self._misfit(check)

    def _misfit(self, check: Check) -> Array:
        assert check.residual_vector is not None
        assert self.state.iteration is not None
        misfit = self.system.objective.gradient(check.residual_vector, self.state.iteration.trial)
        lengths = self.state.conditioning.lengths if self.state.conditioning else None
        # No x changes the residual of a row of zeros.
        return misfit if lengths is None else misfit * (lengths > 0)[:, np.newaxis]

    def _advance(self, check: Check, direction: Array, move: Array) -> Candidate | None:
        state, acceptance, misfit = self.state, self.system.acceptance, self._misfit(check)
        assert state.iteration is not None
        assert state.conditioning is not None
        used = (state.conditioning.lengths > 0)[:, np.newaxis]
        direction, move = direction * used, move * used
        moved = np.sqrt(abs(inner_products(misfit, move)))
        error = error_of_wide(state.conditioning, check, acceptance, state.iteration.trial, moved, norms(misfit))
        # The gradient is Aᴴ·misfit, so it passes the test if the misfit is within this slack.
        slack = max(acceptance.tol, ROUNDING) * (check.residual if self.system.objective.is_penalised else check.rhs)
        satisfied = bool((norms(misfit) <= slack + acceptance.floor(check, trusted=True)).all())
        change = float(np.max(moved * state.conditioning.lengths.max() + norms(misfit)))
        answer = self._answer(check, error, change, satisfied=satisfied and error <= acceptance.tol)
        state.iteration.advance(direction, move)
        state.update = move
        return answer

    def _meet_deficiency(self) -> Handover | None:
        return Handover("the rows of A are dependent, or nearly so")
