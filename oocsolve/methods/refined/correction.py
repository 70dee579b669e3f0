"""The problem of one round: a correction e to x, posed on the rounded copy, for an ordinary solver."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Acceptance, Check, Sensitivity
from oocsolve.linalg.products import RowProducts, RowTotal, inner_products
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.base import Correcting
from oocsolve.paging.executor import Reduction, T

# The imagined right-hand side has this many times the squared norm that it needs, which keeps every residual real.
_HEADROOM = 4


@dataclass(frozen=True)
class _RoundAcceptance(Acceptance):
    """The test that ends a round. The correction needs only a digit, and a ridge does not excuse the probe."""

    @property
    def aim(self) -> float:
        return 0.5

    @property
    def ridge_sensitivity(self) -> Sensitivity | None:
        return None


@dataclass(eq=False, kw_only=True)
class _GradientSystem(RowSystem):
    """The normal equations (ÃᵀÃ + λI)·e = g, as least squares with an imagined b for which Ãᵀb = g.

    Fitting the residual r instead would make Ãᵀr vanish, and not Aᵀr. The groups have zeros for b, and the terms of the
    imagined b are added to the sums of each pass.
    """

    gradient: Array
    rhs: Array
    """The norm of each column of the imagined b."""

    def reduce(self, reduction: Reduction[T]) -> Steps[T]:
        total = yield from super().reduce(reduction)
        assert isinstance(reduction, RowProducts)
        assert isinstance(total, RowTotal)
        given = slice(self.n_rhs)
        weights = 1.0 if reduction.weights is None else reduction.weights[given]
        total.gradient[:, given] += weights * self.gradient
        total.rhs_squares[given] += self.rhs**2
        overlap = inner_products(self.gradient, reduction.x[:, given])
        total.residual_squares[given] += (weights * self.rhs) ** 2 - 2 * weights * overlap
        return total

    def check(self, x: Array, **options: Any) -> Steps[Check]:
        if x.any():
            return (yield from super().check(x, **options))
        return self.assess(x, self.rhs, self.rhs, self.gradient)


def correction_system(exact: RowSystem, check: Check, correcting: Correcting, fall: float) -> RowSystem:
    """The system that is solved once the residual or the gradient of this check has fallen to the share `fall`."""
    fields = {field.name: getattr(exact, field.name) for field in dataclasses.fields(RowSystem)}
    fields |= {"anchor": None, "guess": None}
    if correcting is Correcting.RESIDUAL:
        fields["acceptance"] = _RoundAcceptance(fall, exact.objective, exact.shape)
        return RowSystem(**fields)
    assert check.gradient is not None
    rhs, sums = imagined_norm(exact, check), check.sums
    steepness = np.sqrt(sums.gradient_squared / sums.frobenius_squared) / rhs
    tol = fall * float(steepness.min(initial=1 / math.sqrt(_HEADROOM), where=steepness > 0))
    fields["acceptance"] = _RoundAcceptance(tol, exact.objective, exact.shape)
    return _GradientSystem(**fields, gradient=check.gradient, rhs=rhs)


def imagined_norm(exact: RowSystem, check: Check) -> Array:
    return np.asarray(np.sqrt(_HEADROOM * (check.residual**2 + exact.objective.penalty(check.sums.x_squared))))
