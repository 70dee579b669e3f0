"""The acceptance test: when an x is an answer, and how far it can be trusted.

Methods apply the test to their own estimates, and the driver applies it to what a pass has measured. In the
formulas, r = b − Ax, g = Aᴴr − λx, e = x − x* is the error, and D holds the lengths of the columns of [A; √λI].

The test has two parts. `status` judges r and g, which can be measured. `error` judges e, which also takes the
`Sensitivity` of A, since a small residual hides a large error along a small singular value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.products import ColumnSums
from oocsolve.result import Status

EPSILON = float(np.finfo(float).eps)
ROUNDING = 4 * EPSILON
"""The error that a few roundings of each term leave in a sum, relative to the size of the terms."""
DOMINANCE = 10
"""A column dominates b when its term ‖a_j‖·|x_j| is this many times the norm of all the other terms."""
# Where a method cannot vouch for the rank, a rounding floor above this share of b means that x is huge.
_HIGHEST_FLOOR = math.sqrt(EPSILON)
# An iteration carries on until its estimated error is at most this multiple of tol, or of the default tol if that is
# larger. At the default, this asks for four correct digits.
_ERROR_OVER_TOL = 1e4
_DEFAULT_TOL = 1e-8
# The rounding errors in a sum of d terms grow as √d, divided by about this, as a vector unit keeps many partial sums.
_WALK_DAMPING = 32
# Terms of Ax are taken to be zero if their error is below this share of b, and they are within a few such errors
# of zero, or within the rounding of b.
_NEGLIGIBLE, _ZERO_ERRORS = 1e-12, 3
# The user is warned when the estimated error is above these. A direct method estimates the typical effect of rounding,
# which structured data can exceed a hundredfold. An iteration's estimate is close to an upper bound.
_FEW_DIGITS_DIRECT = 1e-5
_FEW_DIGITS_ITERATIVE = 5e-4
# Columns of unit length are collinear to their stored precision if σ_min is below this many of its roundings.
_STORED_ROUNDINGS = 5


@saveable("Check")
@dataclass(eq=False)
class Check:
    """The residual and the gradient of one x, measured on all of the data, for each right-hand side."""

    residual: Array
    """‖b − Ax‖."""
    rhs: Array
    """‖b‖. Where b is zero, the typical size of A·x0 stands in for it."""
    sums: ColumnSums
    gradient: Array | None = None
    """Aᴴr − λx, if it was kept."""
    residual_vector: Array | None = None
    """r itself, if it was kept."""
    unit_rows: Array | None = None
    """‖r‖ and ‖b‖ with each row of A scaled to unit length, if they were measured."""
    homogeneous: Array | bool = False
    """True for each right-hand side that is zero."""
    data_residual: Array | None = None
    """If A has the rows of a penalty beneath it, which count in `residual`, this is ‖b − Ax‖ without them."""
    heavy_rows: Array | None = None
    """The number of rows that outweigh the rest, if it was measured. Weights can make it far less than n."""

    @property
    def reported_residual(self) -> Array:
        return self.residual if self.data_residual is None else self.data_residual

    @classmethod
    def of_norms(cls, residual: Array, rhs: Array) -> Check:
        """A check in which only ‖r‖ and ‖b‖ are known."""
        return cls(residual, rhs, ColumnSums.of(np.zeros(0), Objective(), np.zeros((0, len(rhs))), None))

    @property
    def relative_residual(self) -> float:
        residual, rhs = np.linalg.norm(self.reported_residual), np.linalg.norm(self.rhs)
        return float(residual / rhs) if rhs else float(residual)

    @property
    def size(self) -> Array:
        """The larger of ‖Dx‖ and ‖b‖, to which the rounding errors in r are proportional."""
        return np.asarray(np.maximum(self.scaled_x, np.maximum(self.rhs, np.finfo(float).tiny)))

    @property
    def scaled_x(self) -> Array:
        """‖Dx‖."""
        return np.asarray(np.sqrt(self.sums.scaled_x_squared))


@saveable("Sensitivity")
@dataclass(frozen=True)
class Sensitivity:
    """The error in x that a residual of norm 1 can hide: ‖e‖ ≤ plain·‖Ae‖ and ‖De‖ ≤ scaled·‖Ae‖."""

    plain: float
    scaled: float = math.inf
    unit_rows: bool = False
    """The residual is taken with each row of A scaled to unit length."""
    claimed: Array | None = None
    """The method's own bound on ‖Ae‖, from recurrences that can follow x below the rounding errors in g."""

    @classmethod
    def of_samples(cls, errors: Array, lengths: Array) -> Sensitivity:
        """The root mean squares of ‖e‖ and ‖De‖ over sampled errors e, which are the columns of `errors`."""
        root = math.sqrt(errors.shape[1])
        return cls(float(np.linalg.norm(errors)) / root, float(np.linalg.norm(errors * lengths[:, np.newaxis])) / root)

    @classmethod
    def of_entries(cls, deviations: Array, column_squares: Array | None, *, unit_rows: bool) -> Sensitivity:
        """Build the sensitivity from the error that a residual of norm 1 can hide in each entry of x.

        `column_squares` holds the ‖a_j‖². Without them there is no bound on ‖De‖.
        """
        scaled = math.inf if column_squares is None else math.sqrt(deviations**2 @ column_squares)
        return cls(float(np.linalg.norm(deviations)), scaled, unit_rows)


@dataclass(frozen=True)
class Acceptance:
    """The acceptance test for one problem.

    Each method returns a value for each right-hand side, unless it says otherwise.
    """

    tol: float
    objective: Objective
    shape: tuple[int, int]
    stored_epsilon: float = 0.0
    """The spacing of the floating-point type in which A is stored, if that is coarser than float64's."""
    has_rounded_rows: bool = False
    """Whether A's rows were rounded as the problem was posed, by applying weights or a shift."""

    def status(self, check: Check, *, trusted: bool, error: float = math.inf) -> Status | None:
        """One status for all right-hand sides; None if x has not converged.

        An `error` within tol is enough in itself: the gradient of an accurate x can be large if the rows are long.
        """
        if not ((error <= self.tol or self.met(check, trusted=trusted).all()) and np.isfinite(check.residual).all()):
            return None
        return Status.SOLVED if self.solved(check, self.floor(check, trusted=trusted)).all() else Status.LEAST_SQUARES

    def met(self, check: Check, *, trusted: bool) -> Array:
        """Whether x is `solved` or `stationary`.

        With a ridge a small residual proves nothing, so x must be stationary.
        """
        floor = self.floor(check, trusted=trusted)
        stationary = self.stationary(check, floor, trusted=trusted)
        return stationary if self.objective.is_penalised else stationary | self.solved(check, floor)

    def floor(self, check: Check, *, trusted: bool) -> Array:
        """The residual that rounding alone explains, or zero where that would excuse a huge x.

        A direct method that has found the rank is `trusted` with the worst case, Σ‖a_j‖·|x_j|. Any other
        gets the typical case, in which errors add like a random walk over a vector unit's partial sums.
        """
        if trusted:
            return np.asarray(ROUNDING * (check.rhs + check.sums.reach))
        floor = ROUNDING * (1 + math.sqrt(self.shape[1]) / _WALK_DAMPING) * (check.rhs + check.scaled_x)
        return np.where(floor <= _HIGHEST_FLOOR * check.rhs, floor, 0.0)

    def solved(self, check: Check, floor: Array | float) -> Array:
        """Whether ‖r‖ ≤ max(tol·‖b‖, floor)."""
        return np.asarray(check.residual <= np.maximum(self.tol * check.rhs, floor))

    def stationary(self, check: Check, floor: Array | float, *, trusted: bool) -> Array:
        """Whether ‖g‖ ≤ ‖A‖_F·(tol·‖r‖ + floor).

        Long columns can hide short ones, so an x that is not `trusted` must pass the same test on D⁻¹g.
        """
        slack, sums = max(self.tol, ROUNDING) * check.residual + floor, check.sums
        plain = np.sqrt(sums.gradient_squared) <= np.sqrt(sums.frobenius_squared) * slack
        scaled = np.sqrt(sums.scaled_gradient_squared) <= math.sqrt(self.shape[1]) * slack
        return np.asarray(plain & (scaled | trusted) & np.isfinite(slack))

    def posing_error(self, check: Check) -> Array:
        """The error in each entry of D⁻¹g that comes from rows which were rounded as the problem was posed.

        Those are the rows √λ·L of a penalty, and A's own if it `has_rounded_rows`. Refinement converges to the solution
        for the rounded rows, so its steps do not show how far that is from the true one.
        """
        squares = check.residual**2 - (0 if self.has_rounded_rows else check.reported_residual**2)
        return np.asarray(EPSILON * np.sqrt(np.maximum(squares, 0) / self.sharing_rows(check)))

    def sharing_rows(self, check: Check) -> Array:
        """The number of rows over which rounding errors average out. A row of tiny weight takes no share."""
        return np.asarray(self.shape[0] if check.heavy_rows is None else np.minimum(check.heavy_rows, self.shape[0]))

    def exact(self, check: Check) -> Array:
        """Whether x passes the test with a tolerance of zero, so that only rounding errors remain."""
        return replace(self, tol=0.0).met(check, trusted=False)

    @property
    def ridge_sensitivity(self) -> Sensitivity | None:
        """The sensitivity that a ridge guarantees for any A: ‖e‖ ≤ ‖Ae‖/√λ, where A stands for [A; √λI]."""
        return Sensitivity(1 / self.objective.penalty_norm) if self.objective.is_penalised else None

    def error(self, check: Check, sensitivity: Sensitivity | None) -> Array:
        """A bound on the relative error of x; infinite where there is none."""
        known = filter(None, [sensitivity, self.ridge_sensitivity])
        exactly_zero = (check.sums.gradient_squared == 0) & (check.sums.x_squared == 0) & (check.scaled_x == 0)
        bounds = [np.where(exactly_zero, 0.0, np.inf), *(self._bound(check, each) for each in known)]
        return np.asarray(np.fmin.reduce(bounds))

    def relative_error(self, check: Check, plain: Array, scaled: Array) -> Array:
        """The larger of ‖e‖/‖x‖ and ‖De‖/‖Dx‖, given ‖e‖ and ‖De‖, with the largest entry of Dx left out.

        The first is in the user's units. The second does not let a short column, or one that carries an offset
        in b, hide the other entries. Nothing is measured against a part of x that is zero within rounding.
        """
        whole, others, x_norm = check.scaled_x, self.lesser_terms(check), np.sqrt(check.sums.x_squared)
        zero = np.where(scaled <= _NEGLIGIBLE * check.size, np.maximum(_ZERO_ERRORS * scaled, ROUNDING * check.size), 0)
        size = np.where((others <= zero) & (zero > 0), whole, others)
        error = np.maximum(_ratio(plain, x_norm), _ratio(scaled, size))
        error = np.where((whole <= zero) & (zero > 0), scaled / check.size, error)
        # Where b is zero, x is the part of x0 in the null space. If that may be nothing, x0 stands in for it.
        may_vanish = check.homogeneous & ((x_norm <= _ZERO_ERRORS * plain) | (check.rhs == 0))
        start = _ratio(check.rhs, np.sqrt(check.sums.frobenius_squared / self.shape[1]))
        beside_start = np.maximum(scaled / check.size, np.where(start > 0, _ratio(plain, start), 0))
        return np.asarray(np.maximum(np.where(may_vanish, beside_start, error), EPSILON))

    def lesser_terms(self, check: Check) -> Array:
        """‖Dx‖ without its largest entry, which measures the part of b that the dominant column does not explain."""
        return np.asarray(np.sqrt(check.sums.terms.others) if self.shape[1] > 1 else check.scaled_x)

    @property
    def aim(self) -> float:
        """The error above which an iteration's x is in doubt: 1e-4, or more if the user has loosened tol."""
        return _ERROR_OVER_TOL * max(self.tol, _DEFAULT_TOL)

    def residual_goal(self, check: Check) -> Array:
        """The ‖r‖ to aim for: tol·min(‖b‖, DOMINANCE·lesser terms), so that an offset in b does not loosen tol."""
        rest = np.where(check.homogeneous, np.inf, DOMINANCE * self.lesser_terms(check))
        return np.asarray(self.tol * np.minimum(check.rhs, rest))

    def finished(self, check: Check, sensitivity: Sensitivity | None, margin: float) -> Array:
        """Whether an iteration may stop. The tests use tol·margin, so that verification seldom fails.

        x must be `stationary`, or have ‖r‖ within the `residual_goal`. If its error has a bound,
        that must be within the `aim`. An x at the rounding floor is finished in any case.
        """
        strict, rounding = replace(self, tol=margin * self.tol), replace(self, tol=0.0)
        small = strict.stationary(check, 0.0, trusted=False)
        at_floor = rounding.stationary(check, 0.0, trusted=False)
        if not self.objective.is_penalised:
            small |= check.residual <= strict.residual_goal(check)
            at_floor |= check.residual <= self.floor(check, trusted=False) / 4
        accurate = sensitivity is None or self.error(check, sensitivity) <= margin * self.aim / 2
        return np.asarray(small & accurate | at_floor | ~np.isfinite(check.residual))

    def has_few_digits(self, error: float, *, trusted: bool) -> bool:
        """Whether this estimated error is large enough to warn the user of."""
        return error > (_FEW_DIGITS_DIRECT if trusted else _FEW_DIGITS_ITERATIVE)

    def is_collinear_as_stored(self, separation: float) -> bool:
        """Whether A's columns are collinear to the precision in which they are stored.

        `separation` is σ_min of the columns at unit length. Storing them has moved each by about ε/2.
        """
        return separation < _STORED_ROUNDINGS * self.stored_epsilon

    def _bound(self, check: Check, sensitivity: Sensitivity) -> Array:
        """Bound the relative error of x by way of a bound on ‖Ae‖.

        ‖Ae‖ is at most ‖r‖, and since ‖Ae‖² = |gᴴe|, it is also at most plain·‖g‖ and scaled·‖D⁻¹g‖.
        """
        sums, plain, scaled = check.sums, sensitivity.plain, sensitivity.scaled
        if sensitivity.unit_rows:
            residual, rhs = np.full((2, len(check.rhs)), np.inf) if check.unit_rows is None else check.unit_rows
            misfit, scaled = residual + EPSILON * rhs, min(scaled, math.sqrt(np.max(sums.lengths.largest)) * plain)
            return self.relative_error(check, plain * misfit, scaled * misfit)
        scaled = min(scaled, 1 + sums.scaling_gain * plain)
        by_gradient = np.minimum(plain * np.sqrt(sums.gradient_squared), scaled * np.sqrt(sums.scaled_gradient_squared))
        if sensitivity.claimed is not None:
            # A measured gradient that is all rounding noise says less than the claim, and cannot refute it.
            noise = replace(self, tol=0.0).stationary(check, self.floor(check, trusted=True), trusted=False)
            by_gradient = np.fmin(by_gradient, np.where(noise, sensitivity.claimed + ROUNDING * check.scaled_x, np.inf))
        by_residual = np.hypot(check.residual, np.sqrt(self.objective.penalty(sums.x_squared)))
        misfit = np.minimum(by_residual, by_gradient + scaled * EPSILON * check.residual * sums.data_share(plain))
        misfit += EPSILON * check.scaled_x / math.sqrt(self.shape[0])
        return self.relative_error(check, plain * misfit, scaled * misfit)


def stored_epsilon(stored: np.dtype[Any]) -> float:
    """The spacing of a floating-point type that is coarser than float64; zero for any other type."""
    epsilon = float(np.finfo(stored).eps) if stored.kind in "fc" else 0.0
    return epsilon if epsilon > EPSILON else 0.0


def _ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, with 0 for 0/0."""
    with np.errstate(all="ignore"):
        return np.where(top == 0, 0.0, top / bottom)
