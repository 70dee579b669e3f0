"""The projected iteration. Each pass measures a point within the bounds, so each is also a verification."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.block_products import BlockProduct
from oocsolve.linalg.bounds import MANY_SOLUTIONS, Bounds
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.forecast import steps_left
from oocsolve.linalg.pacing import Pacer
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.base import Estimate, Run, Solver
from oocsolve.methods.projected.face import FaceProbe
from oocsolve.methods.projected.model import Model, Spectrum

REMEMBERED_STEPS = 4
"""The steps that the model takes in. More of them save few passes."""
# The passes of subspace iteration that find the leading eigenvectors. A third gains nothing.
_POWERS = 2
# The Hessian is scaled to a unit diagonal if its diagonal entries differ by more than this factor. The second is for a
# ridge, whose cluster of eigenvalues scaling would spread.
_UNEQUAL, _UNEQUAL_WITH_RIDGE = 64, 1e7
# If the ridge's bound on the error is within this factor of the aim, further steps cost less than a probe.
_WITHIN_REACH = 1e3
# A probe is made again if variables outside it come loose, up to this many probes in all.
_MOST_PROBES = 3
# A column is at its rounding errors once this many of its steps have gained nothing.
_MOST_FAILURES = 10
# Exact arithmetic ends within d steps for each set of bounds that hold. This many times that is hopeless.
_MOST_ITERATIONS = 40
# The forecast looks back over at most this many iterations.
_FORECAST_SPAN = 500
# Python's part in minimising one model takes as long as this many flops.
_MODEL_OVERHEAD = 2e7
_UNRESOLVED = (
    "The columns of A that no bound holds in place are too ill-conditioned for the projected iteration, so x may be "
    "far from the solution although its gradient is small. Give qr enough memory, or use a ridge."
)


@saveable("ProjectedState")
@dataclass(eq=False)
class ProjectedState:
    """The points, the model, and the probe."""

    x: Array
    """The point that is measured next, or that `check` is of."""
    steps: list[Array]
    """For each column, the steps s that the model remembers and their H·s, in an array of shape (2, count, d)."""
    failures: Array
    check: Check | None = None
    base: Array | None = None
    """The lowest point so far, which lies on the line through the last two points."""
    gradient: Array | None = None
    """The gradient at `base`."""
    block: Array | None = None
    powers: int = 0
    spectrum: Spectrum | None = None
    moving: Array | None = None
    """The columns that are being given their next point, while that is under way."""
    pacer: Pacer = field(default_factory=Pacer)
    iterations: int = 0
    probe: FaceProbe | None = None
    probes: int = 0
    reached: list[float] = field(default_factory=list)
    """After each recent iteration, the least tolerance that x has met so far."""

    @classmethod
    def at(cls, x: Array) -> ProjectedState:
        return cls(x, [np.zeros((2, 0, len(x)))] * x.shape[1], np.zeros(x.shape[1], int))


class ProjectedSolver(Solver):
    """The iteration for each column of b. All columns share the model's `width` leading eigenvectors."""

    system: RowSystem
    state: ProjectedState

    def __init__(self, system: RowSystem, state: ProjectedState, bounds: Bounds, width: int) -> None:
        self.system, self.state, self._bounds, self._width = system, state, bounds, width
        self._model_flops = _MODEL_OVERHEAD + 8 * system.shape[1] * (width + 2 * REMEMBERED_STEPS) ** 2

    def best(self) -> Array:
        return (self.state.x if self.state.base is None else self.state.base).copy()

    def run(self) -> Run:
        system, state = self.system, self.state
        while True:
            if state.check is None:
                state.check = yield from system.check(state.x)
                self._note_progress(state.check)
            elif state.spectrum is None:
                yield from self._find_spectrum()
            elif state.probe is not None and state.probe.iteration is not None:
                empty = np.zeros((0, system.shape[1]))
                yield from state.probe.advance(system, Model(state.spectrum, empty, empty), self._model_flops)
            else:
                if state.moving is None and (answer := self._judge(state.check)) is not None:
                    return answer
                if state.moving is not None:
                    yield from state.pacer.in_blocks("move", system.n_rhs, self._model_flops, self._move)
                    state.check, state.moving, state.iterations = None, None, state.iterations + 1
                continue
            left = steps_left(state.reached, max(system.acceptance.tol, EPSILON))
            yield Estimate(state.check.relative_residual, 1, left)

    @property
    def _lengths(self) -> Array:
        assert self.system.column_squares is not None
        return np.asarray(np.sqrt(self.system.objective.column_squares(self.system.column_squares)))

    def _find_spectrum(self) -> Steps[None]:
        """Make one pass of subspace iteration with the scaled Hessian. The last gives the spectrum."""
        from scipy.linalg import qr

        system, state, lengths = self.system, self.state, self._lengths
        longest, shortest = lengths.max() or 1.0, lengths.min(initial=math.inf, where=lengths > 0)
        is_unequal = (longest / shortest) ** 2 > (_UNEQUAL_WITH_RIDGE if system.objective.is_penalised else _UNEQUAL)
        units = np.where(is_unequal & (lengths > 0), lengths, longest)[:, np.newaxis]
        if state.block is None:
            random = probe.random_values(len(units) * self._width, system.options.seed, 1).reshape(self._width, -1)
            state.block = qr(random.T, mode="economic", overwrite_a=True, check_finite=False)[0]
            del random
        scaled = np.divide(state.block, units, order="C" if system.sparse else "F")
        product = yield from system.reduce(BlockProduct(scaled, gram=True))
        scaled *= system.objective.ridge
        product += scaled
        del scaled
        product /= units
        state.powers += 1
        if state.powers < _POWERS:
            state.block = None
            state.block = qr(product, mode="economic", overwrite_a=True, check_finite=False)[0]
        else:
            state.spectrum, state.block = Spectrum.of_block(state.block, product, units[:, 0]), None

    def _judge(self, check: Check) -> Candidate | None:
        """Return the answer, or start a probe, or choose the columns that move."""
        system, state, acceptance = self.system, self.state, self.system.acceptance
        known = state.probe.sensitivity if state.probe else None
        if known is None and (acceptance.error(check, None) <= _WITHIN_REACH * acceptance.aim).all():
            known = acceptance.ridge_sensitivity
        finished = acceptance.finished(check, known, margin=1) | acceptance.exact(check)
        finished |= state.failures >= _MOST_FAILURES
        if not finished.all():
            if system.options.max_passes is None and state.iterations >= _MOST_ITERATIONS * (system.shape[1] + 25):
                reason = f"{state.iterations} iterations were not enough, so A is very ill-conditioned"
                return Candidate(state.x, check, f"{reason}. Use qr, with more memory, or a larger ridge")
            state.moving, state.pacer = ~finished, Pacer()
            return None
        found = state.probe.sensitivity if state.probe else None
        if not (acceptance.error(check, None) <= acceptance.aim).all() and (found or not state.probe):
            loose = self._loose(check, found)
            if state.probe is None or (loose & ~state.probe.loose).any():
                found, loose = None, loose if state.probe is None else loose | state.probe.loose
                if state.probes < _MOST_PROBES:
                    passes = probe.last_pass(state.iterations, acceptance)
                    state.probe, state.probes = FaceProbe.start(system, loose, self._lengths, passes), state.probes + 1
                    return None
        else:
            found = None
        return Candidate(state.x, check, "rounding errors limit x", warnings=self._warnings(), sensitivity=found)

    def _warnings(self) -> tuple[str, ...]:
        """What a probe that did not vanish has shown. With a ridge, the estimated error says it instead."""
        face, acceptance = self.state.probe, self.system.acceptance
        if face is None or face.vanished:
            return ()
        if face.deficient:
            return (MANY_SOLUTIONS,)
        # A very loose tol leaves the probe too few passes for its failure to mean anything.
        return (_UNRESOLVED,) if acceptance.aim < 1 and not acceptance.objective.is_penalised else ()

    def _loose(self, check: Check, found: Sensitivity | None) -> Array:
        """The entries of x that may not be at their bounds in the solution.

        Correcting the others changes r by some ‖Ae‖, and so entry j of the gradient by at most ‖a_j‖·‖Ae‖. Before
        a probe has `found` the sensitivity, ‖Ae‖ can only be guessed.
        """
        assert check.gradient is not None
        tol, sums = self.system.acceptance.tol, check.sums
        if found is None:
            misfit = math.sqrt(tol) * check.residual + tol * check.rhs
        else:
            misfit = np.minimum(
                found.plain * np.sqrt(sums.gradient_squared), found.scaled * np.sqrt(sums.scaled_gradient_squared)
            )
        return ~self._bounds.binding(self.state.x, check.gradient, self._lengths[:, np.newaxis] * misfit)

    def _move(self, columns: slice) -> None:
        """Give these columns their next point, which is the minimum of the model."""
        state = self.state
        assert state.check is not None
        assert state.check.gradient is not None
        assert state.moving is not None
        assert state.spectrum is not None
        if state.base is None or state.gradient is None:
            state.base, state.gradient = state.x.copy(), state.check.gradient.copy()
        for j in columns.start + np.flatnonzero(state.moving[columns]):
            base, gradient, bounds = state.base[:, j], state.gradient[:, j], self._bounds.column(j)
            step, change = state.x[:, j] - base, gradient - state.check.gradient[:, j]
            if (curvature := step @ change) > 0 and (slope := gradient @ step) > 0:
                room = np.where(step > 0, bounds.upper, bounds.lower) - base
                share = min(slope / curvature, np.min(room / step, initial=math.inf, where=step != 0))
                base[:], gradient[:] = bounds.clip(base + share * step), gradient - share * change
                pair = np.array([[step], [change]]) / math.sqrt(curvature)
                state.steps[j] = np.concatenate([state.steps[j][:, 1 - REMEMBERED_STEPS :], pair], axis=1)
            elif state.iterations:  # Rounding errors have spoilt the step, so start again from what was measured.
                base[:], gradient[:] = state.x[:, j], state.check.gradient[:, j]
                state.steps[j], state.failures[j] = np.zeros((2, 0, len(base))), state.failures[j] + 1
            state.x[:, j] = Model(state.spectrum, *state.steps[j]).minimise(base, gradient, bounds)

    def _note_progress(self, check: Check) -> None:
        steepness = np.sqrt(check.sums.gradient_squared / check.sums.frobenius_squared) / check.residual
        reached = float(np.max(np.nan_to_num(np.fmin(steepness, check.residual / check.rhs))))
        earlier = self.state.reached
        self.state.reached = [*earlier[1 - _FORECAST_SPAN :], min([reached, *earlier[-1:]])]
