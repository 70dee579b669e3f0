"""A solve allocates no more than its budget, and what it returns within that budget is right."""

import numpy as np
import pytest
import scipy.sparse
from systems import METHODS, consistent, dense_answer, easy_square, error, normal, store, traced
from tiers import slow_except

from oocsolve import Kaczmarz, LeastSquares, gallery, plan, solve, solve_stream
from oocsolve.rules import RULES

# Python's own objects: the history, futures, the options.
OBJECTS = 400_000


def check_result(result, A, b, ridge=0.0, x0=None):
    """The residual is that of x. A converged x minimises the objective, and any other improves on the start."""
    norm = np.linalg.norm

    def objective(x):
        return norm(b - A @ x) ** 2 + ridge * norm(x) ** 2

    def gradient(x):
        return norm(A.conj().T @ (b - A @ x) - ridge * x)

    zero = np.zeros_like(result.x)
    assert result.residual_norm == pytest.approx(norm(b - A @ result.x), rel=1e-4, abs=1e-12 * norm(b))
    if result.converged:
        assert gradient(result.x) < 1e-6 * gradient(zero)
    else:
        assert result.method not in ("qr", "lu")
        assert objective(result.x) < objective(zero if x0 is None else x0)


def holds(system, addresses, memory, **options):
    """Solve the system that is stored at the addresses, check the budget and the result, and return both peaks."""
    options |= {"memory": memory, "max_passes": options.get("max_passes", 12)}
    predicted = plan(*addresses, **options).peak_memory
    assert predicted <= memory
    result, peak = traced(lambda: solve(*addresses, **options, check=False))
    assert peak <= memory + OBJECTS
    check_result(result, *system, options.get("ridge", 0.0), options.get("x0"))
    return predicted, peak


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", slow_except(METHODS, "qr", "lu"))
def test_square(tmp_path, method, is_complex):
    A, b = easy_square(1000)
    system = A * (1j if is_complex else 1), np.c_[b, -b]
    addresses = store(tmp_path / "s.h5", *system)
    predicted, peak = holds(system, addresses, (11e6 if method == "qr" else 3e6) * (1 + is_complex), method=method)
    assert peak <= predicted + OBJECTS


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "kaczmarz", "lsqr", "qr"])
@pytest.mark.parametrize(("shape", "memory"), [((1_000_000, 2), 2e6), ((24, 100_000), 16e6), ((20_000, 200), 5e6)])
@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_long_and_wide(tmp_path, method, shape, memory, suffix):
    problem = gallery.problem("gaussian", *shape, noise=0.01)
    problem.write(tmp_path / f"s.{suffix}", chunks=(max(1, 20_000 // shape[1]), min(shape[1], 20_000)))
    holds(
        problem.arrays(),
        (f"{tmp_path}/s.{suffix}::A", f"{tmp_path}/s.{suffix}::b"),
        memory,
        method=method,
        max_passes=4,
    )


@pytest.mark.slow
def test_a_very_wide_matrix_needs_only_a_few_vectors(tmp_path):
    A, b = consistent(20, 400_000)
    holds((A, b), store(tmp_path / "s.h5", A, b), 4 * A[0].nbytes)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3000, 500), (500, 3000)])
def test_rank_deficient(tmp_path, shape):
    A = normal(shape[0], 300) @ normal(300, shape[1])
    b = normal(shape[0])
    holds((A, b), store(tmp_path / "s.h5", A, b), 8e6, method="qr")


@pytest.mark.parametrize("method", slow_except(["kaczmarz", "coordinate", "lsqr", "qr"], "lsqr"))
def test_ridge_and_a_start(tmp_path, method):
    A, b = consistent(20_000, 150)
    holds((A, b), store(tmp_path / "s.h5", A, b), 5e6, method=method, ridge=1.0, x0=np.ones(150), max_passes=4)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("method", slow_except(METHODS, "lsqr"))
def test_sparse(tmp_path, method, form):
    rows = 700 if method == "lu" else 20_000
    A = scipy.sparse.random_array((rows, 700), density=0.05, format=form, rng=0)
    b = A @ normal(700) + 0.1 * normal(rows)
    memory, passes = {"qr": 8e6, "lu": 2e6}.get(method, 5e6), 12 if method == "cholesky" else 5
    holds((A, b), store(tmp_path / "s.h5", A, b), memory, method=method, max_passes=passes)


@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("rule", slow_except(RULES, "random_cyclic"))
def test_rules(tmp_path, rule, ridge):
    A, b = consistent(6000, 200)
    holds((A, b), store(tmp_path / "s.h5", A, b), 4e6, method=Kaczmarz(rule=rule), ridge=ridge, max_passes=0.3)


@pytest.mark.parametrize("method", slow_except(["lu", "qr", "kaczmarz"], "lu"))
def test_checkpoints(tmp_path, method):
    A, b = easy_square(900)
    addresses, folders = store(tmp_path / "s.h5", A, b), iter(range(9))
    memory = 9e6 if method == "qr" else 3e6

    def stop_and_resume():
        options = {"method": method, "memory": memory, "checkpoint": tmp_path / str(next(folders))}
        solve(*addresses, **options, checkpoint_every=0, time_limit=1e-9, check=False)
        return solve(*addresses, **options)

    result, peak = traced(stop_and_resume)
    assert peak <= memory + OBJECTS
    assert result.resumed
    assert error(result.x, np.linalg.solve(A, b)) < 1e-7


@pytest.mark.slow
def test_a_growing_fit(tmp_path):
    A, b = consistent(20_000, 200)
    addresses = store(tmp_path / "s.h5", A, b)

    def grow():
        fit = LeastSquares(memory=3e6)
        fit.add(*addresses, once=True)
        fit.add(*addresses)
        return fit.solve(1.0)

    result, peak = traced(grow)
    assert peak <= 3e6 + OBJECTS
    # Every row was added twice, which is the same as halving the ridge.
    assert error(result.x, dense_answer(A, b, ridge=0.5)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kaczmarz", "qr"])
def test_a_stream_does_not_grow(method):
    """The last column is zero in the first `count` batches, so that row action cannot stop before it has seen them."""
    x = normal(20)

    def consume(count):
        def batches():
            for number in range(count + 10):
                A = normal(2000, 20, seed=number)
                A[:, -1] *= number >= count
                yield A, A @ x

        result, peak = traced(lambda: solve_stream(batches(), method=method))
        assert result.shape[0] > 2000 * count
        assert error(result.x, x) < 1e-6
        return peak

    assert consume(200) <= consume(4) + OBJECTS
