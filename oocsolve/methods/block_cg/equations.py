"""The three positive definite systems G·v = c that block conjugate gradients can solve in place of A·x = b."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Check, Sensitivity
from oocsolve.linalg.block_products import Together
from oocsolve.linalg.products import squared_norms
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.paging.executor import Reduction


@saveable("Iterate")
@dataclass(eq=False)
class Iterate:
    """x, and for a wide A the y with x = x0 + Aᴴy."""

    x: Array
    y: Array | None = None
    update: Array | None = None
    """The part of y that the next pass brings into x."""


@dataclass(frozen=True)
class Measured:
    """The findings of one pass."""

    check: Check
    residual: Array
    """c − G·v."""
    beside: Array
    """The total of the reduction that shared the pass."""


class Equations(ABC):
    """How G, v and c follow from A, x and b."""

    gram: ClassVar[bool] = True
    """Whether G is the Gram matrix of the streamed matrix, plus λI. If not, G is A."""
    breakdown: ClassVar[str] = "A is rank-deficient, or too ill-conditioned for its Gram matrix"
    """What it says of A if G is not positive definite to working precision."""
    system: System

    def start(self) -> Iterate:
        return Iterate(self.system.first_x())

    @abstractmethod
    def measure(self, iterate: Iterate, beside: Reduction[Array]) -> Steps[Measured]:
        """Measure the iterate in one pass, which another reduction shares."""

    @abstractmethod
    def move(self, iterate: Iterate, step: Array) -> None:
        """Add the step to v."""

    @abstractmethod
    def sensitivity(self, inverse: float, scaled_inverse: float) -> Sensitivity:
        """The sensitivity of A, given ‖G⁻¹‖, and the same for G scaled to a unit diagonal."""

    def bounded(self, check: Check, residual: Array) -> Check:
        """The check, with bounds in place of any sums that one pass cannot measure."""
        return check


@dataclass
class Symmetric(Equations):
    """A·x = b itself, whose condition is not squared."""

    system: RowSystem
    gram = False
    breakdown = "A is not positive definite to working precision"

    def measure(self, iterate: Iterate, beside: Reduction[Array]) -> Steps[Measured]:
        products = self.system.products(iterate.x, keep_residual=True)
        own, other = yield from self.system.reduce(Together(products, beside))
        check = self.system.check_of(products, own)
        assert check.residual_vector is not None
        return Measured(check, check.residual_vector, other)

    def move(self, iterate: Iterate, step: Array) -> None:
        iterate.x = iterate.x + step

    def sensitivity(self, inverse: float, scaled_inverse: float) -> Sensitivity:
        return Sensitivity(inverse)


@dataclass
class Tall(Equations):
    """The complex conjugate of (AᴴA + λI)·x = Aᴴb."""

    system: RowSystem

    def measure(self, iterate: Iterate, beside: Reduction[Array]) -> Steps[Measured]:
        products = self.system.products(iterate.x)
        own, other = yield from self.system.reduce(Together(products, beside))
        check = self.system.check_of(products, own)
        assert check.gradient is not None
        return Measured(check, check.gradient.conj(), other)

    def move(self, iterate: Iterate, step: Array) -> None:
        iterate.x = iterate.x + step.conj()

    def sensitivity(self, inverse: float, scaled_inverse: float) -> Sensitivity:
        return Sensitivity(math.sqrt(inverse), math.sqrt(scaled_inverse))


@dataclass
class Wide(Equations):
    """(AAᴴ + λI)·y = b − A·x0, whose residual is b − Ax − λy. Then x = x0 + Aᴴy has the smallest norm."""

    system: ColumnSystem

    def start(self) -> Iterate:
        system = self.system
        return Iterate(system.zeros() if system.anchor is None else system.anchor.copy(), np.zeros_like(system.rhs))

    def measure(self, iterate: Iterate, beside: Reduction[Array]) -> Steps[Measured]:
        products = self.system.products(iterate.x, update=iterate.update)
        own, other = yield from self.system.reduce(Together(products, beside))
        check, iterate.update = self.system.check_of(products, own), None
        assert check.residual_vector is not None
        assert iterate.y is not None
        return Measured(check, self.system.objective.gradient(check.residual_vector, iterate.y), other)

    def move(self, iterate: Iterate, step: Array) -> None:
        iterate.y, iterate.update = iterate.y + step, step

    def sensitivity(self, inverse: float, scaled_inverse: float) -> Sensitivity:
        """G knows the lengths of the rows of A, and not those of its columns."""
        return Sensitivity(math.sqrt(inverse))

    def bounded(self, check: Check, residual: Array) -> Check:
        """The gradient is Aᴴ·residual, so its entry j is at most ‖a_j‖·‖residual‖."""
        squares, sums = squared_norms(residual), check.sums
        plain, scaled = sums.frobenius_squared * squares, self.system.shape[1] * squares
        return replace(check, sums=replace(sums, gradient_squared=plain, scaled_gradient_squared=scaled))
