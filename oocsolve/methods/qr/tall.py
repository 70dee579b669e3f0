"""Refinement for a tall or square A, which is streamed by rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, Check
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.products import inner_products, norms
from oocsolve.linalg.rounding import error_of_refined
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.qr.solver import ACCURATE, WORTH_A_PASS, FactoredSolver, Refinement, is_rounding

# Up to this many entries in A, residuals are computed in long double, which is too slow for more.
_PRECISE_ENTRIES = 100_000
# The same holds beyond this many products of an entry with a column of b.
_PRECISE_PRODUCTS = 500_000
# The precision of such residuals, with a margin, since the roundings in nearly equal rows are not independent.
_PRECISE_EPSILON = min(64 * float(np.finfo(np.longdouble).eps), EPSILON)
# A refinement leaves about ε·κ of the error, or ε·κ² with the Gram matrix. The estimate allows this many times that.
CONTRACTION_MARGIN = 100
# A residual that is updated by algebra, and not measured, must be known to within this share of itself.
_RESIDUAL_PRECISION = 1e-5


def precise_bytes(entries: int, n_rhs: int, itemsize: int) -> int:
    """The memory for computing residuals in long double, or 0 if A is too large for that."""
    return 16 * entries * itemsize if entries <= _PRECISE_ENTRIES and entries * n_rhs <= _PRECISE_PRODUCTS else 0


def corrected_check(
    system: RowSystem, check: Check, x: Array, step: Array, change: float, gradient_after: Array | float = 0.0
) -> Check | None:
    """The check of x + step without a pass, where rounding cannot spoil it.

    The step lowers the objective by Re stepᴴ(g + g′), to within ε·‖step‖² in scaled columns. g′ is the gradient after
    it, which is zero but where a bound holds. x has passed its check, and the step only shrinks the projected gradient.
    """
    assert check.gradient is not None
    doubt = math.sqrt(EPSILON) * change * check.size
    if (doubt > np.maximum(_RESIDUAL_PRECISION * check.reported_residual, EPSILON * check.size)).any():
        return None

    def lowered(norm: Array, by: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(norm**2 - inner_products(step, by).real, np.minimum(doubt, norm) ** 2)))

    pull = check.gradient + gradient_after + system.objective.ridge * (2 * x + step)
    corrected = replace(check, residual=lowered(check.residual, pull))
    if system.penalty is not None:
        corrected.data_residual = lowered(check.reported_residual, pull + system.penalty.gram_product(2 * x + step))
    return corrected if system.acceptance.met(corrected, trusted=True).all() else None


class TallSolver(FactoredSolver):
    """The solver for a tall or square A. It factors A, and refines by the seminormal equations."""

    system: RowSystem

    @property
    def _n_rhs_factored(self) -> int:
        return self.system.n_rhs

    def _has_room_for(self, x: Array) -> bool:
        return True

    def _begin(self, factor: Factor, squares: Array, solution: Array) -> None:
        anchor = self.system.anchor
        self.system.column_squares = squares
        self.state.x = solution if anchor is None else solution + (anchor - factor.project(anchor))

    def _refine(self, factor: Factor) -> Steps[Refinement]:
        system, x, acceptance = self.system, self.best(), self.system.acceptance
        entries = system.shape[0] * system.shape[1]
        precise = 0 < precise_bytes(entries, system.n_rhs, system.dtype.itemsize) <= system.spare and not system.sparse
        check = yield from system.check(x, precise=precise)
        assert check.gradient is not None
        step = factor.solve_normal(check.gradient)
        change = float(np.max(norms(step * factor.lengths[:, np.newaxis]) / check.size))
        conditioning, epsilon = factor.conditioning(), _PRECISE_EPSILON if precise else EPSILON

        def error(left: float) -> float:
            # An entry of the step that is below the spacing of x's own entry is no error.
            return error_of_refined(conditioning, check, acceptance, (x + step) - x, left=left, epsilon=epsilon)

        refinement = Refinement(check, change, error(left=1))
        if not acceptance.met(check, trusted=True).all():
            return refinement
        if system.all_resident:  # Another refinement costs no read.
            settled = change <= (EPSILON if precise else ACCURATE) and refinement.error <= WORTH_A_PASS
            return replace(refinement, final=self.state.refinements > 0 and settled)
        contraction = EPSILON * factor.scaled_condition ** (1 if self.state.stable else 2)
        if change * contraction > max(ACCURATE, EPSILON * factor.scaled_condition):
            return refinement
        after = error(left=min(1.0, CONTRACTION_MARGIN * contraction))
        if not acceptance.has_few_digits(after, trusted=True) and (
            corrected := corrected_check(system, check, x, step, change)
        ):
            self.state.x = x + step
            return Refinement(corrected, change, after, final=True)
        at_floor = is_rounding(factor.scaled_condition, check, change)
        return replace(refinement, final=at_floor and refinement.error <= WORTH_A_PASS)

    def _advance(self, factor: Factor, check: Check) -> None:
        assert check.gradient is not None
        self.state.x = self.best() + factor.solve_normal(check.gradient)
