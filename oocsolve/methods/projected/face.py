"""The probe of a bounded problem, which finds the sensitivity of the columns that no bound holds firmly.

For each column of x it solves A·z = 0 on those columns, from a random z; see `linalg.probe`. The iteration is
preconditioned by the model B, so its steps show only how far the Hessian H can fall short of B. The sensitivity follows
from ‖H⁻¹‖ ≤ ‖B⁻¹‖·max(pᵀBp/pᵀHp).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.conjugate import Conjugate
from oocsolve.linalg.images import measure_images
from oocsolve.linalg.pacing import Pacer
from oocsolve.linalg.products import norms
from oocsolve.linalg.system import System
from oocsolve.methods.projected.model import Model

# Conjugate gradients on AᵀA cannot resolve a direction that A, with unit columns, shortens by more than this factor.
_NEARLY_NULL = 1e-8
# The power method finds ‖B⁻¹‖ in this many steps, to within about the eighth root of d.
_POWERS = 4


@saveable("FaceProbe")
@dataclass(eq=False)
class FaceProbe:
    """Conjugate gradients for each probe, preconditioned by the model."""

    loose: Array
    """True for each entry of x that no bound holds firmly."""
    lengths: Array
    iteration: Conjugate | None
    """None once the probes have ended."""
    shortfall: Array
    """Σ pᵀBp/pᵀHp over the directions p of each probe. The sum grows past the largest such ratio of any vector."""
    inverse_norms: Array
    """‖B⁻¹‖ and ‖D·B⁻¹·D‖ on the loose entries, for each probe."""
    passes_left: float
    deficient: bool = False
    vanished: bool = False
    residual: Array | None = None
    """The residual of the last pass, while it is being preconditioned."""
    active: Array | None = None
    pacer: Pacer = field(default_factory=Pacer)

    @classmethod
    def start(cls, system: System, loose: Array, lengths: Array, passes: float) -> FaceProbe:
        """Columns of zeros are known, and need not be found."""
        random = probe.random_values(len(loose), system.options.seed)
        z = np.divide(random, lengths, out=np.zeros(len(loose)), where=lengths > 0)[:, np.newaxis] * loose
        started = cls(loose, lengths, Conjugate.at(z), np.zeros(system.n_rhs), np.zeros((2, system.n_rhs)), passes)
        if not system.objective.is_penalised and np.count_nonzero(z, axis=0).max() > system.groups.bounds[-1]:
            started.iteration, started.deficient = None, True  # There are more such columns than rows.
        return started

    @property
    def sensitivity(self) -> Sensitivity | None:
        squares = (self.inverse_norms * self.shortfall).max(axis=1)
        return Sensitivity(*np.sqrt(squares).tolist()) if self.vanished else None

    def advance(self, system: System, model: Model, flops: float) -> Steps[None]:
        """Make one pass. A solve with the model takes about this many flops."""
        iteration = self.iteration
        assert iteration is not None
        if self.residual is None:
            squares, gradient = yield from measure_images(system, iteration.trial)
            self.residual, self.pacer = iteration.measured(gradient * self.loose).copy(), Pacer()
            self._judge(iteration, squares, model)
        residual = self.residual

        def precondition(columns: slice) -> None:
            for j in range(columns.start, columns.stop):
                if not self.inverse_norms[:, j].any():
                    self._measure_inverse(model, j, iteration.trial[:, j] * self.lengths)
                residual[:, j] = model.solve(residual[:, j], self.loose[:, j])

        if self.iteration is not None:
            yield from self.pacer.in_blocks("precondition", system.n_rhs, flops, precondition)
            assert self.active is not None
            iteration.advance(*iteration.next_move(residual), self.active)
        self.residual = None

    def _measure_inverse(self, model: Model, j: int, random: Array) -> None:
        for kind, units in enumerate((1.0, self.lengths)):
            v, length = random, np.linalg.norm(random)
            for _ in range(_POWERS if length else 0):
                v = units * model.solve(units * v / length, self.loose[:, j])
                self.inverse_norms[kind, j] = length = np.linalg.norm(v)

    def _judge(self, iteration: Conjugate, squares: Array, model: Model) -> None:
        """Add the last directions to the sums, and end the probes if they have vanished or one has come to rest."""
        curvature, lengths = iteration.curvature, self.lengths[:, np.newaxis]
        for j in np.flatnonzero(curvature > 0):
            self.shortfall[j] += iteration.direction[:, j] @ model.times(iteration.direction[:, j]) / curvature[j]
        left = norms(iteration.trial * lengths)
        self.active, self.passes_left = ~(left <= probe.GONE), self.passes_left - 1
        self.vanished = not self.active.any()
        self.deficient = bool((self.active & (np.sqrt(squares) <= _NEARLY_NULL * left)).any())
        if self.vanished or self.deficient or self.passes_left <= 0 or not math.isfinite(left.sum()):
            self.iteration = None
