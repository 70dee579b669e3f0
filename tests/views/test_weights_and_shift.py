"""Weights and a shift give the answer of the dense problem, whatever the method and the storage."""

import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from systems import METHODS, dense_answer, easy_square, error, normal, resumed_at_every_pause, run, store, strict_json
from tiers import slow_except

from oocsolve import InputError, plan, solve

FORMS = {"rows": np.asarray, "columns": np.asfortranarray, "csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}


def some_weights(rows, zeros=True):
    return np.random.default_rng(rows).uniform(0.3, 3, rows) * (np.arange(rows) % 7 >= zeros)


def weighted_answer(A, b, weights, shift=0, **options):
    A = A + shift * np.eye(*A.shape)
    return dense_answer(A * np.sqrt(weights)[:, None], (b.T * np.sqrt(weights)).T, **options)


def thinned(rows, columns, **options):
    return normal(rows, columns, **options) * (normal(rows, columns, seed=9) > 0)


@pytest.mark.parametrize("ridge", [0, 0.5])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(400, 60), (60, 400)])
@pytest.mark.parametrize("method", slow_except(["auto", "lsqr", "cholesky", "block_cg"], "auto"))
def test_weights(method, shape, form, ridge):
    A, b, weights = thinned(*shape, is_complex=True), normal(shape[0], 2), some_weights(shape[0])
    result = solve(FORMS[form](A), b, weights=weights, method=method, ridge=ridge, group_rows=25)
    assert error(result.x, weighted_answer(A, b, weights, ridge=ridge)) < 1e-6
    assert result.residual_norm == pytest.approx(np.sqrt(weights @ abs(b - A @ result.x) ** 2 @ [1, 1]), abs=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", slow_except(METHODS, "lu"))
def test_a_shift(method, form, weighted):
    A, b = thinned(150, 150), normal(150)
    weights = some_weights(150, zeros=False) if weighted else None
    result = solve(FORMS[form](A), b, shift=-40, weights=weights, method=method, group_rows=32)
    assert error(result.x, np.linalg.solve(A - 40 * np.eye(150), b)) < 1e-6


def test_kernel_ridge_is_recognised_as_positive_definite(tmp_path):
    points, b = normal(600, 2), normal(600)
    K = np.exp(-((points[:, None] - points) ** 2).sum(axis=2))
    result = solve(*store(tmp_path / "s.h5", K, b), shift=1e-3, memory=K.nbytes // 4)
    assert (result.method, result.to_dict()["method_changes"]) == ("cholesky", [])
    assert error(result.x, np.linalg.solve(K + 1e-3 * np.eye(600), b)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["tall chunks", "csr", "csc"])
def test_on_disk_in_a_small_budget(tmp_path, layout):
    """Tall chunks and CSC are copied to scratch, and the copy must keep the weights and the shift."""
    A = scipy.sparse.random_array((1200, 1200), density=0.2, rng=0).toarray() * 10
    A, b, weights = np.round(A).astype("i2"), normal(1200), some_weights(1200)
    stored, chunks = (A, {"chunks": (1200, 20)}) if layout == "tall chunks" else (FORMS[layout](A), {})
    result = solve(*store(tmp_path / "s.h5", stored, b, **chunks), weights=weights, shift=0.25, ridge=9, memory="2.5MB")
    assert error(result.x, weighted_answer(A, b, weights, 0.25, ridge=9)) < 1e-6


def test_streamed_weights_hold_the_budget_add_no_pass_and_are_counted(tmp_path):
    A, b, weights = normal(200_000, 4), normal(200_000), some_weights(200_000)
    addresses = store(tmp_path / "s.h5", A, b)
    np.save(tmp_path / "w.npy", weights)
    plain = solve(*addresses, memory="1MB")
    tracemalloc.start()
    result = solve(*addresses, weights=tmp_path / "w.npy", memory="1MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4e6
    assert error(result.x, weighted_answer(A, b, weights)) < 1e-12
    assert result.io.passes == pytest.approx(plain.io.passes, abs=0.1)
    assert result.io.bytes_read > result.io.passes * (A.nbytes + b.nbytes + weights.nbytes)


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_weight_zero_may_hold_nan(form):
    A, b, weights = normal(70, 5), normal(70), some_weights(70)
    answer = weighted_answer(A, b, weights)
    A[7, 2] = b[14] = np.nan
    assert error(solve(FORMS[form](A), b, weights=weights).x, answer) < 1e-12


def test_weights_with_batches_of_b():
    A, b, weights = normal(60, 3), normal(60, 5000), some_weights(60)
    assert "batches" in plan(A, b, weights=weights, memory="1MB").reason
    assert error(solve(A, b, weights=weights, memory="1MB").x, weighted_answer(A, b, weights)) < 1e-12


@pytest.mark.parametrize("memory", ["100kB", "100MB"])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_bad_weight_is_named_by_its_row(value, memory):
    weights = some_weights(5000)
    weights[4321] = value
    with pytest.raises(InputError, match=f"weight of row 4321, counting from 0, is {value}"):
        solve(normal(5000, 3), normal(5000), weights=weights, memory=memory)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.ones(29)}, "must be 30 weights.*length 29"),
        ({"weights": np.ones((30, 2))}, "shape 30×2"),
        ({"weights": np.ones(30) * 1j}, "must be real"),
        ({"weights": np.zeros(30)}, "Every weight"),
        ({"shift": 1}, "shift needs a square A.*30×3"),
        ({"shift": np.nan}, "finite real number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        solve(normal(30, 3), normal(30), **options)


def test_streamed_weights_that_are_all_zero_are_refused():
    with pytest.raises(InputError, match="Every weight"):
        solve(normal(20_000, 2), normal(20_000), weights=np.zeros(20_000), memory="1MB")


def test_weights_whose_index_differs_are_warned_of():
    A, weights = pd.DataFrame(normal(30, 3)), pd.Series(some_weights(30))[::-1]
    assert "rows of A and weights differ" in solve(A, normal(30), weights=weights).warnings[0]


def test_a_checkpoint_resumes_and_knows_its_weights_and_shift(tmp_path):
    (A, b), weights = easy_square(60), some_weights(60, zeros=False)
    options = {"method": "lsqr", "group_rows": 20, "memory": "1MB", "weights": weights, "shift": 2.0}
    assert error(resumed_at_every_pause(tmp_path, A, b, **options).x, weighted_answer(A, b, weights, 2)) < 1e-6
    for change, message in (({"weights": 2 * weights}, "input weights"), ({"shift": 3}, "shift was 2")):
        with pytest.raises(InputError, match=message):
            solve(A, b, **options | change, checkpoint=tmp_path)


@pytest.mark.parametrize("column", slow_except(["w", "{}/d.csv::w"], "w"))
def test_the_command_takes_a_column_and_writes_unweighted_residuals(tmp_path, column):
    A, b, weights = normal(50, 2), normal(50), some_weights(50)
    table = pd.DataFrame(np.c_[A, weights, b], columns=["u", "v", "w", "y"])
    table.loc[50] = [1, 2, np.nan, 3]
    table.to_csv(tmp_path / "d.csv", index=False)
    flags = "--target", "y", "--weights", column.format(tmp_path), "--drop-missing", "--json"
    flags += "--residuals", tmp_path / "r.npy"
    report, answer = strict_json(run("solve", tmp_path / "d.csv", *flags).stdout), weighted_answer(A, b, weights)
    assert (report["column_names"], report["dropped_rows"]) == (["u", "v"], 1)
    assert error(np.array(report["x"]), answer) < 1e-12
    assert error(np.load(tmp_path / "r.npy"), b - A @ answer) < 1e-12


@pytest.mark.slow
def test_the_command_takes_an_address_and_will_not_overwrite_it(tmp_path):
    (A, b), weights = easy_square(20), some_weights(20)
    addresses = store(tmp_path / "s.h5", A, b)
    with h5py.File(tmp_path / "w.h5", "w") as file:
        file["w"] = weights
    flags = "--weights", f"{tmp_path}/w.h5::w", "--shift", "1.5"
    report = strict_json(run("solve", *addresses, *flags, "--json").stdout)
    assert error(np.array(report["x"]), weighted_answer(A, b, weights, 1.5)) < 1e-12
    run("solve", *addresses, *flags, "-o", tmp_path / "w.h5::w", "--overwrite", code=2)
