"""Row and column action with several workers, each of which stays on a group of its own."""

import numpy as np
import pytest
import scipy.sparse
from systems import consistent, dense_answer, error, normal, resumed_at_every_pause, store, traced
from tiers import slow_except

from oocsolve import Kaczmarz, Status, plan, solve
from oocsolve.methods.actions import action
from oocsolve.methods.actions.visit import Visitor
from oocsolve.paging import budget

TALL = consistent(400, 200)
CASES = {
    "tall": (*TALL, {}),
    "wide": (*consistent(200, 500), {}),
    "from x0": (*consistent(200, 500), {"x0": normal(500)}),
    "complex": (normal(200, 400, is_complex=True), normal(200, 2, is_complex=True), {}),
    "sparse": (scipy.sparse.random_array((200, 600), density=0.1, format="csr", rng=0), normal(200), {}),
    "ridge": (TALL[0], normal(400), {"ridge": 100.0}),
    "deficient": (TALL[0][:, :120] @ TALL[0][:120], TALL[0][:, :120] @ normal(120), {}),
    "repeated rows": (np.tile(normal(10, 200), (30, 1)), np.tile(normal(10), 30), {}),
    "plain": (*consistent(800, 200), {"method": Kaczmarz(directions=0)}),
    "greedy": (*consistent(600, 100), {"method": Kaczmarz(rule="top_k", schedule="greedy")}),
    "coordinate": (TALL[0], normal(400), {"method": "coordinate"}),
}


@pytest.fixture(autouse=True)
def places(monkeypatch):
    """Lets small groups form waves. Holds the places in a wave that have been visited."""
    monkeypatch.setattr(action, "_WAVE_GROUP_BYTES", (1, 64_000_000))
    monkeypatch.setattr(budget, "_SMALLEST_PARALLEL_GROUP", 1)
    seen, visit = set(), Visitor.__call__
    monkeypatch.setattr(Visitor, "__call__", lambda self, group, place: seen.add(place) or visit(self, group, place))
    return seen


@pytest.mark.parametrize("case", slow_except(CASES, "tall", "ridge", "repeated rows"))
def test_four_workers_find_the_dense_answer_and_always_the_same(places, case):
    A, b, options = CASES[case]
    options = {"method": "kaczmarz", "group_rows": 10, "workers": 4} | options
    first, second = (solve(A, b, **options) for _ in range(2))
    assert places == {0, 1, 2, 3}
    assert error(first.x, dense_answer(A, b, options.get("ridge", 0.0), options.get("x0"))) < 1e-6
    assert np.array_equal(first.x, second.x)


def test_the_error_never_grows_from_one_wave_to_the_next(places):
    A, b, errors = *TALL, []
    answer = dense_answer(A, b)
    for waves in range(1, 13):
        result = solve(A, b, method="kaczmarz", group_rows=10, workers=4, max_passes=waves / 10, check=False)
        errors.append(error(result.x, answer))
    assert len(places) == 4
    assert (np.diff(errors) <= 1e-12).all()
    assert errors[-1] < errors[0] / 2


def test_noise_is_not_mistaken_for_convergence():
    result = solve(TALL[0], normal(400), method="kaczmarz", group_rows=10, workers=4, check=False)
    assert result.status is Status.STALLED


def test_a_users_rule_is_called_from_one_worker(places):
    class Uniform:
        def select(self, group, x, state, rng):
            return int(rng.integers(group.size)), state

    A, b = consistent(400, 40)
    assert error(solve(A, b, method=Kaczmarz(rule=Uniform()), group_rows=5, workers=4).x, dense_answer(A, b)) < 1e-6
    assert places == {0}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kaczmarz", Kaczmarz(schedule="greedy"), "coordinate"])
def test_stopping_after_every_wave_changes_nothing(tmp_path, places, method):
    resumed_at_every_pause(tmp_path, *consistent(300, 60), method=method, group_rows=8, workers=3, tol=1e-3)
    assert len(places) == 3


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 4])
def test_passes_and_memory_beside_one_worker(tmp_path, places, workers):
    addresses = store(tmp_path / "s.h5", *consistent(1600, 800))
    options = {"method": "kaczmarz", "memory": 3e6}
    alone = solve(*addresses, **options, workers=1)
    result, peak = traced(lambda: solve(*addresses, **options, workers=workers))
    assert len(places) == workers
    assert result.io.passes <= 1.3 * alone.io.passes
    assert peak <= plan(*addresses, **options, workers=workers).peak_memory + 400_000
