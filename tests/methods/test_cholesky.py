"""The Gram matrix in scratch, as a preconditioner: any shape and rank, in few passes whatever the spectrum."""

import numpy as np
import pytest
import scipy.sparse
from systems import dense_answer, error, normal, resumed_at_every_pause, store, with_singular_values
from treacherous import precise_answer

from oocsolve import Cholesky, plan, solve

SHAPES = {"tall": (400, 150), "square": (150, 150), "wide": (150, 400)}


def matrix(shape, rank=None, is_complex=False):
    if rank is None:
        return normal(*shape, is_complex=is_complex)
    return normal(shape[0], rank, is_complex=is_complex) @ normal(rank, shape[1], seed=1, is_complex=is_complex)


def sparse(A):
    """In the form that the method streams without a copy."""
    return (scipy.sparse.csc_array if A.shape[0] < A.shape[1] else scipy.sparse.csr_array)(A)


def in_panels(A, b, **options):
    """A budget in which the Gram matrix takes several panels."""
    return solve(A, b, method=Cholesky(), memory=200_000 * (1 + (A.dtype.kind == "c")), **options)


@pytest.mark.parametrize("ridge", [0, 2.0])
@pytest.mark.parametrize("form", [np.asarray, sparse])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_full_rank(shape, is_complex, form, ridge):
    A = matrix(SHAPES[shape], is_complex=is_complex)
    b = normal(len(A), 2, is_complex=is_complex) * [1, 1e-7]
    result, answer = in_panels(form(A), b, ridge=ridge), dense_answer(A, b, ridge)
    assert (result.method, result.warnings, result.rank) == ("cholesky", (), None if ridge else 150)
    assert max(error(result.x[:, j], answer[:, j]) for j in range(2)) < 10 * result.error_estimate + 1e-12 < 1e-7
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-11)
    assert ridge or 0.1 < result.condition / np.linalg.cond(A) < 10


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rank", [90, 149])
@pytest.mark.parametrize("shape", SHAPES)
def test_rank_deficient_gives_the_solution_nearest_x0(shape, rank, is_complex, noise):
    A = matrix(SHAPES[shape], rank, is_complex)
    b, x0 = A @ normal(A.shape[1]) + noise * normal(len(A)), normal(A.shape[1], seed=4)
    result = in_panels(A, b, x0=x0)
    assert result.method == ("lsqr" if shape == "wide" else "cholesky")
    assert error(result.x, dense_answer(A, b, x0=x0)) < 1e-5
    assert any("rank-deficient" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_rows_and_columns_of_zeros(shape):
    A = matrix(SHAPES[shape])
    A[:, 5] = A[7] = 0
    b, x0 = normal(len(A)), normal(A.shape[1], seed=4)
    result = in_panels(A, b, x0=x0)
    assert (result.method, result.rank) == ("cholesky", 149)
    assert error(result.x, dense_answer(A, b, x0=x0)) < 1e-9


@pytest.mark.parametrize(("rows", "columns", "ridge"), [(1200, 500, 0), (500, 1500, 1e-10)])
def test_auto_takes_few_passes_on_a_spectrum_that_no_iteration_likes(tmp_path, rows, columns, ridge):
    A = with_singular_values(rows, columns, np.geomspace(1, 1e-5, 500))
    b = A @ normal(columns) + 1e-3 * normal(rows)
    addresses, memory = store(tmp_path / "s.h5", A, b), A.nbytes // 8
    result, planned = solve(*addresses, ridge=ridge, memory=memory), plan(*addresses, ridge=ridge, memory=memory)
    assert (planned.method, result.method, result.warnings) == ("cholesky", "cholesky", ())
    assert error(result.x, dense_answer(A, b, ridge)) < 1e-6
    assert result.io.passes <= 20
    assert result.io.passes == pytest.approx(planned.expected_passes, rel=0.4)


def test_without_scratch_space_auto_iterates(monkeypatch):
    A, b = matrix((1200, 500)), normal(1200)
    assert plan(A, b, memory="1MB").method == "cholesky"
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    planned = plan(A, b, memory="1MB")
    assert "cholesky" not in (planned.method, *planned.fallbacks)


@pytest.mark.parametrize(
    ("shape", "rank", "method"),
    [((90, 60), None, "cholesky"), ((60, 90), None, "cholesky"), ((60, 60), 50, "cholesky"), ((80, 80), 70, "lu")],
)
def test_stopping_at_every_pause_changes_nothing(tmp_path, shape, rank, method):
    A, b = matrix(shape, rank), normal(shape[0])
    result = resumed_at_every_pause(tmp_path, A, b, method=method, memory=90_000, group_rows=10)
    assert result.method == "cholesky"
    assert error(result.x, dense_answer(A, b)) < 1e-5


def test_a_tiny_ridge_on_nearly_equal_columns_is_not_taken_for_a_null_space():
    A, b = normal(400, 130), normal(400)
    A[:, -1] = A[:, -2] + 1e-11 * A[:, -1]
    result = solve(A, b, method="cholesky", ridge=1e-12)
    assert error(result.x, precise_answer(A, b, 1e-12)) < 1e-2
    assert not any("rank-deficient" in warning for warning in result.warnings)


def test_a_short_pair_of_nearly_equal_columns_is_not_taken_for_a_null_space():
    A, b = normal(400, 40), normal(400)
    A[:, -1] = A[:, -2] + 1e-9 * A[:, -1]
    A[:, 0] *= 1e6
    assert error(solve(A, b, method="cholesky").x, precise_answer(A, b)) < 1e-2


def test_a_sparse_matrix_that_stays_in_memory_is_iterated_on_first():
    A = scipy.sparse.random_array((20_000, 3000), density=1e-3, format="csr", rng=0)
    planned = plan(A, normal(20_000), memory="8MB")
    assert (planned.method, planned.fallbacks) == ("lsqr", ("cholesky", "lsqr"))


def test_a_wide_matrix_of_zeros_has_an_error_estimate():
    result = solve(np.zeros((60, 300)), np.ones(60), method="cholesky")
    assert not result.x.any()
    assert result.error_estimate < 1e-15


@pytest.mark.slow
def test_rounding_in_a_long_sum_does_not_hide_a_null_space():
    rng, rows = np.random.default_rng(0), 1_000_000
    A = scipy.sparse.hstack([scipy.sparse.csr_array(np.eye(3)[rng.integers(0, 3, rows)]) for _ in range(2)]).tocsr()
    b = normal(rows)
    result = solve(0.1 * A, b, method="cholesky", memory="20MB")
    assert result.rank is None
    assert error(result.x, 10 * dense_answer(A.T @ A, A.T @ b)) < 1e-5
