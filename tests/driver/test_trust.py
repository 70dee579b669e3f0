"""Converged with no warning means that x is right, and a right x is neither refused nor warned of."""

import itertools

import numpy as np
import pytest
from systems import METHODS, consistent, dense_answer, easy_square, error, normal, with_intercept
from tiers import slow_except
from treacherous import errors, precise_answer, trial

from oocsolve import QR, BudgetError, LeastSquares, Status, solve

ITERATIONS = ["kaczmarz", "coordinate", "lsqr"]
# Errors below this are rounding, which an estimate need not follow.
ROUNDING_LEVEL = 1e-13


def check_promise(result, case):
    worst = max(errors(case.A, result.x, precise_answer(case.A, case.b, case.options["ridge"])))
    if result.converged and not result.warnings:
        assert worst < 1e-3
        assert worst < max(10 * result.error_estimate, ROUNDING_LEVEL)
    has_one_answer = result.method != "coordinate" or case.A.shape[0] >= case.A.shape[1]
    if result.converged and not case.hazards and has_one_answer:
        assert not result.warnings


@pytest.mark.parametrize("seed", slow_except(range(300), *range(12)))
def test_converged_without_a_warning_is_right(seed):
    case = trial(seed)
    try:
        result = solve(case.matrix, case.b, check=False, **case.options)
    except BudgetError:
        result = solve(case.matrix, case.b, check=False, **case.options | {"memory": None})
    check_promise(result, case)
    assert result.converged or case.hazards or case.options["method"] in ("kaczmarz", "coordinate")


@pytest.mark.parametrize("seed", slow_except(range(100), *range(12)))
def test_a_fit_without_a_warning_is_right(seed):
    case, fit = trial(seed), LeastSquares()
    fit.add(case.matrix, case.b)
    check_promise(fit.solve(case.options["ridge"]), case)


@pytest.mark.parametrize("memory", ["1MB", "100MB"])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_first_rows_do_not_speak_for_the_rest_under_an_offset(memory, noise):
    A = with_intercept(40_000, 5)
    signal = np.where(np.arange(len(A)) < 1000, 3.0, -3.0) * A[:, 1] + noise * normal(len(A))
    result = solve(A, 1.7e9 + signal, memory=memory)
    assert error(result.x[1:], dense_answer(A, signal)[1:]) < 1e-6
    assert not result.warnings


@pytest.mark.parametrize("method", slow_except(["auto", *ITERATIONS], "auto"))
def test_an_offset_does_not_hide_the_slopes(method):
    A, x = with_intercept(900, 200), np.r_[1.7e9, normal(199)]
    result = solve(A, A @ x, method=method, memory=300_000)
    assert error(result.x[1:], x[1:]) < min(1e-5, 10 * result.error_estimate)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lsqr"])
@pytest.mark.parametrize(("gap", "noise"), [(1e-5, 1), (1e-6, 1), (1e-7, 0)])
def test_a_nearly_collinear_pair_is_resolved_in_a_budget_too_small_for_qr(method, gap, noise):
    A = normal(900, 200)
    A[:, 1] = A[:, 0] + gap * A[:, 1]
    b = A @ normal(200) + noise * normal(900)
    result = solve(A, b, method=method, memory=300_000)
    assert error(result.x, np.linalg.lstsq(A, b)[0]) < 1e-4
    assert not result.warnings


def test_rows_that_outweigh_the_rest_do_not_hide_them():
    A = np.zeros((400, 40))
    A[:20, :4], A[20:, 4:] = 1e10 * normal(20, 4), normal(380, 36)
    for method in ("kaczmarz", "lsqr"):
        result = solve(A, A @ normal(40), method=method, group_rows=20)
        assert error(result.x, normal(40)) < 1e-4


@pytest.mark.parametrize("method", ["auto", "qr", "lsqr"])
def test_columns_that_are_collinear_as_stored_are_warned_of(method):
    A = np.c_[np.ones(1000), normal(1000, 3), normal(1000, 3)[:, 2] + 2].astype("f4")
    result = solve(A, normal(1000), method=method)
    assert result.rank in (5, None)
    assert any("collinear to the precision" in warning for warning in result.warnings)
    assert not solve(A[:, :4], normal(1000), method=method).warnings


def test_a_saved_fit_remembers_the_stored_precision(tmp_path):
    A, fit = np.c_[np.ones(500), normal(500), normal(500) + 2].astype("f4"), LeastSquares()
    fit.add(A, normal(500, seed=1))
    fit.save(tmp_path / "fit.npz")
    assert "collinear to the precision" in LeastSquares.load(tmp_path / "fit.npz").solve().warnings[0]


@pytest.mark.parametrize("width", [3, 6, 7, 19])
def test_equal_columns_under_a_tiny_ridge_raise_an_alarm_only_if_x_is_wrong(width):
    """x is exact if the BLAS happens to round the sums of both columns alike, and has no digits otherwise."""
    X, b = normal(30_000, width), normal(30_000)
    merged = dense_answer(X * np.r_[np.sqrt(2), np.ones(width - 1)], b, 1e-10)
    result = solve(np.c_[X, X[:, 0]], b, ridge=1e-10, memory="600kB")
    wrong = error(result.x, np.r_[merged[0] / np.sqrt(2), merged[1:], merged[0] / np.sqrt(2)]) > 1e-7
    assert bool(result.warnings) == wrong


@pytest.mark.parametrize("memory", [None, "1500kB"])
@pytest.mark.parametrize("ridge", slow_except([1e-3, 1, 1e3], 1))
@pytest.mark.parametrize("columns", ["counts", "a timestamp"])
def test_qr_keeps_its_wide_ridge_solution(columns, ridge, memory):
    rng = np.random.default_rng(1)
    A = rng.poisson(rng.lognormal(4, 2, 1500) * rng.lognormal(0, 0.5, (100, 1500))).astype(float)
    if columns == "a timestamp":
        A = np.c_[1.7e9 + rng.uniform(0, 3e7, 100), normal(100, 1499)]
    result = solve(A, normal(100), ridge=ridge, memory=memory)
    assert (result.method, result.warnings) == ("qr", ())
    assert error(result.x, precise_answer(A, normal(100), ridge).astype(float)) < 1e-7


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_the_entry_of_a_very_long_column_of_a_wide_matrix_is_right(seed, ridge):
    A, b = normal(10, 30, seed=seed), normal(10, seed=seed)
    A[:, 0] = 1.7e12 + 3e10 * abs(A[:, 0])
    result = solve(A, b, ridge=ridge)
    assert max(errors(A, result.x, precise_answer(A, b, ridge))) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_a_wide_refinement_outlasts_a_setback(seed):
    A, b = normal(20, 24, seed=seed), normal(20, seed=seed)
    A[:, :3] *= 3e10
    assert error(solve(A, b, method="qr").x, precise_answer(A, b).astype(float)) < 1e-9


def test_a_wide_refinement_that_stalls_names_a_tol_that_accepts_its_x():
    A = normal(20, 24)
    A[:, :3] *= 1e10
    b = A @ normal(24)
    stalled = solve(A, b, ridge=1, method="qr", check=False)
    assert stalled.status is Status.STALLED
    assert f"error of x is {stalled.error_estimate:.1e}, and a tol above that" in stalled.message
    result = solve(A, b, ridge=1, method="qr", tol=3 * stalled.error_estimate)
    assert error(result.x, precise_answer(A, b, 1).astype(float)) < 10 * result.error_estimate


@pytest.mark.parametrize("rhs", ["constant", "a multiple of a column", "A itself"])
def test_zero_entries_raise_no_alarm(rhs):
    A = with_intercept(200, 5)
    b = {"constant": np.full(200, 7.0), "a multiple of a column": 3 * A[:, 2], "A itself": A.copy()}[rhs]
    result = solve(A, b)
    assert error(result.x, dense_answer(A, b)) < 1e-14
    assert (result.warnings, result.error_estimate < 1e-12) == ((), True)


@pytest.mark.parametrize("method", ITERATIONS)
def test_a_column_of_zeros_does_not_keep_the_probe_waiting(method):
    A, b = consistent(400, 100)
    full = solve(A, b, method=method, memory=200_000)
    A[:, 7] = 0
    result = solve(A, A @ normal(100), method=method, memory=200_000)
    assert result.io.passes < 2 * full.io.passes
    assert error(result.x, dense_answer(A, A @ normal(100))) < 10 * result.error_estimate
    assert any("columns are zero" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", ["zero", "one entry", "given"])
def test_answers_with_nothing_to_measure_against_raise_no_alarm(method, x):
    A, answer = easy_square(50)[0], {"zero": np.zeros(50), "one entry": np.eye(50)[3], "given": normal(50)}[x]
    result = solve(A, A @ answer, method=method, x0=answer if x == "given" else None, group_rows=10)
    assert error(result.x, answer) <= 10 * result.error_estimate < 1e-5
    assert not result.warnings


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
@pytest.mark.parametrize("method", slow_except(ITERATIONS, "lsqr"))
def test_a_loose_tolerance_still_saves_passes(method, tol):
    A, b = consistent(600, 200)
    loose, tight = (solve(A, b, method=method, memory=400_000, tol=each) for each in (tol, 1e-8))
    assert loose.io.passes < tight.io.passes
    assert bool(loose.warnings) == (tol > 1e-3)


def test_a_limit_during_the_probe_is_not_convergence(tmp_path):
    A = normal(600, 150)
    A[:, 1] = 100 * A[:, 0]
    b, options = normal(600), {"method": "lsqr", "memory": 300_000, "checkpoint": tmp_path, "check": False}
    for limit in itertools.count(20, 3):
        result = solve(A, b, max_passes=limit, **options)
        if result.converged:
            break
        assert result.status is Status.MAX_PASSES
    assert limit > 30
    assert error(result.x, dense_answer(A, b)) < 1e-6


@pytest.mark.parametrize("limit", [{"max_passes": 2}, {"callback": lambda progress: progress.method == "qr"}])
def test_a_run_that_is_stopped_returns_the_best_x_that_it_has_measured(limit):
    A, b = consistent(40_000, 10)
    b[-3] += 1  # The x of the first rows leaves a residual of 1.
    result = solve(A, b, memory=400_000, check=False, checkpoint_every=0, **limit)
    assert np.linalg.norm(b - A @ result.x) == pytest.approx(result.residual_norm)
    assert result.residual_norm < 1.001


def test_a_stalled_x_is_no_worse_than_zero():
    A, b = normal(2000, 100), normal(2000)
    result = solve(A, b, method="kaczmarz", group_rows=100, check=False)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert result.residual_norm <= (1 + 1e-12) * np.linalg.norm(b)


@pytest.mark.parametrize("method", ["qr", QR(stable=True)])
def test_two_passes_are_enough_for_qr_to_converge(method):
    A, b = normal(20_000, 30), normal(20_000)
    result = solve(A, b, method=method, memory="1MB", max_passes=2)
    assert error(result.x, dense_answer(A, b)) <= 10 * result.error_estimate < 1e-8


def test_lsqr_takes_no_step_into_the_null_space_once_the_true_directions_are_used_up():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((30, 120))
        A[:, :3] += 1e7
        b = A @ rng.standard_normal(120)
        assert error(solve(A, b, method="lsqr", tol=0).x, precise_answer(A, b)) < 1e-6


def test_a_tiny_ridge_does_not_vouch_for_rows_that_the_probe_cannot_tell_apart():
    A = normal(30, 120)
    A[-1] = A[-2] + 1e-8 * A[-1]
    A *= np.geomspace(1e8, 1, 30)[:, np.newaxis]
    b = A @ normal(120)
    result = solve(A, b, method="lsqr", ridge=1e-18)
    assert error(result.x, precise_answer(A, b, 1e-18)) <= result.error_estimate


@pytest.mark.parametrize("method", ["auto", "lsqr", "block_cg", "qr"])
@pytest.mark.parametrize("length", [1e6, 1e8])
def test_a_long_column_does_not_hide_the_error_of_a_projection_on_the_null_space(method, length):
    A, x0 = normal(100, 200), normal(200)
    A[:, 0] *= length
    basis = np.linalg.qr(A.T)[0]
    result = solve(A, np.zeros(100), x0=x0, method=method, memory=None if method == "qr" else 150_000, check=False)
    wrong_by = error(result.x, x0 - basis @ (basis.T @ x0))
    assert wrong_by < max(10 * result.error_estimate, 1e-7)
    assert wrong_by < 1e-3 or result.warnings
