"""An x that a method puts forward, with all that is known of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON, Acceptance, Check, Sensitivity
from oocsolve.linalg.bounds import MANY_SOLUTIONS
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.path import Path
from oocsolve.linalg.probe import DEFICIENT

_RIDGE_LOST = "A is rank-deficient, and the ridge is lost in rounding beside it; x is the solution of smallest norm."


@saveable("Candidate")
@dataclass(eq=False)
class Candidate:
    """An x for the driver to verify. The accepted candidate becomes the result."""

    x: Array
    check: Check | None = None
    """The measurement of this very x on all of the data, once one has been made."""
    giving_up: str = ""
    """The reason why the method cannot improve on this x, or "" if it may."""
    trusted: bool = False
    """Whether the method has found the rank, so that x is not inflated by a singular value that should be zero."""
    rank: int | None = None
    condition: float | None = None
    error: float | None = None
    """An estimate of the relative error in x, from a direct method or from verification."""
    warnings: tuple[str, ...] = ()
    sensitivity: Sensitivity | None = None
    """The sensitivity from which verification has estimated the error."""
    separation: float | None = None
    """An estimate of the least nonzero singular value, with the columns (a wide A's rows) at unit length."""
    refined_error: float = math.inf
    """A copy of `error` if that was estimated in the same pass as `check`, and infinity otherwise."""
    path: Path | None = None
    """If x is that of the best of several ridges, the solutions for all of them."""
    out_of_proportion: bool = False
    """Whether A with its penalty seems rank-deficient, perhaps only because one is vastly larger than the other."""

    @property
    def is_deficient(self) -> bool:
        """Whether the method has found that some change of x leaves the residual as it is."""
        is_short = self.rank is not None and self.rank < len(self.x)
        return is_short or DEFICIENT in self.warnings or MANY_SOLUTIONS in self.warnings

    @classmethod
    def of_factor(
        cls, x: Array, check: Check | None, factor: Factor, acceptance: Acceptance, error: float | None
    ) -> Candidate:
        """The candidate for an x found with a triangular factor, with the factor's rank and condition."""
        scaled, penalised = factor.sensitivity().scaled, acceptance.objective.is_penalised
        if error is not None and factor.null is not None:
            # Once columns of unequal length are unscaled, the null vectors may be nearly parallel, which magnifies
            # their rounding errors.
            error = max(error, EPSILON / float(abs(factor.null[2].diagonal()).min()))
        return cls(
            x,
            check,
            trusted=True,
            rank=None if penalised else factor.rank,
            condition=factor.condition,
            error=error,
            warnings=(_RIDGE_LOST,) if penalised and factor.size < len(factor.r) else (),
            separation=1 / scaled if scaled else None,
        )
