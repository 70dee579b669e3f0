"""Solving from batches that are each seen once."""

import itertools
import queue
import sqlite3
import threading

import numpy as np
import pytest
import scipy.sparse
from systems import consistent, dense_answer, error, normal

from oocsolve import InputError, Kaczmarz, NotConverged, Status, solve_stream

X = normal(12, seed=9)


def endless(rows=20, noise=0.0, form=np.asarray, x=X):
    for seed in itertools.count():
        A = normal(rows, 12, seed=seed)
        yield form(A), A @ x + noise * normal(rows, *x.shape[1:], seed=seed)


@pytest.mark.parametrize(
    "method", ["kaczmarz", pytest.param(Kaczmarz(0.1, "max_distance"), marks=pytest.mark.slow)], ids=["plain", "greedy"]
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("rows", [1, 50])
def test_row_action_stops_on_fresh_satisfied_batches(rows, form, method):
    result = solve_stream(endless(rows, form=form), method=method)
    assert error(result.x, X) < 1e-7
    assert (result.status, result.verified) == (Status.SOLVED, False)
    assert "estimate" in result.message


def test_the_estimate_is_the_returned_xs_residual_on_unused_batches():
    seen = []
    result = solve_stream(seen.append(batch) or batch for batch in endless(30))
    A, b = (np.concatenate(parts) for parts in zip(*seen[-2:], strict=True))
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-5)


def test_zero_batches_prove_nothing():
    zeros = [(np.zeros((30, 12)), np.zeros(30)), (np.zeros((0, 12)), np.zeros(0))] * 5
    assert error(solve_stream(itertools.chain(zeros, endless())).x, X) < 1e-7


@pytest.mark.parametrize("method", ["kaczmarz", "qr"])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_complex_scaled_and_several(method, scale):
    x = normal(12, 2, is_complex=True)
    batches = ((A * scale, b * scale) for A, b in endless(x=x))
    assert error(solve_stream(batches, method=method, max_batches=300).x, x) < 1e-7


def test_a_noisy_stream_ends():
    with pytest.raises(NotConverged, match="noisy") as failure:
        solve_stream(endless(200, noise=0.01))
    assert error(failure.value.result.x, X) < 0.1


def test_a_short_stream_is_not_converged():
    assert solve_stream(endless(), max_batches=2, check=False).status is Status.MAX_PASSES


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_qr_is_exact_for_all_that_it_saw(ridge):
    batches = list(itertools.islice(endless(7, noise=1.0), 30))
    A, b = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    result = solve_stream(iter(batches), method="qr", ridge=ridge)
    assert error(result.x, dense_answer(A, b, ridge)) < 1e-13
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert (result.status, result.io.bytes_read) == (Status.LEAST_SQUARES, A.nbytes + b.nbytes)


def test_a_queue_and_a_cursor():
    A, b = normal(9000, 3), normal(9000)
    channel = queue.Queue(2)
    batches = [*zip(np.split(A, 9), np.split(b, 9), strict=True), None]
    threading.Thread(target=lambda: [channel.put(batch) for batch in batches]).start()
    database = sqlite3.connect(":memory:")
    database.execute("create table t (a, b, c, y)")
    database.executemany("insert into t values (?, ?, ?, ?)", np.c_[A, b].tolist())
    for source in (channel, database.execute("select * from t")):
        assert error(solve_stream(source, method="qr").x, dense_answer(A, b)) < 1e-12
    database.execute("update t set b = null where rowid = 5000")
    with pytest.raises(InputError, match=r"Batch 2.*row 903, column 1"):
        solve_stream(database.execute("select * from t"), method="qr")
    database.close()


@pytest.mark.parametrize("method", ["kaczmarz", "qr"])
@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        ([], "no rows"),
        (3, "iterable"),
        ([np.ones(3)], "pair"),
        ([consistent(4, 3), consistent(4, 2)], "Batch 2.*2 columns"),
    ],
)
def test_bad_streams(batches, cause, method):
    with pytest.raises(InputError, match=cause):
        solve_stream(batches, method=method)


@pytest.mark.parametrize("options", [{"method": "lsqr"}, {"ridge": 1.0}])
def test_what_a_stream_cannot_do_names_qr(options):
    with pytest.raises(InputError, match="qr"):
        solve_stream(endless(), **options)


@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_b_alone_may_be_of_extreme_size(scale):
    assert error(solve_stream((A, b * scale) for A, b in endless()).x / scale, X) < 1e-7


def test_an_endless_stream_ends_on_zeros_or_at_the_callback():
    assert not solve_stream(endless(500, x=0 * X)).x.any()
    assert solve_stream(endless(noise=1), callback=lambda p: np.True_, check=False).status is Status.INTERRUPTED


def test_single_equations_take_any_kind_of_number_and_no_vector():
    A, x = np.random.default_rng(0).normal(size=(9, 3)), np.arange(3.0)
    assert np.allclose(solve_stream(((row, np.array(row @ x)) for row in A), method="qr").x, x)
    with pytest.raises(InputError, match=r"Batch 1 has a vector for its rows.*\(1, d\)"):
        solve_stream((row, np.array([row @ x])) for row in A)
