"""qr finds the rank of a sparse design from its Gram matrix, and leaves doubtful cases to Householder reflections."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from designs import beside, one_hot
from servers import local_cluster
from systems import dense_answer, error, normal

from oocsolve import QR, solve
from oocsolve.linalg.reductions import Householder

# With this many columns, the problem is too large to go straight to Householder reflections.
ROWS = 9000
DESIGN = one_hot(ROWS, 120, 90, 40, skew=1)
B = normal(ROWS, 2)
COVARIATE = normal(ROWS)


@pytest.fixture
def reflected(monkeypatch):
    """A list that gains an entry for each group of a Householder pass."""
    groups, add = [], Householder.add
    monkeypatch.setattr(Householder, "add", lambda *arguments: groups.append(add(*arguments)))
    return groups


def rank_and_condition(A):
    values = np.linalg.svd(A.toarray(), compute_uv=False)
    values = values[values > 1e-12 * values[0]]
    return len(values), values[0] / values[-1]


CASES = {
    "three factors": lambda: DESIGN,
    "weights and an intercept": lambda: beside(np.ones(ROWS), DESIGN) * np.exp(normal(ROWS, 1)),
    "unequal columns": lambda: beside(DESIGN, 1e3 * COVARIATE, 1e-2 * normal(ROWS, seed=1), np.zeros(ROWS)),
    "complex": lambda: DESIGN * normal(250, is_complex=True) * normal(ROWS, 1, is_complex=True),
    "many null vectors": lambda: beside(DESIGN, DESIGN[:, :100]),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_gram_matrix_gives_the_rank_and_the_nearest_solution(reflected, case, wide):
    A = scipy.sparse.csr_array(CASES[case]().T if wide else CASES[case]())
    b, x0 = normal(A.shape[0], 2), normal(A.shape[1], 2, seed=1)
    result = solve(A, b, method="qr", x0=x0)
    rank, condition = rank_and_condition(A)
    assert not reflected
    assert error(result.x, dense_answer(A, b, x0=x0)) < 1e-10
    assert result.rank == rank
    assert result.condition == pytest.approx(condition, rel=0.2)


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-9, 1e-11])
def test_a_nearly_collinear_pair_is_not_called_dependent(gap):
    A = beside(DESIGN, COVARIATE, COVARIATE + gap * normal(ROWS, seed=1))
    result = solve(A, B, method="qr")
    assert result.rank == A.shape[1] - 2
    values = np.linalg.svd(A.toarray(), compute_uv=False)
    assert result.condition == pytest.approx(values[0] / values[-3], rel=0.2)


def test_null_vectors_of_an_ill_conditioned_design_are_refined(reflected):
    near = COVARIATE + 1e-4 * normal(ROWS, seed=1)
    A = beside(DESIGN, COVARIATE, near, normal(ROWS, seed=2), 1e4 * (near - COVARIATE) + normal(ROWS, seed=2))
    result = solve(A, B, method="qr")
    assert (result.rank, reflected) == (A.shape[1] - 3, [])
    assert error(result.x, dense_answer(A, B)) < 1e-6


@pytest.mark.parametrize("value", [0.1, 0.7])
def test_rounding_in_long_sums_does_not_hide_a_dependence(value):
    """Equal terms round alike, so the error of the Gram matrix can pass for a small eigenvalue."""
    rows = 1_000_000
    A, b = value * beside(np.ones(rows), one_hot(rows, 30)), normal(rows) + 1
    means = (A.T @ b / (A.T @ A).diagonal())[1:]
    result = solve(A, b, method="qr")
    assert result.rank == 30
    assert error(result.x, np.r_[means.sum() / 31, means - means.sum() / 31]) < 1e-10


def test_a_small_eigenvalue_that_a_pass_confirms_needs_no_reflections(reflected):
    first = normal(1_000_000)
    A = beside(first, first + 5e-6 * normal(1_000_000, seed=1))
    result = solve(A, A @ [1.0, 2.0], method="qr", memory="12MB")
    assert (result.rank, reflected) == (2, [])
    assert error(result.x, np.array([1.0, 2.0])) < 1e-8


@pytest.mark.parametrize(("ridge", "is_lost"), [(1e-30, True), (1e-14, False), (1.0, False)])
def test_a_ridge(ridge, is_lost):
    b = DESIGN @ normal(250)
    result = solve(DESIGN, b, method="qr", ridge=ridge)
    assert any("ridge is lost" in warning for warning in result.warnings) == is_lost
    assert error(result.x, dense_answer(DESIGN, b, ridge)) < max(1e-10, 10 * result.error_estimate)


def test_a_dense_matrix_with_many_columns(reflected):
    A, b = one_hot(2000, 300, 300).toarray(), normal(2000)
    result = solve(A, b, method="qr")
    assert (result.rank, reflected) == (np.linalg.matrix_rank(A), [])
    assert error(result.x, dense_answer(A, b)) < 1e-10


def test_stable_goes_straight_to_reflections(reflected):
    assert error(solve(DESIGN, B, method=QR(stable=True)).x, dense_answer(DESIGN, B)) < 1e-10
    assert reflected


@pytest.mark.parametrize(("memory", "method"), [(3.6e6, "lsqr"), (9e6, "qr")])
def test_a_large_null_space_keeps_to_the_budget(reflected, memory, method):
    A, b = beside(*[one_hot(4000, 150, 100)] * 2), normal(4000)
    solve(A, b, method="qr", memory=memory)  # Imports and compilation are not the budget's.
    tracemalloc.start()
    try:
        result, peak = solve(A, b, method="qr", memory=memory), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= memory
    assert (result.method, reflected) == (method, [])
    assert error(result.x, dense_answer(A, b)) < 1e-6


@pytest.mark.slow
@pytest.mark.xdist_group("cluster")
def test_on_a_cluster():
    with local_cluster(2) as client:
        result = solve(DESIGN, B, method="qr", client=client, group_rows=1000)
    assert result.rank == 248
    assert error(result.x, dense_answer(DESIGN, B)) < 1e-10
