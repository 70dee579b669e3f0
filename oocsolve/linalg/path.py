"""The solutions for many ridges, and the choice among them by generalised cross-validation (GCV)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity

# The trace is known to within this many roundings of n. Scores that differ by less than that are level.
_TRACE_ROUNDINGS = 1000
# Scores that differ by more than this share are never level.
_LEVEL = 0.01


def gcv(rows: int, residual_squares: Array, freedom: Array) -> Array:
    """n·‖r‖²/(n − trace)², or infinity where the fit leaves no degrees of freedom (Golub, Heath and Wahba, 1979)."""
    with np.errstate(all="ignore"):
        return np.where(freedom <= 0, np.inf, rows * residual_squares / freedom**2)


def least_freedom(rows: int) -> float:
    """The least n − trace that a subtraction of the trace from n gives well enough to compare scores."""
    return _TRACE_ROUNDINGS * EPSILON * rows / _LEVEL


@saveable("PathPoint")
@dataclass(frozen=True, eq=False)
class Point:
    """What a pass over all of the data has shown of one ridge's x."""

    check: Check
    """The check of the stacked problem, so its `data_residual` is ‖b − Ax‖."""
    error: float
    """The estimated relative error of x; infinite if it was not assessed."""
    converged: bool
    sensitivity: Sensitivity | None = None


@saveable("RidgePath")
@dataclass(eq=False)
class Path:
    """An x for each ridge, in the scale in which the methods see the data."""

    ridges: Array
    exponent: int
    """The user's ridges are these times 2^exponent."""
    rows: int
    """The n of GCV, which is the number of rows whose weight is not zero."""
    shares: Array
    """The factor for each right-hand side's ‖r‖² that undoes the differences in their scales."""
    xs: Array
    """Of shape (ridges, n_cols, n_rhs)."""
    freedom: Array
    """n less the trace of the matrix that takes b to Ax; NaN until it is known."""
    points: list[Point | None]
    """None for an x that has not been measured."""
    is_complete: bool = False
    """Whether the work is done, and every x that has to converge has converged."""

    @property
    def residuals(self) -> Array:
        """‖b − Ax‖ for each ridge and right-hand side; NaN where it has not been measured."""
        unknown = np.full(len(self.shares), np.nan)
        known = [point.check.reported_residual if point else unknown for point in self.points]
        return np.reshape(known, (len(self.points), len(self.shares)))

    @property
    def errors(self) -> Array:
        return np.array([point.error if point else np.inf for point in self.points])

    @property
    def scores(self) -> Array:
        return gcv(self.rows, self.residuals**2 @ self.shares, self.freedom)

    @property
    def best(self) -> int | None:
        """The place of the lowest score, or None if no x has been measured."""
        scores = self.scores
        known = np.flatnonzero(~np.isnan(scores))
        return int(known[np.argmin(scores[known])]) if len(known) else None

    def part(self, places: slice) -> Path:
        """The path over these ridges, which shares this one's arrays."""
        ridges, xs, freedom = self.ridges[places], self.xs[places], self.freedom[places]
        return replace(self, ridges=ridges, xs=xs, freedom=freedom, points=self.points[places])

    def end_warnings(self) -> tuple[str, ...]:
        """A warning if the score at an end of the range is the lowest, or level with it."""
        scores, best = self.scores, self.best
        if best is None or self.ridges.min() == self.ridges.max():
            return ()
        if np.isinf(scores[best]):
            return ("GCV cannot choose a ridge, as the fit has as many degrees of freedom as there are rows.",)
        ends = {
            int(self.ridges.argmin()): ("smallest", "The data may need no ridge; otherwise try smaller ones."),
            int(self.ridges.argmax()): ("largest", "The penalised part of x may be only noise; try larger ones."),
        }
        doubt = _TRACE_ROUNDINGS * EPSILON * self.rows / np.maximum(self.freedom, least_freedom(self.rows))
        is_level = scores <= scores[best] * (1 + doubt)
        for place in sorted(ends, key=lambda end: scores[end]):
            if is_level[place]:
                which, advice = ends[place]
                ridge = np.ldexp(self.ridges[place], self.exponent)
                return (
                    f"The best ridge is at an end of the range: none has a clearly lower GCV than the {which}, "
                    f"{ridge:.3g}. {advice}",
                )
        return ()
