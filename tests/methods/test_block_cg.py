"""Many vectors in each pass: the right x for any shape and rank, in few passes where the spectrum decays."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import cg
from systems import dense_answer, error, normal, resumed_at_every_pause, with_singular_values
from treacherous import precise_answer

from oocsolve import BlockCG, InputError, gallery, plan, solve

SHAPES = {"tall": (300, 120), "square": (120, 120), "wide": (120, 300)}


def changes(result):
    return result.to_dict()["method_changes"]


def sweeps(result):
    """The passes of a run on an A that stays in memory: each makes one entry in the history."""
    return len(result.history)


@pytest.mark.parametrize("ridge", [0, 2.0])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_full_rank(shape, is_complex, form, ridge):
    A = normal(*SHAPES[shape], is_complex=is_complex)
    b = normal(len(A), 3, is_complex=is_complex) * [1, 1e-7, 0]
    x0 = normal(A.shape[1], 3, seed=4) * [1, 1e-7, 0]
    result = solve(form(A), b, method=BlockCG(16), ridge=ridge, x0=x0, group_rows=50)
    answer = dense_answer(A, b, ridge, x0)
    assert (result.method, result.warnings) == ("block_cg", ())
    assert max(error(result.x[:, j], answer[:, j]) for j in range(3)) < result.error_estimate < 1e-4
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-11)


@pytest.mark.parametrize("block", [1, 2, 7, 120, 500])
def test_any_width_of_block(block):
    A, b = normal(300, 120), normal(300)
    assert error(solve(A, b, method=BlockCG(block)).x, dense_answer(A, b)) < 1e-6


def test_equal_columns_of_b_and_a_space_that_fills_at_once():
    A, b = np.linalg.qr(normal(300, 120))[0], normal(300, 1) * np.ones(5)
    result = solve(A, b, method=BlockCG(16))
    assert (result.method, sweeps(result)) == ("block_cg", 3)
    assert error(result.x, A.T @ b) < 1e-12


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("rank", [60, 119])
@pytest.mark.parametrize("shape", [*SHAPES, "semidefinite"])
def test_a_singular_matrix_gets_the_solution_nearest_x0(shape, rank, noise):
    rows, columns = SHAPES.get(shape, (120, 120))
    A = with_singular_values(rows, columns, np.geomspace(1, 0.1, rank))
    A = A @ A.T if shape == "semidefinite" else A
    b, x0 = A @ normal(columns) + noise * normal(rows), normal(columns, seed=4)
    result = solve(A, b, method=BlockCG(16), x0=x0)
    assert result.method == "lsqr"
    assert error(result.x, dense_answer(A, b, x0=x0)) < 1e-5
    assert any("rank-deficient" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_rows_and_columns_of_zeros(shape):
    A = normal(*SHAPES[shape])
    A[:, 5] = A[7] = 0
    b, x0 = normal(len(A)), normal(A.shape[1], seed=4)
    result = solve(A, b, method=BlockCG(16), x0=x0)
    assert result.method == "block_cg"
    assert error(result.x, dense_answer(A, b, x0=x0)) < 1e-6
    assert any("rank-deficient" in warning for warning in result.warnings)


def test_unequal_columns_take_no_more_passes():
    A, b = normal(300, 120), normal(300)
    scales = np.geomspace(1, 1e9, 120)
    plain, scaled = (solve(M, b, method=BlockCG(16)) for M in (A, A * scales))
    assert error(scaled.x * scales, dense_answer(A, b)) < 1e-6
    assert sweeps(scaled) <= sweeps(plain) + 4


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-9])
def test_a_small_singular_value_that_b_hides(gap):
    A = normal(300, 60)
    A[:, -1] = A[:, -2] + gap * A[:, -1]
    b = A @ normal(60)
    assert error(solve(A, b, method=BlockCG(8)).x, precise_answer(A, b)) < 1e-4


def test_a_kernel_takes_a_small_part_of_the_passes_of_cg():
    (A, b), products = gallery.problem("kernel", 1000, noise=0.01).arrays(), []
    cg(A, b, rtol=1e-8, callback=products.append)
    result = solve(A, b, method="block_cg", memory=A.nbytes // 2)
    assert (result.method, changes(result)) == ("block_cg", [])
    assert error(result.x, np.linalg.solve(A, b)) < result.error_estimate < 1e-5
    assert result.io.passes < len(products) / 10


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("change", "reason"), [(0, None), ("asymmetric", "not symmetric"), ("indefinite", "not positive definite")]
)
def test_a_matrix_whose_corner_is_hermitian(change, reason, form):
    root = normal(120, 240, is_complex=True)
    A, b = root @ root.conj().T, normal(120)
    A[50, 90] += {"asymmetric": 30, "indefinite": 3000}.get(change, 0)
    A[90, 50] += 3000 * (change == "indefinite")
    result = solve(form(A), b, method=BlockCG(16))
    assert error(result.x, np.linalg.solve(A, b)) < 1e-6
    assert [reason in note for note in changes(result)] == [True] * bool(reason)


def test_the_block_follows_the_budget_and_the_option():
    A, b = np.broadcast_to(1.0, (40_000, 10_000)), np.broadcast_to(1.0, 40_000)
    small, large = (plan(A, b, method="block_cg", memory=memory, workers=2) for memory in ("8MB", "200MB"))
    assert small.peak_memory <= 8e6
    assert large.fallbacks == ("lsqr",)
    with pytest.raises(InputError, match="block"):
        BlockCG(0)


@pytest.mark.parametrize("shape", [(90, 40), (40, 90), "symmetric"])
def test_stopping_at_every_pause_changes_nothing(tmp_path, shape):
    A = normal(*shape) if shape != "symmetric" else normal(40, 90) @ normal(40, 90).T
    b = normal(len(A))
    result = resumed_at_every_pause(tmp_path, A, b, method=BlockCG(8), group_rows=8)
    assert result.method == "block_cg"
    assert error(result.x, dense_answer(A, b)) < 1e-6


def test_a_kernel_with_a_tiny_nugget_is_solved_as_far_as_rounding_allows():
    points = np.random.default_rng(0).uniform(size=(600, 2))
    A, b = np.exp(-10 * ((points[:, None] - points) ** 2).sum(axis=2)) + 1e-8 * np.eye(600), normal(600)
    result = solve(A, b, method="block_cg")
    assert (result.method, changes(result)) == ("block_cg", [])
    assert error(result.x, np.linalg.solve(A, b)) < 1e-5


def test_the_limit_on_the_condition_does_not_fall_as_a_grows():
    A = scipy.sparse.eye_array(50_000, format="lil")
    A[0, 1], A[1, 1] = 1, 1e-5
    x = normal(50_000)
    result = solve(A.tocsr(), A @ x, method="block_cg")
    assert result.method == "block_cg"
    assert error(result.x, x) < result.error_estimate < 1e-4
