"""The plan allows for hard data and for the scratch space, and an iteration gives way in good time."""

import os
from pathlib import Path

import numpy as np
import pytest
from systems import dense_answer, error, normal, with_singular_values

from oocsolve import gallery, plan, solve
from oocsolve.planning import choice
from oocsolve.storage.stores import scratch

HARD = with_singular_values(2400, 500, np.geomspace(1, 1e-4, 500))
B = HARD @ normal(500) + 1e-3 * normal(2400)


def methods(result):
    return list(dict.fromkeys(entry.method for entry in result.history))


@pytest.fixture
def iteration_first(monkeypatch):
    """Plan a small problem as a large one is planned."""
    monkeypatch.setattr(choice, "QUICK_SECONDS", 0)
    monkeypatch.setattr(choice, "_SCRATCH_PREMIUM", 0.1)


@pytest.fixture
def no_scratch_space(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))


@pytest.mark.usefixtures("iteration_first")
@pytest.mark.parametrize("ridge", [0, 1e-9])
def test_a_slow_iteration_gives_way_to_a_factorisation(ridge):
    options = {"memory": 1_200_000, "ridge": ridge, "workers": 2}
    planned, result = plan(HARD, B, **options), solve(HARD, B, **options)
    assert methods(result)[0] == planned.method != "cholesky" == result.method
    assert error(result.x, dense_answer(HARD, B, ridge)) < 1e-6
    assert result.io.passes < 30
    assert max(result.io.passes, planned.expected_passes) < planned.worst_passes


@pytest.mark.slow
@pytest.mark.usefixtures("no_scratch_space")
def test_without_scratch_space_a_hard_system_goes_to_block_cg():
    A, b = gallery.problem("features", 5000, 1000, noise=0.01).arrays()
    options = {"memory": 4_000_000, "ridge": 1e-3, "workers": 2}
    planned, result = plan(A, b, **options), solve(A, b, **options)
    assert "cholesky would need" in planned.reason
    assert (planned.scratch_bytes, planned.worst_passes) == (0, None)
    assert (result.method, result.io.scratch_bytes) == ("block_cg", 0)
    assert error(result.x, dense_answer(A, b, 1e-3)) < 1e-5
    assert result.io.passes < 60


@pytest.mark.usefixtures("no_scratch_space")
def test_without_scratch_space_a_kernel_goes_to_block_cg():
    A, b = gallery.problem("kernel", 1000, noise=0.01).arrays()
    result = solve(A, b, memory=2_000_000)
    assert methods(result) == ["block_cg"]
    assert error(result.x, np.linalg.solve(A, b)) < 1e-6


def test_a_large_kernel_is_tried_with_block_cg_before_a_factorisation():
    planned = plan(np.broadcast_to(1.0, (20_000, 20_000)), np.ones(20_000), memory="512MB", workers=2)
    assert "symmetric positive definite, block_cg goes first" in planned.reason


@pytest.mark.skipif(not scratch.is_in_memory(Path("/dev/shm")), reason="There is no file system in memory.")
def test_scratch_in_memory_is_noticed():
    options = {"memory": 1_200_000, "scratch": "/dev/shm"}
    assert "take memory beyond the budget" in plan(HARD, B, **options).reason
    assert "take memory beyond the budget" in solve(HARD, B, **options).warnings[0]
    assert not solve(HARD, B, scratch="/dev/shm").warnings


@pytest.mark.skipif(not os.access("/var/tmp", os.W_OK), reason="There is no second temporary folder.")
def test_a_temporary_folder_in_memory_is_passed_over_unless_it_was_chosen(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.gettempdir", lambda: str(tmp_path))
    monkeypatch.setattr(scratch, "file_system", lambda path: "tmpfs" if path == tmp_path else "ext4")
    monkeypatch.delenv("TMPDIR", raising=False)
    assert scratch.default_folder() == Path("/var/tmp")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert scratch.default_folder() == tmp_path


def test_the_worst_case_covers_a_second_factorisation():
    A, b = normal(400, 350) @ normal(350, 400), normal(400)
    result = solve(A, b, memory=500_000)
    assert methods(result) == ["lu", "cholesky"]
    assert result.io.passes < plan(A, b, memory=500_000).worst_passes


@pytest.mark.usefixtures("no_scratch_space")
def test_the_plan_of_a_named_method_says_that_scratch_is_short():
    assert "cholesky would need" in plan(HARD, B, method="cholesky", memory="1MB").reason
