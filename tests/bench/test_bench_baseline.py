"""The baseline's answers and counts, against ones worked out here."""

import h5py
import numpy as np
import pytest
from scipy.sparse import csr_array

from oocsolve import BudgetError, Status
from oocsolve.bench.measuring.baseline import run_baseline
from oocsolve.core.matrix import OpenOptions
from oocsolve.driver.problem import open_problem

ROWS, WIDTH = 400, 10


def run(A, b, **options):
    options = {"memory": 100_000, "tol": 1e-8, "max_passes": 50, "time_limit": 60, "seed": 0} | options
    with open_problem(A, b, None, OpenOptions()) as problem:
        return run_baseline(problem, **options)


@pytest.fixture
def system():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((ROWS, WIDTH)), rng.standard_normal(WIDTH)
    A[7] = 0
    return A, x


def with_repeats(A):
    """Each entry is stored as two halves."""
    indices = np.tile(np.arange(WIDTH), 2 * ROWS)
    return csr_array((np.hstack([A, A]).ravel() / 2, indices, np.arange(ROWS + 1) * 2 * WIDTH), A.shape)


@pytest.mark.parametrize("form", [np.asarray, csr_array, with_repeats, lambda A: A + 1j * A[::-1]])
def test_it_solves(system, form):
    A, x = form(system[0]), np.column_stack([system[1], system[1] ** 2])
    result = run(A, A @ x)
    assert result.status is Status.SOLVED
    np.testing.assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize(("chunks", "steps"), [(None, ROWS // 2), ((20, WIDTH), 10)])
def test_its_counts_are_those_of_a_read_for_each_row(tmp_path, system, chunks, steps):
    A, x = system
    b = A @ x
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=chunks, compression=chunks and "gzip")
    result = run(f"{tmp_path}/s.h5::A", b, max_passes=1.5, memory=10_000_000)

    expected = np.zeros(WIDTH)
    for row in np.random.default_rng(0).integers(ROWS, size=steps):
        expected += A[row] * (b[row] - A[row] @ expected) / (A[row] @ A[row] or 1)
    np.testing.assert_allclose(result.x, expected)
    assert result.status is Status.MAX_PASSES
    assert result.relative_residual == pytest.approx(np.linalg.norm(b - A @ expected) / np.linalg.norm(b))
    assert (result.io.passes, result.io.group_loads) == (1.5, steps + 1)
    if chunks is None:
        assert (result.io.bytes_read, result.io.requests) == (1.5 * A.nbytes + b.nbytes, steps + 2)


def test_one_bad_equation_is_found_by_verification(system):
    A, x = system
    b = A @ x
    b[7] = 1
    result = run(A, b, max_passes=12)
    assert not result.converged
    assert result.residual_norm == pytest.approx(1)


def test_it_is_verified_at_the_time_limit(system):
    A, x = system
    result = run(A, A @ x, time_limit=1e-9)
    assert (result.status, result.relative_residual, result.io.passes) == (Status.INTERRUPTED, 1, 1)


def test_it_keeps_to_the_budget(system):
    with pytest.raises(BudgetError):
        run(system[0], np.ones(ROWS), memory=200)
