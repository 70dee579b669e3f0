"""A matrix on disk serves SciPy's iterations, within the budget and with its reads counted."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh, gmres, svds
from systems import easy_square, error, normal, our_threads, store

from oocsolve import BudgetError, InputError, linear_operator


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("layout", ["rows", "columns", "tall chunks", "csr", "csc"])
def test_products(tmp_path, layout, is_complex):
    A = normal(2000, 300, is_complex=is_complex) * (normal(2000, 300, seed=1) > 0)
    if layout == "columns":
        np.save(source := tmp_path / "A.npy", np.asfortranarray(A))
    else:
        stored = getattr(scipy.sparse, f"{layout}_array")(A) if layout.startswith("cs") else A
        options = {"chunks": (2000, 10)} if layout == "tall chunks" else {}
        source = store(tmp_path / "s.h5", stored, A[:, 0], **options)[0]
    with linear_operator(source, memory="2MB") as op:
        assert isinstance(op, LinearOperator)
        assert (op.shape, op.dtype) == (A.shape, A.dtype)
        for shape in ((), (1,), (3,), (90,)):
            x, y = normal(300, *shape, is_complex=shape == (3,)), normal(2000, *shape, is_complex=shape == (3,))
            assert error(op @ x, A @ x) < 1e-14
            assert error(op.H @ y, A.conj().T @ y) < 1e-14
            assert error(op.T @ y, A.T @ y) < 1e-14
        assert error(op @ np.arange(300), A @ np.arange(300)) < 1e-14
        assert 7 < op.io.passes <= 15
    assert not our_threads()


def test_a_block_takes_one_pass_within_the_budget(tmp_path):
    A, y = normal(4000, 500), normal(4000, 200)
    source = store(tmp_path / "s.h5", A, A[:, 0])[0]
    linear_operator(source).close()  # Imports are not the budget's.
    tracemalloc.start()
    with linear_operator(source, memory="2MB") as op:
        product = op.H @ y
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.2e6 + product.nbytes
    assert (op.io.passes, op.io.bytes_read) == (1, A.nbytes)


def test_scipy_iterates_on_it(tmp_path):
    A, b = easy_square(300)
    with linear_operator(store(tmp_path / "s.h5", A, b)[0], memory="300kB") as op:
        assert error(gmres(op, b, rtol=1e-11)[0], np.linalg.solve(A, b)) < 1e-9
        assert svds(op, 1, rng=0)[1] == pytest.approx(np.linalg.norm(A, 2))
    with linear_operator(A + A.T) as op:
        assert eigsh(op, 1)[0] == pytest.approx(np.linalg.eigvalsh(A + A.T)[-1])
        assert op.io.passes == 1


def test_data_of_any_size_is_not_scaled():
    with linear_operator(1e200 * np.eye(3, 4), transpose=True) as op:
        assert (op @ np.ones(3)).tolist() == [1e200, 1e200, 1e200, 0]


@pytest.mark.parametrize("order", "CF")
def test_a_nan_is_named_by_its_place_at_every_try(order):
    A = np.ones((5, 4), order=order)
    A[3, 1] = np.nan
    with linear_operator(A) as op:
        for _ in range(2):
            with pytest.raises(InputError, match="row 3, column 1"):
                op @ np.ones(4)


def test_a_small_budget_and_a_closed_operator_are_refused():
    A = normal(50, 5000)
    with pytest.raises(BudgetError) as refusal:
        linear_operator(A, memory=20_000)
    with linear_operator(A, memory=refusal.value.needed) as op:
        assert error(op @ A[0], A @ A[0]) < 1e-14
    with pytest.raises(InputError, match="closed"):
        op @ A[0]
