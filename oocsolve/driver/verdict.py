"""From a verified candidate to a status, and to what the user should be told about it."""

from __future__ import annotations

import math

import numpy as np

from oocsolve.errors import InputError
from oocsolve.methods.base import Candidate
from oocsolve.methods.criteria import Check, Criteria
from oocsolve.paging.scale import Scale, shifted
from oocsolve.result import Status
from oocsolve.storage.base import Array

# A direct method's estimate is of rounding, and is rarely reached; an iteration's is of where it stopped.
_DOUBTFUL_DIRECT = 1e-5
_DOUBTFUL_ITERATIVE = 1e-3


def status_of(candidate: Candidate, criteria: Criteria) -> Status | None:
    """None if x has not converged."""
    check, trusted = candidate.check, candidate.trusted
    if check is None or not (criteria.met(check, trusted=trusted).all() and np.isfinite(check.residual).all()):
        return None
    solved = criteria.solved(check, criteria.floor(check, trusted=trusted)).all()
    return Status.SOLVED if solved else Status.LEAST_SQUARES


def error_of(candidate: Candidate, check: Check, criteria: Criteria, shape: tuple[int, int]) -> float:
    """The relative error to expect in x: the method's estimate, or else what the shortest column implies."""
    if candidate.error is not None:
        return candidate.error
    if shape[0] < shape[1]:
        return 0.0
    shortest, lengths = check.sums.shortest, np.linalg.norm(candidate.x, axis=0)
    bound = np.minimum(np.inf if criteria.ridge else check.residual, np.sqrt(check.sums.gradient_squared) / shortest)
    floor = check.rhs / math.sqrt(check.sums.frobenius_squared or 1)
    return float(np.nan_to_num(np.max(bound / shortest / np.maximum(lengths, floor))))


def is_doubtful(candidate: Candidate, error: float) -> bool:
    return error > (_DOUBTFUL_DIRECT if candidate.trusted else _DOUBTFUL_ITERATIVE)


def warnings_of(candidate: Candidate, check: Check, criteria: Criteria, shape: tuple[int, int]) -> tuple[str, ...]:
    """For a converged x."""
    notes = list(candidate.warnings)
    if candidate.rank is not None and candidate.rank < min(shape):
        notes.append(
            f"A is rank-deficient: its rank is {candidate.rank} of {min(shape)}. "
            "Of the many solutions, x is the one of smallest norm (nearest x0, if that was given)."
        )
    elif candidate.rank is None and check.sums.empty and shape[0] >= shape[1]:
        notes.append(f"A is rank-deficient: {check.sums.empty} of its columns are zero.")
    error = error_of(candidate, check, criteria, shape)
    if is_doubtful(candidate, error):
        digits = max(0, math.floor(-math.log10(min(error, 1))))
        remedy = "A ridge would steady it." if candidate.trusted else "Lower tol, or use the method qr or lu."
        notes.append(f"A is ill-conditioned: x may have only about {digits} correct digits. {remedy}")
    return tuple(dict.fromkeys(notes))


def message_of(status: Status, relative_residual: float) -> str:
    if status is Status.SOLVED:
        return f"Solved, to a relative residual of {relative_residual:.2g}."
    return f"Found the least-squares solution, whose relative residual is {relative_residual:.3g}."


def norms_of(candidate: Candidate, scale: Scale) -> tuple[float, float]:
    """‖r‖ and ‖r‖/‖b‖ in the user's units; NaN if x has not been checked."""
    if candidate.check is None:
        return math.nan, math.nan
    residual, rhs = (math.hypot(*shifted(v, scale.rhs)) for v in (candidate.check.residual, candidate.check.rhs))
    return residual, residual / rhs if rhs else residual


def solution_of(candidate: Candidate, scale: Scale) -> Array:
    """x in the user's units."""
    x = scale.solution_out(candidate.x)
    if x is not candidate.x:
        vanished = candidate.x.any(axis=0) & (abs(x).max(axis=0) < np.finfo(float).tiny)
        if vanished.any() or not np.isfinite(x).all():
            raise InputError("The solution is beyond the range of float64. Change the units of A or b.")
    return x
