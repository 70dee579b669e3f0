"""Row action by groups: its stays, its guard, and the passes that it takes."""

import numpy as np
import pytest
from systems import consistent, dense_answer, error, normal

from oocsolve import Kaczmarz, Status, gallery, solve
from oocsolve.methods.actions.stay import MOST_SWEEPS


def stays(result):
    return [entry.state for entry in result.history if entry.state]


@pytest.mark.parametrize("fraction", [0.9, 0.5, 0.01])
def test_a_stay_ends_at_the_fraction(fraction):
    A, b = consistent(200, 400)
    seen = []
    result = solve(A, b, method=Kaczmarz(fraction), group_rows=50, callback=seen.append)
    assert seen == list(result.history)
    assert stays(result)[0].initial_residual == pytest.approx(np.linalg.norm(b[:50]))
    assert all(stay.residual <= fraction * stay.initial_residual and stay.position == 50 for stay in stays(result))
    assert (max(stay.sweeps for stay in stays(result)) > 1) == (fraction == 0.01)
    assert [stay.group for stay in stays(result)[:6]] == [0, 1, 2, 3, 0, 1]


@pytest.mark.parametrize("schedule", ["cyclic", "shuffled", "greedy"])
@pytest.mark.parametrize("directions", [0, 5, None])
def test_every_order_converges(schedule, directions):
    A, b = consistent(300, 100)
    result = solve(A, b, method=Kaczmarz(schedule=schedule, directions=directions), memory=120_000)
    assert error(result.x, dense_answer(A, b)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "columns", "prototype"),
    [
        ("gaussian", 12800, 800, 3),
        ("gaussian", 3200, 1600, 21),
        ("gaussian", 2400, 2000, 82),
        ("gaussian", 1200, 3600, 19),
        ("row_scaled", 3200, 1600, 22),
        ("uniform", 3200, 1600, 22),
        ("boundary_integral", 2000, 2000, 8),
    ],
)
def test_passes_in_a_quarter_of_the_matrix(name, rows, columns, prototype):
    system = gallery.problem(name, rows, columns)
    A, b = system.arrays()
    result = solve(A, b, method="kaczmarz", memory=A.nbytes // 4)
    assert error(result.x, system.x) < 1e-6
    assert result.io.passes <= 1.15 * prototype + 2


@pytest.mark.slow
def test_directions_save_passes():
    A, b = consistent(1600, 800)
    plain, remembering = (solve(A, b, method=Kaczmarz(directions=d), memory=A.nbytes // 4) for d in (0, None))
    assert remembering.io.passes < 0.6 * plain.io.passes


@pytest.mark.parametrize("method", ["kaczmarz", "auto"])
def test_a_very_tall_system_takes_little_more_than_its_verification(method):
    A, b = consistent(100_000, 50)
    result = solve(A, b, method=method, memory="4MB")
    assert result.method == "kaczmarz"
    assert 1 <= result.io.passes <= 1.1
    assert error(result.x, normal(50, seed=1)) < 1e-8


@pytest.mark.parametrize("method", ["kaczmarz", "auto"])
def test_satisfied_groups_do_not_vouch_for_the_rest(method):
    A, b = consistent(40_000, 10)
    b[-3] += 1
    result = solve(A, b, method=method, memory=400_000, check=False)
    assert result.status is (Status.STALLED if method == "kaczmarz" else Status.LEAST_SQUARES)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


def test_a_column_that_appears_only_in_the_last_rows():
    A = normal(20_000, 10)
    A[:-50, 9] = 0
    assert error(solve(A, A @ np.ones(10), method="kaczmarz", memory=300_000).x, np.ones(10)) < 1e-6


@pytest.mark.parametrize("directions", [0, None])
@pytest.mark.parametrize("noise", [0.1, 1e-6, "float32"])
def test_an_inconsistent_system_stalls_soon(noise, directions):
    A, b = consistent(8000, 100)
    b = b.astype("f4").astype(float) if noise == "float32" else b + noise * 10 * normal(8000)
    result = solve(A, b, method=Kaczmarz(directions=directions), memory=A.nbytes // 4, check=False)
    assert result.status is Status.STALLED
    assert "inconsistent" in result.message
    assert result.io.passes < 14
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert result.residual_norm < 2 * np.linalg.norm(b - A @ dense_answer(A, b))
    assert max(stay.sweeps for stay in stays(result)) <= MOST_SWEEPS


def test_directions_do_not_leak_into_the_null_space():
    A = normal(60, 20) @ normal(20, 300)
    b = A @ normal(300)
    x = solve(A, b, method="kaczmarz", ridge=3.0, group_rows=23).x
    assert error(np.linalg.pinv(A, 1e-10) @ A @ x, x) < 1e-9


@pytest.mark.parametrize("limit", [2, 3.5, 6])
@pytest.mark.parametrize("method", ["kaczmarz", "lsqr", "coordinate"])
def test_max_passes_includes_verification(method, limit):
    A, b = consistent(400, 400)
    result = solve(A, b, method=method, memory=A.nbytes // 4, max_passes=limit, check=False)
    assert result.status is Status.MAX_PASSES
    assert result.io.passes <= limit + 0.1
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


def test_the_callback_can_end_the_run():
    A, b = consistent(400, 300)
    result = solve(A, b, method="kaczmarz", group_rows=50, callback=lambda p: p.relative_residual < 0.1, check=False)
    assert result.status is Status.INTERRUPTED
    assert 1e-3 < result.relative_residual == pytest.approx(np.linalg.norm(b - A @ result.x) / np.linalg.norm(b))


@pytest.mark.slow
def test_the_history_is_bounded():
    A, b = consistent(200, 200)
    result = solve(A, b, method=Kaczmarz(directions=0), group_rows=2, max_passes=100, check=False)
    assert 2000 < len(result.history) <= 4096
    assert result.history[-1].verified
