"""Refinement for a wide A, which is streamed by columns."""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Check, Sensitivity
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.products import inner_products, norms
from oocsolve.linalg.rounding import error_of_wide
from oocsolve.linalg.system import ColumnSystem
from oocsolve.methods.qr.solver import ACCURATE, WORTH_A_PASS, FactoredSolver, Refinement


class WideSolver(FactoredSolver):
    """The solver for a wide A. It factors Aᵀ, and solves (AAᴴ + λI)·y = b − A·x0."""

    system: ColumnSystem

    def sensitivity(self) -> Sensitivity | None:
        """The factor knows the lengths of the rows of A, and not those of its columns."""
        found = super().sensitivity()
        return found and Sensitivity(found.plain)

    @property
    def _n_rhs_factored(self) -> int:
        return 0

    @property
    def _has_setbacks(self) -> bool:
        """A correction along a small singular value leaves rounding errors in the entries of long columns.

        Those can raise the residual, until the next and smaller correction removes them.
        """
        return self.state.stable

    def _has_room_for(self, x: Array) -> bool:
        return x.nbytes <= self.system.spare

    def _begin(self, factor: Factor, squares: Array, solution: Array) -> None:
        system, state = self.system, self.state
        state.x = system.zeros() if system.anchor is None else system.anchor.copy()
        state.y = np.zeros_like(system.rhs)
        state.update = self._solve(factor, system.rhs) if system.anchor is None else None

    def _refine(self, factor: Factor) -> Steps[Refinement]:
        system, state, acceptance = self.system, self.state, self.system.acceptance
        check = yield from system.check(self.best(), update=state.update)
        assert state.y is not None
        if state.update is not None:
            state.y += state.update
        misfit = self._misfit(check)
        moved = np.sqrt(abs(inner_products(misfit, self._solve(factor, misfit))))
        change = float(np.max(moved / np.maximum(norms(self.best()), np.finfo(float).tiny)))
        error = error_of_wide(factor.conditioning(), check, acceptance, state.y, moved, norms(misfit))
        enough = max(EPSILON if system.all_resident else ACCURATE, EPSILON * factor.scaled_condition)
        # The gradient is Aᴴ·misfit. It passes the test if the misfit is within this slack, and may not otherwise,
        # however accurate x is; so until then, the misfit is what refinement has to reduce.
        slack = max(acceptance.tol, ROUNDING) * check.residual + acceptance.floor(check, trusted=True)
        excess = float(np.max(norms(misfit) / np.maximum(slack, np.finfo(float).tiny)))
        if system.objective.is_penalised and excess > 1:
            return Refinement(check, max(change, EPSILON * excess), error)
        if error > WORTH_A_PASS:  # The change in a long column's entry is small in itself, but shows in r.
            return Refinement(check, max(change, float(np.max(norms(misfit) / check.size))), error)
        accurate = change <= min(enough, max(acceptance.tol, EPSILON) / factor.scaled_condition)
        return Refinement(check, change, error, final=accurate)

    def _advance(self, factor: Factor, check: Check) -> None:
        self.state.update = self._solve(factor, self._misfit(check))

    def _misfit(self, check: Check) -> Array:
        """The part of b − Ax − λy that a change of x can remove."""
        assert check.residual_vector is not None
        assert self.state.y is not None
        assert self.state.factor is not None
        return self.state.factor.project(
            (check.residual_vector - self.system.objective.ridge * self.state.y).conj()
        ).conj()

    def _solve(self, factor: Factor, misfit: Array) -> Array:
        """Solve (AAᴴ + λI)·y = misfit. The factor is of Aᵀ, not of Aᴴ, hence the conjugates."""
        return factor.solve_normal(factor.project(misfit.conj())).conj()
