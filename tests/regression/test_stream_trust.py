"""A stream is reported as solved without a warning only when x is right."""

import numpy as np
import pytest
from systems import consistent, error, normal, with_intercept

from oocsolve import Status, solve_stream


def batches_of(A, b):
    return ((A[top : top + 500], b[top : top + 500]) for top in range(0, len(b), 500))


@pytest.mark.parametrize("late", ["varied", "constant"])
def test_a_stream_is_not_solved_while_a_column_has_been_zero(late):
    A, x = with_intercept(30_000, 5), np.arange(1.0, 6)
    A[:, 4] = (np.arange(len(A)) >= 20_000) * (A[:, 4] if late == "varied" else 1)
    result = solve_stream(batches_of(A, A @ x), check=False)
    assert result.shape[0] > 20_000
    assert result.converged == (late == "varied") == (error(result.x, x) < 1e-6)
    assert not solve_stream(batches_of(A, A @ x), max_batches=30, check=False).converged


def test_a_stream_that_ends_with_a_column_of_zeros_says_so():
    A = normal(3000, 4) * [1, 1, 0, 1]
    result = solve_stream(batches_of(A, A @ np.ones(4)))
    assert error(result.x, np.array([1.0, 1, 0, 1])) < 1e-6
    assert any("column 2 has been zero" in warning for warning in result.warnings)


def test_an_offset_does_not_hide_the_slopes_of_a_stream():
    A, x = with_intercept(40_000, 200), np.r_[1.7e9, normal(199)]
    assert error(solve_stream(batches_of(A, A @ x)).x[1:], x[1:]) < 1e-4


@pytest.mark.parametrize("noise", [1e-6, 1])
def test_a_noisy_stream_under_an_offset_is_right_or_warned_of(noise):
    A, x = with_intercept(100_000, 4), np.array([1e9, 1, 2, 3])
    result = solve_stream(batches_of(A, A @ x + noise * normal(len(A))))
    assert (error(result.x[1:], x[1:]) > 1e-3) == any("correct digits" in warning for warning in result.warnings)


def test_a_callback_cuts_an_exact_stream_short():
    result = solve_stream(batches_of(*consistent(2000, 4)), method="qr", callback=lambda _: True, check=False)
    assert (result.status, result.shape) == (Status.INTERRUPTED, (500, 4))
