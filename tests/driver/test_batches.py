"""Very many columns of b take little more memory than x, and few reads."""

import tracemalloc

import h5py
import numpy as np
import pytest
from systems import (
    dense_answer,
    easy_square,
    error,
    normal,
    resumed_at_every_pause,
    run,
    strict_json,
    with_singular_values,
)

from oocsolve import BudgetError, InputError, Status, plan, solve

A, B = normal(60, 3), normal(60, 5000)
MEMORY = 1_000_000


def in_batches(*sources, **options):
    assert "batches" in plan(*sources, **options).reason
    return solve(*sources, **options)


@pytest.mark.slow
def test_a_hundred_thousand_targets(tmp_path):
    A, b = normal(200, 4), normal(200, 100_000)
    np.save(tmp_path / "b.npy", b)
    solve(A, b[:, :9])  # Imports are not the budget's.
    tracemalloc.start()
    result = solve(A, tmp_path / "b.npy", memory="32MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32e6
    assert (result.method, result.rank, result.io.passes) == ("qr", 4, 1)
    assert result.io.bytes_read < 1.01 * b.nbytes
    assert error(result.x, np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("chunks", [None, (1, 5000), (60, 100), (7, 333)])
def test_any_layout_of_b_takes_at_most_three_reads(tmp_path, chunks):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("b", data=B, chunks=chunks)
    result, answer = in_batches(A, f"{tmp_path}/b.h5::b", memory=MEMORY), dense_answer(A, B)
    assert (result.status, result.verified, result.warnings) == (Status.LEAST_SQUARES, True, ())
    assert error(result.x, answer) < 1e-13
    assert result.residual_norm == pytest.approx(np.linalg.norm(B - A @ answer))
    assert result.relative_residual == pytest.approx(result.residual_norm / np.linalg.norm(B))
    assert result.io.bytes_read < 3 * B.nbytes


def test_a_start_a_complex_b_and_columns_of_any_scale():
    A = normal(60, 2) @ normal(2, 3)
    scales = np.where(np.arange(3000) % 700 == 699, 1e200, 1.0)
    b, x0 = normal(60, 3000, is_complex=True), normal(3, 3000, seed=1)
    result = in_batches(A, b * scales, x0=x0 * scales, memory=MEMORY)
    assert error(result.x / scales, dense_answer(A, b, x0=x0)) < 1e-12
    assert len(result.warnings) == 1


def test_a_nan_is_named_by_its_column_in_b():
    b = B.copy()
    b[7, 4321] = np.nan
    with pytest.raises(InputError, match="row 7, column 4321"):
        in_batches(A, b, memory=MEMORY)


def test_a_refusal_names_the_columns_of_b():
    with pytest.raises(BudgetError, match="5,000 columns of b") as refusal:
        plan(A, B, memory=100_000)
    assert refusal.value.needed < 4 * 3 * 5000 * 8


def test_the_worst_batch_decides_the_status():
    b = A @ normal(3, 5000)
    assert in_batches(A, b, memory=MEMORY).status is Status.SOLVED
    b[0, 2500] += 1
    assert in_batches(A, b, memory=MEMORY).status is Status.LEAST_SQUARES


def test_a_stopped_run_is_not_verified():
    result = in_batches(A, B, memory=MEMORY, callback=lambda progress: True, check=False)
    assert (result.status, result.verified, result.error_estimate) == (Status.INTERRUPTED, False, None)
    assert result.x.shape == (3, 5000)


def test_a_limit_on_passes_applies_to_each_batch_and_can_be_raised(tmp_path):
    A, b = normal(100, 30), normal(100, 400)
    options = {"method": "lsqr", "memory": 400_000, "checkpoint": tmp_path, "check": False}
    stopped = in_batches(A, b, max_passes=6, **options)
    assert stopped.status is Status.MAX_PASSES
    assert (np.linalg.norm(b - A @ stopped.x, axis=0) < np.linalg.norm(b, axis=0)).all()
    assert error(solve(A, b, **options).x, dense_answer(A, b)) < 1e-6


@pytest.mark.parametrize("kind", ["lu", "symmetric", "gram", "wide"])
def test_a_factor_in_scratch_serves_every_batch(tmp_path, kind):
    A = {"gram": normal(150, 70), "wide": normal(70, 150)}.get(kind, easy_square(70)[0])
    A = A @ A.T if kind == "symmetric" else A
    b = normal(len(A), 40)
    options = {"method": "lu", "memory": 125_000} if kind == "lu" else {"method": "cholesky", "memory": 270_000}
    result = in_batches(A, b, **options)
    assert error(result.x, dense_answer(A, b)) < 1e-10
    assert result.io.scratch_bytes < 1.2 * solve(A, b[:, 0], **options).io.scratch_bytes
    resumed_at_every_pause(tmp_path, A, b, **options)


@pytest.mark.parametrize("chunks", [None, (60, 10)])
def test_the_command_writes_the_residuals_in_few_reads(tmp_path, chunks):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["A"] = A
        file.create_dataset("b", data=B, chunks=chunks)
    flags = "--memory", "1MB", "--residuals", tmp_path / "r.npy", "--json"
    report = strict_json(run("solve", f"{tmp_path}/s.h5::A", f"{tmp_path}/s.h5::b", *flags).stdout)
    assert error(np.load(tmp_path / "r.npy"), B - A @ dense_answer(A, B)) < 1e-13
    assert report["io"]["bytes_read"] < 5 * B.nbytes


def test_a_copy_of_b_is_in_the_plan_and_is_avoided_without_room(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("b", data=B, chunks=(1, 5000))
    address = f"{tmp_path}/b.h5::b"
    assert plan(A, address, memory="1MB").scratch_bytes == B.nbytes
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    result = solve(A, address, memory="6MB")
    assert result.io.scratch_bytes == 0
    assert error(result.x, dense_answer(A, B)) < 1e-6


@pytest.mark.parametrize("worst", [0, -1])
def test_the_warning_counts_the_digits_of_the_worst_batch(worst):
    """A residual magnifies the error by the square of the condition, so the column that has one is the worst."""
    A = with_singular_values(60, 3, [1, 1, 1e-11])
    b = A @ normal(3, 5000)
    b[:, worst] += 1e-8 * (normal(60) - A @ dense_answer(A, normal(60)))
    result = in_batches(A, b, memory=MEMORY)
    digits = max(0, int(-np.log10(result.error_estimate)))
    assert [f"only about {digits} correct digits" in warning for warning in result.warnings] == [True]
