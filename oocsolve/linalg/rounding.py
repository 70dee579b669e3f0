"""The error that rounding leaves in the answer of a triangular factor.

Each function estimates ‖e‖ and ‖De‖ in the terms of the acceptance test, and returns the worst relative error.
Roundings are taken to be independent, so one that is spread over n rows has 1/√n of its norm in any direction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Acceptance, Check, Sensitivity
from oocsolve.linalg.products import norms

# A refinement's step is one sample of the noise in the gradient. It is taken to be at most this much too small.
_STEP_MARGIN = 100
# Rounding the n products of an entry of Aᴴr alone leaves about this share of ε·‖a_j‖·‖r‖/√n in that entry.
_LEAST_NOISE = 0.25
# The measured lengths of two equal columns differ by at most this share, as their squares are summed in other orders.
_SAME_LENGTH = 1e-13


@saveable("Conditioning")
@dataclass(frozen=True, eq=False)
class Conditioning:
    """How a factored matrix M magnifies errors."""

    of_residual: Sensitivity
    """‖M⁺‖_F and ‖D·M⁺‖_F."""
    of_gradient: Sensitivity
    """The ‖e‖ and ‖De‖ that result when each entry j of the gradient Mᴴr has an error of size ‖m_j‖."""
    lengths: Array
    """D, the lengths ‖m_j‖ of the columns."""
    deficient: bool = False


def error_of_refined(
    factor: Conditioning,
    check: Check,
    acceptance: Acceptance,
    step: Array,
    *,
    left: float,
    epsilon: float = EPSILON,
    unseen: Array | float = 0.0,
) -> float:
    """The error of a refined x for a tall A.

    `step` is the correction that the check calls for, and `left` is the share of it that remains as an error in x.

    Rounding in r adds A⁺·δr. Rounding in Aᴴr adds (AᴴA)⁻¹·δg, which can be far smaller than its estimate; see
    `gradient_noise`. `epsilon` is the precision of r and g. However fine that is, x as a whole is never said to be
    more accurate than the rounding of b to float64 leaves it.

    Errors in g that the step cannot show count in full: the `posing_error`, and `unseen` in each entry of D⁻¹g.
    """
    sensitivity = factor.of_residual
    share = check.sums.data_share(sensitivity.plain)
    seen = np.array([norms(step), norms(step * factor.lengths[:, np.newaxis])])
    rows = acceptance.sharing_rows(check)
    spread = share * ROUNDING / np.sqrt(rows)
    in_residual = _pair(sensitivity) * spread * check.size * (epsilon / EPSILON)
    in_gradient = _pair(factor.of_gradient) * share * epsilon * check.residual
    # Equal columns, which only a penalty keeps in the factor, are rounded alike by necessity and not by chance.
    has_penalty = acceptance.objective.is_penalised or check.data_residual is not None
    lengths = np.sort(factor.lengths)
    may_have_twins = has_penalty and (np.diff(lengths) <= _SAME_LENGTH * lengths[1:]).any()
    errors = left * seen + in_residual + gradient_noise(in_gradient, seen, math.inf if may_have_twins else rows)
    errors += _pair(factor.of_gradient) * share * (unseen + acceptance.posing_error(check))
    return float(np.maximum(acceptance.relative_error(check, *errors), sensitivity.scaled * spread).max())


def gradient_noise(largest: Array, seen: Array, n_rows: Array | float) -> Array:
    """The error in x from rounding in Aᴴr, given the `largest` that it can be and the size of a refinement's step.

    A small step shows that the noise is small, but only down to the rounding of the products. A sum that cancels takes
    few distinct values, so the entries of two nearly equal columns can agree by chance, and refinement rests there.
    """
    return np.asarray(np.clip(_STEP_MARGIN * seen, largest * (_LEAST_NOISE / np.sqrt(n_rows)), largest))


def error_of_unrefined(factor: Conditioning, check: Check, acceptance: Acceptance) -> float:
    """The error of an x from a Householder triangle whose rows cannot be read again to refine it.

    The terms are those of `error_of_refined`.
    """
    sensitivity = factor.of_residual
    share = check.sums.data_share(sensitivity.plain)
    in_rhs = _pair(sensitivity) * share * EPSILON * check.size
    in_matrix = _pair(factor.of_gradient) * share * EPSILON * check.residual
    return float(acceptance.relative_error(check, *(in_rhs + in_matrix)).max())


def error_of_wide(
    factor: Conditioning, check: Check, acceptance: Acceptance, y: Array, step: Array, misfit: Array
) -> float:
    """The error of x = x0 + Aᴴy for a wide A, given a factor of Aᵀ.

    `step` bounds the norm of the correction to x that the check calls for. `misfit` is the norm of the part of r that
    the correction would remove, which is the only sign of an error in the entry of a long column.

    Rounding in r, in proportion to each row's length, adds A⁺·δr. Rounding in Aᴴy adds an error whose part in the
    null space shows in no residual. The longest column's rounding is left out, as little of it lies there.
    """
    sensitivity, sums, frobenius = factor.of_residual, check.sums, float(np.linalg.norm(factor.lengths)) or 1.0
    in_residual = sensitivity.scaled * ROUNDING * check.size / frobenius
    if factor.deficient:  # The part of r that no x can remove leaks into the rest.
        in_residual = in_residual + EPSILON * check.residual * sensitivity.scaled * sensitivity.plain
    shorter = math.sqrt(np.max(sums.lengths.others)) / frobenius
    in_product = EPSILON * shorter * norms(y * factor.lengths[:, np.newaxis])
    plain = check.sums.data_share(sensitivity.plain) * (step + in_residual) + in_product
    gain = np.fmin(check.scaled_x / np.sqrt(sums.x_squared), sums.scaling_gain + acceptance.objective.penalty_norm)
    return float(acceptance.relative_error(check, plain, gain * plain + misfit).max())


def _pair(sensitivity: Sensitivity) -> Array:
    """The plain and the scaled sensitivity as a column, to broadcast against the right-hand sides."""
    return np.array([[sensitivity.plain], [sensitivity.scaled]])
