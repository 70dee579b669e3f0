"""Every method, on every kind of system that it takes, against the SVD."""

import numpy as np
import pytest
import scipy.sparse
from systems import METHODS, consistent, dense_answer, easy_square, error, normal, store, with_singular_values
from tiers import slow_except

import oocsolve.driver.verdict
from oocsolve import InputError, Status, solve

SHAPES = {
    "tall": (240, 40, 40),
    "wide": (40, 200, 40),
    "tall_deficient": (150, 50, 20),
    "wide_deficient": (50, 150, 20),
}
MINIMUM_NORM = ["auto", "kaczmarz", "lsqr", "qr"]


def matrix(kind, is_complex=False):
    rows, columns, rank = SHAPES[kind]
    if rank == min(rows, columns):
        return normal(rows, columns, is_complex=is_complex)
    return normal(rows, rank, is_complex=is_complex) @ normal(rank, columns, is_complex=is_complex)


def reports_its_own_residual(result, A, b):
    true = np.linalg.norm(b - A @ result.x)
    assert result.residual_norm == pytest.approx(true, rel=1e-4, abs=1e-13 * np.linalg.norm(b))
    assert result.relative_residual == pytest.approx(result.residual_norm / np.linalg.norm(b))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", slow_except(SHAPES, "tall", "wide_deficient"))
@pytest.mark.parametrize("method", MINIMUM_NORM)
def test_consistent_gives_the_minimum_norm(method, kind, is_complex, form):
    A = matrix(kind, is_complex)
    b = A @ normal(A.shape[1], 2, is_complex=is_complex)
    result = solve(form(A), b, method=method, group_rows=17)
    assert result.status is Status.SOLVED
    assert error(result.x, dense_answer(A, b)) < 2e-7
    reports_its_own_residual(result, A, b)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["tall", "tall_deficient", "wide_deficient"])
@pytest.mark.parametrize("method", ["auto", "lsqr", "qr", "coordinate"])
def test_noisy_gives_least_squares(method, kind, is_complex):
    A = matrix(kind, is_complex)
    b = normal(len(A), is_complex=is_complex)
    result, answer = solve(A, b, method=method, group_rows=17), dense_answer(A, b)
    assert result.status is Status.LEAST_SQUARES
    assert error(A @ result.x, A @ answer) < 1e-6
    assert error(result.x, answer) < 1e-6 or "smallest norm" in result.warnings[0]
    assert error(result.x, answer) < 1e-6 or method == "coordinate"
    reports_its_own_residual(result, A, b)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_square_with_several_right_hand_sides(method, is_complex, form):
    A = easy_square(90)[0] + (1j * normal(90, 90, seed=5) if is_complex else 0)
    b = normal(90, 3, is_complex=True) * [1, 1e-9, 0]
    result, answer = solve(form(A), b, method=method, group_rows=13), np.linalg.solve(A, b)
    assert result.method == method
    assert max(error(result.x[:, j], answer[:, j]) for j in range(3)) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_right_hand_sides_share_the_passes(method):
    A, b = easy_square(400)
    one, three = (solve(A, rhs, method=method, memory=3e6 if method == "qr" else 7e5) for rhs in (b, np.c_[b, b, -b]))
    assert three.io.passes < 2 * one.io.passes


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", slow_except(SHAPES, "tall"))
@pytest.mark.parametrize("method", [*MINIMUM_NORM, "coordinate"])
def test_ridge_from_a_cold_and_a_warm_start(method, kind, is_complex):
    A = matrix(kind, is_complex)
    b = normal(len(A), is_complex=is_complex)
    for x0 in (None, dense_answer(A, b) + normal(A.shape[1])):
        result = solve(A, b, method=method, ridge=30.0, x0=x0, group_rows=17, tol=1e-10)
        assert error(result.x, dense_answer(A, b, ridge=30.0)) < 1e-6
        reports_its_own_residual(result, A, b)


@pytest.mark.parametrize("method", MINIMUM_NORM)
def test_an_exact_fit_is_not_the_ridge_solution(method):
    A, b = consistent(100, 10)
    assert error(solve(A, b, method=method, ridge=50.0, x0=dense_answer(A, b)).x, dense_answer(A, b, 50.0)) < 1e-6


@pytest.mark.parametrize("zero_rhs", [False, True])
@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("method", MINIMUM_NORM)
def test_nearest_x0(method, kind, zero_rhs):
    A = matrix(kind)
    b, x0 = A @ normal(A.shape[1]) * (not zero_rhs), normal(A.shape[1], seed=3)
    x = solve(A, b, method=method, x0=x0, group_rows=17).x
    assert np.linalg.norm(x - dense_answer(A, b, x0=x0)) < 1e-6 * np.linalg.norm(x0)


@pytest.mark.parametrize("method", ["auto", "qr", "lsqr"])
@pytest.mark.parametrize("memory", [None, 400_000])
def test_duplicate_and_zero_columns(method, memory):
    A = normal(4000, 12) * np.logspace(0, 3, 12)
    A[:, 3], A[:, 7] = A[:, 1], 0
    b = normal(4000)
    result = solve(A, b, method=method, memory=memory)
    assert error(result.x, dense_answer(A, b)) < 1e-5
    assert result.rank == (None if method == "lsqr" else 10)
    assert any("rank-deficient" in warning for warning in result.warnings)


def test_the_minimum_norm_is_in_the_users_units():
    t, u, b = normal(200), normal(200, seed=1), normal(200, seed=2)
    first, second = dense_answer(np.c_[t, u], b)
    x = solve(np.c_[1e8 * t, 2e8 * t, 1e-8 * u], b).x
    np.testing.assert_allclose(x, [first / 5e8, 2 * first / 5e8, second * 1e8], rtol=1e-9)


@pytest.mark.parametrize("rows", [50, 400_000])
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_timestamps(rows, memory):
    t = 4_000_000_000 + np.arange(rows) * (10_000_000 // rows)
    result = solve(np.column_stack([t, np.ones_like(t)]), 3 * t + 1000, memory=memory)
    assert result.rank == 2
    np.testing.assert_allclose(result.x, [3, 1000], rtol=1e-5)


def test_correlated_float32_columns_have_rank_two():
    first = normal(500_000).astype("f4")
    A = np.column_stack([first, first + np.float32(1e-4) * normal(500_000, seed=1).astype("f4")])
    b = A.astype(float) @ [1, 2] + 1e-3 * normal(500_000, seed=2)
    result = solve(A, b, memory="4MB")
    assert result.rank == 2
    assert error(result.x, dense_answer(A, b)) < 1e-8


@pytest.mark.parametrize("method", ["auto", "lu", "kaczmarz"])
def test_the_anti_identity_needs_pivots_from_other_groups(method):
    b = normal(300)
    np.testing.assert_allclose(solve(np.eye(300)[::-1], b, method=method, memory=300_000).x, b[::-1], atol=1e-12)


@pytest.mark.slow
def test_a_square_matrix_in_chunks_larger_than_a_group(tmp_path):
    A, b = consistent(2321, 2321)
    result = solve(*store(tmp_path / "s.h5", A, b, chunks=(1024, 1024)), memory="24MB")
    assert result.method == "lu"
    assert error(result.x, np.linalg.solve(A, b)) < 1e-9


@pytest.mark.parametrize("memory", [None, 150_000])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("nullity", slow_except([1, 60], 60))
def test_lu_hands_a_singular_matrix_on(nullity, noisy, memory):
    A = with_singular_values(160, 160, np.linspace(1, 0.1, 160 - nullity))
    b = normal(160) if noisy else A @ normal(160)
    result = solve(A, b, method="lu", memory=memory)
    assert result.method == ("cholesky" if memory else "qr")
    assert error(result.x, dense_answer(A, b)) < 1e-5
    assert any("singular" in entry.note for entry in result.history)


def test_lu_survives_the_worst_growth():
    A = np.eye(120) - np.tril(np.ones((120, 120)), -1)
    A[:, -1] = 1
    assert error(solve(A.T, A.T @ normal(120), method="lu").x, normal(120)) < 1e-9


@pytest.mark.parametrize(("rows", "columns"), [(6000, 40), (40, 6000)])
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e7, 1e10])
def test_qr_is_as_accurate_as_the_condition_allows(condition, rows, columns):
    A = with_singular_values(rows, columns, np.geomspace(1, 1 / condition, 40))
    b = A @ normal(columns)
    result = solve(A, b, method="qr", memory=600_000)
    assert error(result.x, dense_answer(A, b)) < max(2e-11, 1e-14 * condition)
    assert result.rank == 40
    assert result.condition == pytest.approx(condition, rel=0.2)
    reports_its_own_residual(result, A, b)


@pytest.mark.parametrize("method", ["auto", "qr", "lu"])
def test_few_correct_digits_are_reported(method):
    A = with_singular_values(60, 60, np.geomspace(1, 1e-12, 60))
    result = solve(A, normal(60), method=method)
    assert result.condition > 1e11
    assert any("correct digits" in warning for warning in result.warnings)
    assert not solve(*easy_square(60), method=method).warnings


def test_an_iteration_that_stops_far_from_x_says_so():
    A = normal(600, 30) * np.repeat([1, 1e-10], 15)
    result = solve(A, A @ np.ones(30), method="kaczmarz", group_rows=50)
    assert error(result.x, np.ones(30)) > 0.1
    assert any("correct digits" in warning for warning in result.warnings)


def test_lsqr_scales_unequal_columns():
    A, b = normal(3000, 150) * np.geomspace(1, 1e6, 150), normal(3000)
    result = solve(A, b, method=oocsolve.LSQR(reorthogonalize=0), memory=500_000)
    assert error(result.x, dense_answer(A, b)) < 1e-6
    assert result.io.passes < 25


@pytest.mark.slow
def test_reorthogonalisation_saves_passes():
    A, b = with_singular_values(2000, 80, np.geomspace(1, 1e-3, 80)), normal(2000)
    with_it, without = (solve(A, b, method=oocsolve.LSQR(keep), memory=400_000) for keep in (None, 0))
    assert with_it.io.passes < without.io.passes / 2


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_of_zero_ends_at_the_rounding_floor(method):
    A, b = easy_square(120)
    assert error(solve(A, b, method=method, tol=0, group_rows=16).x, np.linalg.solve(A, b)) < 1e-13


@pytest.mark.parametrize(
    ("shape", "options", "alternative"), [((30, 30), {"ridge": 1.0}, "ridge.*qr"), ((30, 20), {}, "square.*qr")]
)
def test_lu_names_a_method_that_can(shape, options, alternative):
    with pytest.raises(InputError, match=alternative):
        solve(normal(*shape), normal(30), method="lu", **options)


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate", "lsqr"])
def test_a_method_carries_on_after_a_failed_verification(method, monkeypatch):
    A = normal(300, 20) * (np.geomspace(1, 1e3, 20) if method == "lsqr" else 1)
    b, judged, judge = A @ normal(20, 2), [], oocsolve.driver.verdict.status_of

    def doubting(candidate, acceptance):
        judged.append(candidate.x)
        return None if candidate.x is judged[0] else judge(candidate, acceptance)

    monkeypatch.setattr(oocsolve.driver.verdict, "status_of", doubting)
    result = solve(A, b, method=method, group_rows=40)
    assert error(result.x, normal(20, 2)) < 1e-5
    assert sum(entry.verified for entry in result.history) == 2


def test_a_start_so_far_away_that_the_running_residual_drifts():
    A, b = consistent(200, 20)
    result = solve(A, b, method="coordinate", x0=1e10 * normal(20), group_rows=3, check=False)
    assert result.converged == (np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b))
