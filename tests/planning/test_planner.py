"""auto picks a method that suits, changes it when it must, and says so."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from systems import Watched, consistent, dense_answer, error, normal, store
from tiers import slow_except

from oocsolve import BudgetError, Status, gallery, plan, solve


def changes(result):
    return [entry.note for entry in result.history if entry.note]


@pytest.mark.parametrize(
    ("shape", "memory", "options", "method"),
    [
        ((300, 20), None, {}, "qr"),
        ((1_000_000, 500), "512MB", {}, "kaczmarz"),
        ((1_000_000, 500), "512MB", {"ridge": 1.0}, "qr"),
        ((500, 1_000_000), "512MB", {}, "qr"),
        ((32_000, 16_000), "512MB", {}, "kaczmarz"),
        ((18_000, 16_000), "512MB", {"ridge": 1.0}, "cholesky"),
        ((320_000, 160_000), "512MB", {"ridge": 1.0}, "lsqr"),
        ((4000, 4000), "32MB", {}, "lu"),
    ],
)
def test_the_choice_comes_from_metadata_alone(shape, memory, options, method):
    A = Watched(np.broadcast_to(1.0, shape))
    chosen = plan(A, np.broadcast_to(1.0, shape[0]), memory=memory, **options)
    assert not A.reads
    assert chosen.method == method
    assert chosen.reason.endswith(".")
    assert chosen.peak_memory <= chosen.memory
    assert (chosen.groups - 1) * chosen.group_rows < max(shape) * 1.1
    assert (chosen.scratch_bytes >= 8 * shape[0] ** 2) == (method == "lu")


def test_a_large_sparse_matrix_goes_to_lsqr():
    A = scipy.sparse.random_array((200_000, 20_000), density=2e-4, format="csr", rng=0)
    assert plan(A, np.ones(200_000), memory="32MB").method == "lsqr"


@pytest.mark.parametrize(
    ("shape", "method", "memory"),
    [((4000, 200), "qr", 2e6), ((1600, 800), "kaczmarz", 2.5e6), ((1600, 800), "lsqr", 7e5), ((1200, 1200), "lu", 2e6)],
)
def test_expected_passes_are_near_the_real_ones(shape, method, memory):
    A, b = consistent(*shape)
    expected = plan(A, b, method=method, memory=memory).expected_passes
    assert solve(A, b, method=method, memory=memory).io.passes == pytest.approx(expected, rel=0.3)


def test_a_very_tall_noisy_system_takes_two_passes(tmp_path):
    A, b = gallery.problem("conditioned", 100_000, 50, noise=0.01, condition=1e3).arrays()
    result = solve(*store(tmp_path / "s.h5", A, b), memory="4MB")
    assert (result.status, result.method, result.rank) == (Status.LEAST_SQUARES, "qr", 50)
    assert result.io.passes <= 2.2
    assert error(result.x, dense_answer(A, b)) < 1e-11
    assert changes(result)[0].startswith("Changed from kaczmarz to qr")


@pytest.fixture
def no_scratch_space(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 0}))


def test_a_noisy_system_whose_factor_does_not_fit_takes_far_fewer_passes_than_lsqr():
    A, b = normal(1600, 800), normal(1600)
    result = solve(A, b, memory=A.nbytes // 4)
    assert result.method == "cholesky"
    assert error(result.x, dense_answer(A, b)) < 1e-9
    assert result.io.passes < solve(A, b, method="lsqr", memory=A.nbytes // 4).io.passes / 2


@pytest.mark.slow
def test_without_scratch_space_noise_that_row_action_meets_is_handed_to_lsqr(no_scratch_space):
    A, b = normal(1600, 800), normal(1600)
    result = solve(A, b, memory=A.nbytes // 4)
    assert [entry.method for entry in (result.history[0], result.history[-1])] == ["kaczmarz", "lsqr"]
    assert result.to_dict()["method_changes"] == changes(result) != []
    assert error(result.x, dense_answer(A, b)) < 1e-6
    assert result.io.passes < solve(A, b, method="lsqr", memory=A.nbytes // 4).io.passes + 8


def test_a_change_of_method_keeps_x(no_scratch_space):
    A, b = consistent(1600, 800)
    result = solve(A, b + 1e-4 * normal(1600), memory=A.nbytes // 4)
    after = [entry.relative_residual for entry in result.history if entry.method == "lsqr"]
    assert max(after) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [("rbf", 2000, 2000), ("ct", None, None), ("gaussian", 1600, 1600), ("uniform", 3200, 1600)],
)
def test_what_row_action_finds_hard_in_a_quarter_of_the_matrix(name, rows, columns):
    system = gallery.problem(name, rows, columns)
    A, b = system.arrays()
    assert error(solve(A, b, memory=A.nbytes // 4).x, system.x) < 1e-5


@pytest.mark.parametrize("form", slow_except(["dense", "sparse"], "dense"))
def test_a_refusal_names_large_chunks_and_the_least_budget(tmp_path, form):
    A = normal(20_000, 50)
    stored = (A, A.shape) if form == "dense" else (scipy.sparse.csr_array(A), True)
    addresses = store(tmp_path / "s.h5", stored[0], A[:, 0], chunks=stored[1], compression="lzf")
    if form == "sparse":
        with h5py.File(tmp_path / "s.h5", "r+") as file:
            file["A"].create_dataset("whole", data=file["A"].pop("data"), chunks=(A.size,), compression="lzf")
            file["A"].move("whole", "data")
    with pytest.raises(BudgetError, match=r"chunks.* unpacked whole") as refusal:
        plan(*addresses, memory="4MB")
    assert error(solve(*addresses, memory=refusal.value.needed).x, np.eye(50)[0]) < 1e-7
    with pytest.raises(BudgetError):
        plan(*addresses, memory=0.97 * refusal.value.needed)
