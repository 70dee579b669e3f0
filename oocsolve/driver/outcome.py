"""From a candidate, in the scale in which it was computed, to a Result in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.path import Path
from oocsolve.paging.scale import Scale, shifted
from oocsolve.result import IO, Progress, Result, RidgePath, Status


@dataclass(frozen=True)
class RunFacts:
    """The fields of a result that describe the run and the data, and not x."""

    method: str
    shape: tuple[int, int]
    io: IO
    seconds: float = 0.0
    history: Sequence[Progress] = ()
    warnings: Sequence[str] = ()
    column_names: tuple[str, ...] | None = None
    resumed: bool = False
    estimated: bool = False
    """Whether the candidate's check is from a sample of the rows, not from all of them."""


def result_of(
    candidate: Candidate, status: Status, message: str, scale: Scale, present: Callable[[Array], Array], facts: RunFacts
) -> Result:
    """The one place where a Result is made. `present` gives x the shape and type that the user expects."""
    residual, relative = norms_of(candidate, scale)
    result = Result(
        x=present(_solution_of(candidate, scale)),
        status=status,
        method=facts.method,
        residual_norm=residual,
        relative_residual=relative,
        io=facts.io,
        message=message,
        shape=facts.shape,
        seconds=facts.seconds,
        history=tuple(facts.history),
        rank=candidate.rank,
        condition=candidate.condition,
        warnings=tuple(facts.warnings),
        verified=candidate.check is not None and not facts.estimated,
        resumed=facts.resumed,
        column_names=facts.column_names,
        error_estimate=candidate.error,
    )
    return result if candidate.path is None else with_path(result, candidate.path, scale)


def with_path(result: Result, path: Path, scale: Scale) -> RidgePath:
    """The result with the path from which its x was chosen. Each of the xs has the shape (n_cols, n_rhs)."""
    ridges, xs, best = np.ldexp(path.ridges, path.exponent), scale.solution_out(path.xs), path.best
    with np.errstate(over="ignore", under="ignore"):
        scores = np.ldexp(path.scores, 2 * scale.rhs.max())
    return RidgePath(
        **vars(result),
        ridges=ridges,
        xs=xs.view(result.x.dtype),  # A complex b beside a real A was solved for as pairs of real columns.
        residual_norms=np.array([total_norm(norms, scale) for norms in path.residuals]),
        gcv=scores,
        degrees_of_freedom=path.rows - path.freedom,
        error_estimates=path.errors,
        best_ridge=math.nan if best is None else float(ridges[best]),
    )


def presented(is_vector: bool, x: Array) -> Array:
    """x as a vector if b was given as one, and otherwise with b's columns."""
    return np.ascontiguousarray(x[:, 0] if is_vector else x)


def norms_of(candidate: Candidate, scale: Scale) -> tuple[float, float]:
    """‖r‖ and ‖r‖/‖b‖ in the user's units; NaN if x has not been checked."""
    if candidate.check is None:
        return math.nan, math.nan
    residual, rhs = (total_norm(norms, scale) for norms in (candidate.check.reported_residual, candidate.check.rhs))
    return residual, residual / rhs if rhs else residual


def total_norm(norms: Array, scale: Scale) -> float:
    """The norm, in the user's units, of columns like those of b that have these norms in the solve's scale."""
    return float(np.hypot.reduce(shifted(norms, scale.rhs)))


def _solution_of(candidate: Candidate, scale: Scale) -> Array:
    """x in the user's units."""
    x = scale.solution_out(candidate.x)
    if x is not candidate.x:
        vanished = candidate.x.any(axis=0) & (abs(x).max(axis=0) < np.finfo(float).tiny)
        if vanished.any() or not np.isfinite(x).all():
            raise InputError("The solution is beyond the range of float64. Change the units of A or b.")
    return x
