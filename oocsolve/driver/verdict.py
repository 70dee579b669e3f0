"""From a verified candidate to a status, and to what the user should be told about it."""

from __future__ import annotations

import math

import numpy as np

from oocsolve.methods.base import Candidate
from oocsolve.methods.criteria import Check, Criteria
from oocsolve.result import Status

# A direct method's estimate is of rounding, and is rarely reached; an iteration's is of where it stopped.
_DOUBTFUL_DIRECT = 1e-5
_DOUBTFUL_ITERATIVE = 1e-3


def status_of(candidate: Candidate, criteria: Criteria) -> Status | None:
    """None if x has not converged."""
    check, trusted = candidate.check, candidate.trusted
    if check is None or not (
        criteria.met(check, trusted=trusted).all() and np.isfinite(check.residual).all()
    ):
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
    bound = np.minimum(
        np.inf if criteria.ridge else check.residual, np.sqrt(check.sums.gradient_squared) / shortest
    )
    floor = check.rhs / math.sqrt(check.sums.frobenius_squared or 1)
    return float(np.nan_to_num(np.max(bound / shortest / np.maximum(lengths, floor))))


def is_doubtful(candidate: Candidate, error: float) -> bool:
    return error > (_DOUBTFUL_DIRECT if candidate.trusted else _DOUBTFUL_ITERATIVE)


def warnings_of(
    candidate: Candidate, check: Check, criteria: Criteria, shape: tuple[int, int]
) -> tuple[str, ...]:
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
    return tuple(notes)


def message_of(status: Status, check: Check) -> str:
    if status is Status.SOLVED:
        return f"Solved, to a relative residual of {check.relative_residual:.2g}."
    return f"Found the least-squares solution, whose relative residual is {check.relative_residual:.3g}."
