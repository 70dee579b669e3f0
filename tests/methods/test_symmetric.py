"""A symmetric positive definite A is factored itself, and no other matrix is mistaken for one."""

import numpy as np
import pytest
import scipy.sparse
from systems import dense_answer, error, normal, resumed_at_every_pause, store

from oocsolve import gallery, plan, solve


def positive_definite(size, rank=None, is_complex=False):
    root = normal(size, rank or 2 * size, is_complex=is_complex)
    return root @ root.conj().T


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_factored_itself(is_complex, form):
    A, b = positive_definite(200, is_complex=is_complex), normal(200, 2, is_complex=True)
    result = solve(form(A), b, method="cholesky", memory=400_000 * (1 + is_complex))
    assert (result.method, result.rank, result.warnings) == ("cholesky", 200, ())
    assert not result.to_dict()["method_changes"]
    assert error(result.x, np.linalg.solve(A, b)) < 1e-12
    assert 0.1 < result.condition / np.linalg.cond(A) < 10


def test_the_condition_is_not_squared():
    basis = np.linalg.qr(normal(200, 200))[0]
    A, x = basis * np.geomspace(1, 1e-10, 200) @ basis.T, normal(200)
    result = solve(A, A @ x, method="cholesky", memory=300_000)
    assert (result.method, result.rank) == ("cholesky", 200)
    assert error(result.x, x) < 1e-4


def test_auto_takes_fewer_passes_and_less_scratch_than_lu(tmp_path):
    A, b = gallery.problem("matern", 1000, noise=0.01).arrays()
    addresses, memory = store(tmp_path / "s.h5", A, b), A.nbytes // 6
    result, by_lu = solve(*addresses, memory=memory), solve(*addresses, memory=memory, method="lu")
    assert result.method == "cholesky"
    assert "symmetric positive definite, cholesky goes first" in plan(*addresses, memory=memory).reason
    assert error(result.x, np.linalg.solve(A, b)) < 1e-9
    assert result.io.passes < 0.7 * by_lu.io.passes
    assert result.io.scratch_bytes < 0.55 * by_lu.io.scratch_bytes


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize("fault", ["asymmetric", "indefinite", "semidefinite", "singular below the diagonal"])
def test_a_corner_that_misleads(fault, method):
    A, b = positive_definite(200, 150 if fault == "semidefinite" else None), normal(200)
    if fault == "asymmetric":
        A[150, 20] += 1e-3
    elif fault == "indefinite":
        A[150, 150] *= -1
    elif fault == "singular below the diagonal":
        # The upper triangle's own solution satisfies A·x = b exactly, but has not the smallest norm.
        x = normal(200)
        x[20] = 0
        A[150, 20] -= 1 / np.linalg.inv(A)[20, 150]
        b = A @ x
    result = solve(A, b, method=method, memory=250_000)
    assert result.to_dict()["method_changes"][0].startswith("Changed from cholesky")
    assert error(result.x, dense_answer(A, b)) < 1e-5


def test_stopping_at_every_pause_changes_nothing(tmp_path):
    A, b = positive_definite(90), normal(90)
    result = resumed_at_every_pause(tmp_path, A, b, method="cholesky", memory=90_000, group_rows=7)
    assert error(result.x, np.linalg.solve(A, b)) < 1e-12
