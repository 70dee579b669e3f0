"""The iteration of block_cg. Each pass multiplies the block, and also measures x on all of the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, probe
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.block_conjugate import BlockConjugate, squared_spectral_norm
from oocsolve.linalg.block_products import BlockProduct, Diagonal
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.forecast import steps_left
from oocsolve.linalg.products import norms, squared_norms
from oocsolve.methods.base import Estimate, Handover, Run, Solver
from oocsolve.methods.block_cg.equations import Equations, Iterate

# G is scaled to a unit diagonal if its diagonal entries differ by more than this factor. The second is for a ridge:
# scaling spreads the cluster of eigenvalues that a ridge makes, which can treble the passes.
_UNEQUAL, _UNEQUAL_WITH_RIDGE = 64, 1e7
# G counts as singular once ε·‖G‖·‖G⁻¹‖ is above this.
_SINGULAR = 1e-3
# The curvature of a Hermitian G is Hermitian to well within this share of its size.
_SKEW_CURVATURE = 1e-6
# The recurrences have drifted from the true residual once theirs is this many times smaller.
_DRIFT = 10
# Exact arithmetic ends when the blocks have filled the space. Rounding stretches that, but rarely by this factor.
_MOST_ITERATIONS = 40


@saveable("BlockCGState")
@dataclass(eq=False)
class BlockCGState:
    """The iterate, the recurrences, and what the probes have found."""

    iterate: Iterate
    diagonal: Array | None = None
    """The diagonal of G."""
    block: BlockConjugate | None = None
    """The recurrences for the scaled G. Their first columns are those of b, and the others are probes."""
    iterations: int = 0
    inverses: Array = field(default_factory=lambda: np.zeros(2))
    """Σ‖D‖₂² over the steps D, as they are and for G with a unit diagonal. The sums grow past the norms of G⁻¹."""
    norm: float = 1.0
    """The most by which the scaled G has lengthened a direction, which estimates its norm."""
    probed: bool = False
    """Whether the probes have vanished, which makes `inverses` bounds."""
    restarted_at: Array | None = None
    """The norm of each true residual when the recurrences were last started again."""
    gains: list[float] = field(default_factory=list)
    """The size of each step in the norm of G, for the column of b in which that is the largest share of all so far."""
    energy: Array | float = 0.0
    """The sum of the squares of all steps in the norm of G, for each column of b."""


class BlockCGSolver(Solver):
    """Block conjugate gradients on one of the `Equations`, with a block of `width` columns."""

    state: BlockCGState

    def __init__(self, equations: Equations, state: BlockCGState | None, width: int) -> None:
        self.system, self.state = equations.system, state or BlockCGState(equations.start())
        self._equations, self._width, self._size = equations, width, min(self.system.shape)

    def best(self) -> Array:
        return self.state.iterate.x

    def sensitivity(self) -> Sensitivity | None:
        return self._equations.sensitivity(*self.state.inverses.tolist()) if self.state.probed else None

    def run(self) -> Run:
        state = self.state
        while True:
            outcome = yield from (self._begin() if state.block is None else self._iterate(state.block))
            if not isinstance(outcome, Estimate):
                return outcome
            yield outcome

    def _begin(self) -> Steps[Candidate | Handover | Estimate]:
        """Measure the starting point and the diagonal of G, and start the recurrences."""
        system, state, equations = self.system, self.state, self._equations
        measured = yield from equations.measure(state.iterate, Diagonal(self._size, system.dtype, equations.gram))
        state.diagonal = system.objective.column_squares(measured.beside[:, -1].real.copy())
        if not equations.gram and not (state.diagonal > 0).all():
            return Handover(equations.breakdown)
        self._restart(measured.residual)
        return Estimate(measured.check.relative_residual, 1)

    def _iterate(self, block: BlockConjugate) -> Steps[Candidate | Handover | Estimate]:
        system, state, scales = self.system, self.state, self._scales
        check, residual, product = yield from self._multiply(block)
        unfinished = ~self._finished(self._equations.bounded(check, residual))
        if not unfinished.any():
            return self._answer(check, "rounding errors limit x")
        if system.options.max_passes is None and state.iterations >= _MOST_ITERATIONS * (self._size / self._width + 25):
            return self._answer(check, f"{state.iterations} iterations were not enough, so A is very ill-conditioned")
        true, believed = norms(residual * scales), norms(block.weights[:, : system.n_rhs])
        if state.probed and (_DRIFT * believed <= true)[unfinished].all():
            if state.restarted_at is not None and not (2 * true < state.restarted_at)[unfinished].any():
                return self._answer(check, "rounding errors limit x")
            del product
            state.restarted_at, state.block = true, None
            self._restart(residual)
        elif objection := self._step(block, product):
            return Handover(objection)
        return Estimate(check.relative_residual, 1, self._passes_left())

    def _restart(self, residual: Array) -> None:
        """Start the recurrences from the true residuals and new random columns."""
        system, state, scales = self.system, self.state, self._scales
        residuals = np.empty((self._size, self._width), system.dtype, "F")
        residuals[:, : system.n_rhs] = residual * scales
        for j in range(system.n_rhs, self._width):
            place = state.iterations * self._width + j
            residuals[:, j] = probe.random_values(self._size, system.options.seed, place) * (scales[:, 0] > 0)
        state.block = BlockConjugate.of_residuals(residuals)

    def _multiply(self, block: BlockConjugate) -> Steps[tuple[Check, Array, Array]]:
        """The check of x, the residual of the equations, and the scaled G times the directions, from one pass.

        A row of zeros in G stands in it as a row of I, with no residual.
        """
        system, scales = self.system, self._scales
        scaled = np.multiply(block.directions, scales, order="C" if system.sparse else "F")
        measured = yield from self._equations.measure(self.state.iterate, BlockProduct(scaled, self._equations.gram))
        product, empty = measured.beside, scales[:, 0] == 0
        scaled *= system.objective.penalty_norm**2
        product += scaled
        del scaled
        product *= scales
        np.copyto(product, block.directions, where=empty[:, np.newaxis])
        return measured.check, measured.residual * ~empty[:, np.newaxis], np.asfortranarray(product)

    def _step(self, block: BlockConjugate, product: Array) -> str:
        """Move x. Returns the reason why that cannot be done, or ""."""
        state, n_rhs, scales = self.state, self.system.n_rhs, self._scales
        assert state.diagonal is not None
        curvature = block.curvature(product)
        skew = abs(curvature - curvature.conj().T).max()
        if not self._equations.gram and not skew <= _SKEW_CURVATURE * abs(curvature).max():
            return "A is not symmetric"
        state.norm = max(state.norm, float(np.max(norms(product) / norms(block.directions))))
        if not lapack.cholesky(curvature):
            return self._equations.breakdown
        steps, coefficients = block.step(product, root=curvature)
        steps *= scales
        self._equations.move(state.iterate, steps @ coefficients[:, :n_rhs])
        state.iterations += 1
        gained = squared_norms(coefficients[:, :n_rhs])
        state.energy = state.energy + gained
        state.gains.append(math.sqrt(np.max(gained / np.maximum(state.energy, np.finfo(float).tiny))))
        if state.probed:
            return ""
        state.inverses[0] += squared_spectral_norm(steps)
        steps *= np.sqrt(state.diagonal)[:, np.newaxis]
        state.inverses[1] += squared_spectral_norm(steps)
        if not EPSILON * state.norm * state.inverses[1] <= _SINGULAR:
            return self._equations.breakdown
        # A direction that has not been met keeps its standard normal part of each probe.
        left = norms(block.weights[:, n_rhs:])
        state.probed = bool(left.max() <= probe.GONE ** (2 if len(left) == 1 else 1))
        return ""

    @property
    def _scales(self) -> Array:
        """The column by which G is scaled on both sides. It is zero where G has a row of zeros."""
        diagonal = self.state.diagonal
        assert diagonal is not None
        used = diagonal > 0
        spread = diagonal.max() / diagonal.min(initial=math.inf, where=used)
        if spread <= (_UNEQUAL_WITH_RIDGE if self.system.objective.is_penalised else _UNEQUAL):
            diagonal = np.full(len(used), diagonal.max())
        return np.divide(1, np.sqrt(diagonal), out=np.zeros(len(used)), where=used)[:, np.newaxis]

    def _finished(self, check: Check) -> Array:
        """Whether each column of b may stop. Until the probes have vanished, only a ridge can bound the error."""
        acceptance, known = self.system.acceptance, self.sensitivity()
        finished = acceptance.finished(check, known, margin=1)
        return finished if known else finished & (acceptance.error(check, None) <= acceptance.aim / 2)

    def _answer(self, check: Check, reason: str) -> Candidate:
        state = self.state
        assert state.diagonal is not None
        has_empty_rows = self.system.shape[0] < self.system.shape[1] and not state.diagonal.all()
        known = state.probed and self._equations.gram and state.inverses[1]
        separation = 1 / math.sqrt(state.inverses[1]) if known else None
        # The probes have found the rank to be full, so rounding errors may excuse the residual of a large x.
        acceptance = self.system.acceptance
        is_accurate = state.probed and acceptance.error(check, self.sensitivity()).max() <= acceptance.aim
        trusted = bool(is_accurate and not acceptance.met(check, trusted=False).all() and not self._equations.gram)
        warnings = (probe.DEFICIENT,) * has_empty_rows
        return Candidate(self.best(), check, reason, trusted, warnings=warnings, separation=separation)

    def _passes_left(self) -> float | None:
        """The forecast by the size of the steps. It allows for the end that comes once the blocks fill the space."""
        left = steps_left(self.state.gains, max(self.system.acceptance.tol, EPSILON))
        if left is None:
            return None
        return min(left, max(2 * self._size / self._width - self.state.iterations, self.state.iterations))
