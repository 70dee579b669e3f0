"""A penalty gives the answer of the stacked dense problem, and a residual that is the data's alone."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from posed import differences, posed_answer
from systems import dense_answer, error, normal, resumed_at_every_pause, run, store, strict_json, traced
from tiers import slow_except

from oocsolve import InputError, plan, solve

FORMS = {"dense": np.asarray, "csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}


@pytest.mark.parametrize("penalty_form", FORMS)
@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("shape", [(150, 60), (25, 60)])
@pytest.mark.parametrize("method", slow_except(["qr", "lsqr", "cholesky", "block_cg"], "qr", "lsqr"))
def test_every_method_and_form(method, shape, form, penalty_form):
    A, b, L = normal(*shape, is_complex=True), normal(shape[0], 2), differences(60).toarray() * (1 + 2j)
    result = solve(FORMS[form](A), b, penalty=FORMS[penalty_form](L), ridge=3, method=method, memory="300kB")
    assert error(result.x, posed_answer(A, b, penalty=L, ridge=3)) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-9)
    assert (result.shape, result.warnings) == (shape, ())


def test_a_vector_gives_each_column_its_own_ridge_or_none():
    X, y = normal(2000, 2) + np.array([10, 0]), 300 + normal(2000)
    centred = X - X.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + np.diag([100, 400]), centred.T @ y)
    result = solve(np.c_[np.ones(2000), X], y, penalty=[0, 1, 2], ridge=100)
    assert error(result.x, np.r_[y.mean() - X.mean(axis=0) @ slopes, slopes]) < 1e-12


def test_a_residual_far_below_the_penalty_keeps_its_digits():
    A, b = normal(20, 50), normal(20)
    result = solve(A, b, penalty=differences(50), ridge=1e-9)
    assert result.residual_norm < 1e-9
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-3)


def test_a_penalty_adds_no_pass_and_a_corrected_x_has_its_own_residual(tmp_path):
    A, b = normal(20_000, 40) @ np.vander(np.linspace(0.5, 1, 40), 40)[:, ::-1].clip(0.3), normal(20_000)
    A += 1e-2 * normal(20_000, 40, seed=1)
    result = solve(*store(tmp_path / "s.h5", A, b), penalty=differences(40), ridge=1, memory="1MB")
    assert (result.method, round(result.io.passes)) == ("qr", 2)
    assert error(result.x, posed_answer(A, b, penalty=differences(40), ridge=1)) < 1e-10
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-13)


@pytest.mark.parametrize("method", ["qr", "lsqr"])
def test_a_penalty_that_leaves_many_solutions_is_warned_of(method):
    A, b, L = normal(10, 40), normal(10), normal(5, 40)
    result = solve(A, b, penalty=L, ridge=2, method=method)
    assert error(result.x, posed_answer(A, b, penalty=L, ridge=2)) < 1e-6
    assert "rank-deficient" in result.warnings[0]


@pytest.mark.parametrize("size", [1e-140, 1e140])
def test_extreme_units(size):
    A, b, L = normal(30, 8), normal(30), differences(8)
    assert error(solve(A * size, b * size, penalty=L, ridge=size**2).x, posed_answer(A, b, penalty=L, ridge=1)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("method", "form"), [("auto", "dense"), ("lsqr", "csr")])
def test_a_dense_penalty_larger_than_the_budget_is_streamed(tmp_path, method, form):
    A, b, L = normal(300, 60), normal(300), normal(9000, 60)
    addresses = store(tmp_path / "s.h5", FORMS[form](A), b)
    np.save(tmp_path / "L.npy", L)
    result, peak = traced(lambda: solve(*addresses, penalty=tmp_path / "L.npy", ridge=1, method=method, memory="2MB"))
    assert peak < 2.4e6
    assert error(result.x, posed_answer(A, b, penalty=L, ridge=1)) < 1e-6
    assert result.io.bytes_read > 2 * L.nbytes


@pytest.mark.parametrize("method", slow_except(["qr", "lsqr", "cholesky"], "qr"))
def test_a_run_resumes_inside_the_penalty_and_knows_it(tmp_path, method):
    A, b, L = normal(60, 12), normal(60), normal(600, 12)
    options = {"penalty": L, "ridge": 0.1, "method": method, "memory": "300kB", "group_rows": 30}
    result = resumed_at_every_pause(tmp_path, A, b, pauses=12, **options)
    assert error(result.x, posed_answer(A, b, penalty=L, ridge=0.1)) < 1e-6
    with pytest.raises(InputError, match="input penalty"):
        solve(A, b, **options | {"penalty": 2 * L}, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": np.eye(4)}, "without a ridge"),
        ({"penalty": np.eye(5), "ridge": 1}, "must have 4 columns.*shape 5×5"),
        ({"penalty": np.ones(3), "ridge": 1}, "must have 4 columns.*length 3"),
        ({"penalty": 1j * np.eye(4), "ridge": 1}, "is complex, but A is real"),
        ({"penalty": np.diag([1, 1, np.nan, 1]), "ridge": 1}, "NaN.*at row 2, column 2"),
        *(
            ({"penalty": np.eye(4), "ridge": 1, "method": method}, f"{method} cannot apply a penalty. Use lsqr, qr, ch")
            for method in ("kaczmarz", "coordinate", "lu")
        ),
    ],
)
def test_bad_penalties(options, message):
    with pytest.raises(InputError, match=message):
        solve(normal(4, 4), normal(4), **options)


def test_a_sparse_penalty_is_not_priced_as_dense():
    summary = plan(normal(50, 20_000), normal(50), penalty=scipy.sparse.eye_array(20_000), ridge=1, memory="30MB")
    assert (summary.shape, summary.scratch_bytes) == ((50, 20_000), 0)


@pytest.mark.slow
def test_the_command_writes_only_the_residuals_of_the_data(tmp_path):
    A, b, L = normal(30, 50), normal(30), differences(50)
    scipy.sparse.save_npz(tmp_path / "L.npz", L)
    flags = "--penalty", tmp_path / "L.npz", "--ridge", "2", "--residuals", tmp_path / "r.npy", "--json"
    x = np.array(strict_json(run("solve", *store(tmp_path / "s.h5", A, b), *flags).stdout)["x"])
    assert error(x, posed_answer(A, b, penalty=L, ridge=2)) < 1e-12
    assert error(np.load(tmp_path / "r.npy"), b - A @ x) < 1e-12


def test_a_bad_entry_of_a_diagonal_is_named_as_the_penalty():
    with pytest.raises(InputError, match="Entry 1 of the penalty, counting from 0, is nan"):
        solve(normal(9, 3), normal(9), penalty=[0, np.nan, 1], ridge=1)


@pytest.mark.parametrize("method", ["auto", "qr", "lsqr", "cholesky", "block_cg"])
@pytest.mark.parametrize("drowned", ["A", "L"])
def test_no_accuracy_is_claimed_where_a_or_the_penalty_is_lost_in_rounding(method, drowned):
    """In the limit, x fits one of the two as well as it can, and the other within the freedom that is left."""
    A, b, L = normal(100, 12), normal(100), differences(12, 2).toarray()
    if drowned == "A":
        free, ridge = scipy.linalg.null_space(L), 1e32
        answer = free @ np.linalg.lstsq(A @ free, b)[0]
    else:
        A[:, 3], ridge = A[:, 7], 1e-32
        free, answer = scipy.linalg.null_space(A), dense_answer(A, b)
        answer -= free @ np.linalg.lstsq(L @ free, L @ answer)[0]
    result = solve(A, b, penalty=L, ridge=ridge, method=method)
    assert error(result.x, answer) > 1e-3
    assert result.error_estimate is None
    assert "lost in rounding beside the other, and x is wrong" in result.warnings[-1]


@pytest.mark.parametrize("method", ["qr", "lsqr"])
def test_a_null_space_that_a_penalty_of_like_size_shares_leaves_the_estimate(method):
    A, b = normal(100, 12), normal(100)
    A -= A.mean(axis=1, keepdims=True)
    result = solve(A, b, penalty=differences(12), ridge=3, method=method)
    assert error(result.x, posed_answer(A, b, penalty=differences(12), ridge=3)) < 1e-6
    assert result.error_estimate < 1e-5
    assert ["rank-deficient" in warning for warning in result.warnings] == [True]
