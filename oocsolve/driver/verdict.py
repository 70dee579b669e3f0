"""Apply the acceptance test to verified candidates: their status, which is the better, and what to warn of."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import DOMINANCE, Acceptance, Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.system import System
from oocsolve.result import Status, finite_or_none

# Verifying again is worth a pass only while each try lowers the estimated error by this factor.
_GAIN = 2
_DIGITS = re.compile(r"only about (\d+) correct digits")
_LOST_BESIDE_PENALTY = (
    "A and the penalty differ in size by a factor of over a million, so x may have no correct digits. Unless they "
    "share a null space, one is lost in rounding beside the other, and x is wrong: choose a ridge that brings them "
    "closer in size."
)


def status_of(candidate: Candidate, acceptance: Acceptance) -> Status | None:
    """The candidate's status, or None if it is unchecked or has not converged."""
    if candidate.check is None or (candidate.path is not None and not candidate.path.is_complete):
        return None
    return acceptance.status(candidate.check, trusted=candidate.trusted, error=candidate.refined_error)


def estimate_error(candidate: Candidate, acceptance: Acceptance) -> None:
    """Give a verified candidate the estimate that its sensitivity allows, unless a direct method has made one."""
    assert candidate.check is not None
    if not candidate.trusted or candidate.error is None:
        candidate.error = finite_or_none(float(acceptance.error(candidate.check, candidate.sensitivity).max()))


def doubt_rank(candidate: Candidate, system: System) -> None:
    """Withdraw the estimated error if the rank that it rests on may be an effect of the penalty's size."""
    penalty, squares = system.penalty, system.column_squares
    if penalty is None or squares is None or candidate.path is not None or not candidate.is_deficient:
        return
    if penalty.is_out_of_proportion(squares):
        candidate.out_of_proportion, candidate.error = True, None


def is_in_doubt(candidate: Candidate, acceptance: Acceptance) -> bool:
    """Whether the error is unknown or above the aim, so that more work is called for."""
    return candidate.error is None or candidate.error > acceptance.aim


def has_gained(candidate: Candidate, earlier_error: float | None) -> bool:
    """Whether the estimated error is clearly below that of the method's earlier try, if it has made one."""
    return earlier_error is None or (candidate.error is not None and _GAIN * candidate.error < earlier_error)


def better_of(latest: Candidate, earlier: Candidate | None, acceptance: Acceptance) -> Candidate:
    """The better of two verified candidates: by convergence, then by estimated error, then by the objective."""

    def badness(candidate: Candidate) -> tuple[bool, float, float]:
        assert candidate.check is not None
        converged = status_of(candidate, acceptance) is not None
        objective = float(np.nan_to_num(_objectives(candidate.check, acceptance).sum(), nan=math.inf))
        return not converged, candidate.error if converged and candidate.error is not None else math.inf, objective

    return latest if earlier is None else min(latest, earlier, key=badness)


def no_worse_than_zero(candidate: Candidate, acceptance: Acceptance) -> Candidate:
    """Put zero in each column of x whose objective is above ‖b‖², which is that of zero."""
    check = candidate.check
    if check is None or not (worse := ~(_objectives(check, acceptance) <= 1)).any():
        return candidate
    residual, reported = (np.where(worse, check.rhs, norms) for norms in (check.residual, check.reported_residual))
    check = replace(check, residual=residual, data_residual=reported, residual_vector=None)
    return replace(candidate, x=np.where(worse, 0, candidate.x), check=check, error=None)


def _objectives(check: Check, acceptance: Acceptance) -> Array:
    """(‖r‖² + λ‖x‖²)/‖b‖² for each right-hand side."""
    squares = check.residual**2 + acceptance.objective.penalty(check.sums.x_squared)
    return np.asarray(squares / np.where(check.rhs > 0, check.rhs**2, 1))


def warnings_of(candidate: Candidate, acceptance: Acceptance) -> tuple[str, ...]:
    """The warnings about a converged x: on the rank, on collinearity as stored, and on its accuracy."""
    check, (n_rows, n_cols), notes = candidate.check, acceptance.shape, list(candidate.warnings)
    assert check is not None
    if candidate.rank is not None and candidate.rank < min(n_rows, n_cols):
        has_penalty = check.data_residual is not None
        notes.append(
            f"A{' with its penalty' * has_penalty} is rank-deficient: its rank is {candidate.rank} of "
            f"{min(n_rows, n_cols)}. Of the many solutions, x is the one of smallest norm (nearest x0, if that was "
            "given)."
        )
    elif candidate.rank is None and check.sums.empty and n_rows >= n_cols:
        notes.append(f"A is rank-deficient: {check.sums.empty} of its columns are zero.")
    if candidate.separation is not None and acceptance.is_collinear_as_stored(candidate.separation):
        notes.append(
            f"The {'columns' if n_rows >= n_cols else 'rows'} of A are collinear to the precision in which they are "
            f"stored (float32 or less, here {acceptance.stored_epsilon:.0e}), so x fits their rounding errors and "
            "may have no correct digits. Drop a redundant one, use a ridge, or store A as float64."
        )
    if candidate.out_of_proportion:
        notes.append(_LOST_BESIDE_PENALTY)
    elif candidate.error is None:
        notes.append(
            "The accuracy of x was not assessed, so x may have few correct digits although it meets tol. "
            "The method qr assesses it; an iteration needs some spare memory, a small tol and a moderate condition."
        )
    elif acceptance.has_few_digits(candidate.error, trusted=candidate.trusted):
        notes.append(_digits_warning(candidate.error, check, acceptance, trusted=candidate.trusted))
    return tuple(dict.fromkeys(notes))


def _digits_warning(error: float, check: Check, acceptance: Acceptance, *, trusted: bool) -> str:
    """The warning that x has few correct digits, with the likeliest cause: tol, an offset in b, or the condition."""
    digits = f"only about {max(0, math.floor(-math.log10(min(error, 1))))} correct digits"
    if not trusted and error <= acceptance.aim:
        return f"With tol = {acceptance.tol:g}, x may have {digits}. Lower tol."
    share = float(np.min(acceptance.lesser_terms(check) / check.size))
    if share * DOMINANCE**2 < 1 and not acceptance.has_few_digits(error * share, trusted=trusted):
        return (
            f"One column of A, or the residual, accounts for nearly all of b, so the other entries of x may have "
            f"{digits}. If b has a large offset, subtract it."
        )
    steadying = "A larger ridge would steady it." if acceptance.objective.is_penalised else "A ridge would steady it."
    return f"A is ill-conditioned: x may have {digits}. {steadying if trusted else 'Use the method qr or lu.'}"


def merged_warnings(latest: Sequence[str], earlier: Sequence[str]) -> tuple[str, ...]:
    """Both lists in one. An earlier warning is dropped if a later one differs from it only in its numbers.

    Of warnings that count the correct digits, the one with the fewest stands, as it holds for all columns of b.
    """
    kinds = set(map(_kind, latest))
    counted = sorted((int(found[1]), each) for each in (*latest, *earlier) if (found := _DIGITS.search(each)))
    fewest = {_kind(warning): warning for _, warning in reversed(counted)}
    kept = *latest, *(warning for warning in earlier if _kind(warning) not in kinds)
    return tuple(fewest.get(_kind(warning), warning) for warning in kept)


def _kind(warning: str) -> str:
    return re.sub(r"[\d,]+", "", warning)


def message_of(status: Status, relative_residual: float) -> str:
    if status is Status.SOLVED:
        return f"Solved, to a relative residual of {relative_residual:.2g}."
    return f"Found the least-squares solution, whose relative residual is {relative_residual:.3g}."
