"""lsqr keeps its column scaling on a rank-deficient design, and still gives the solution of smallest norm."""

import itertools
import tracemalloc

import numpy as np
import pytest
from designs import beside, one_hot
from servers import local_cluster
from systems import dense_answer, error, normal
from tiers import slow_except

from oocsolve import LSQR, Status, solve
from oocsolve.methods.lsqr.null_search import NullSearcher

ROWS = 3000
SKEWED = one_hot(ROWS, 250, 150, skew=1.3)
B = normal(ROWS, 2)
CASES = {
    "two factors": lambda: SKEWED,
    "four factors": lambda: beside(np.ones(ROWS), one_hot(ROWS, 200, 100, 50, 9, skew=1.5), np.zeros(ROWS)),
    "long and short columns": lambda: beside(SKEWED, normal(ROWS, 6) * np.geomspace(1e-4, 1e4, 6)),
    "complex": lambda: (SKEWED * np.exp(1j * normal(400))).tocsr(),
    "dense": lambda: beside(normal(ROWS, 60) * np.geomspace(1, 1e3, 60), one_hot(ROWS, 9, 9)).toarray(),
}


@pytest.fixture
def searched(monkeypatch):
    """A list that gains an entry for each pass of the search for the null space."""
    passes, advance = [], NullSearcher.advance
    monkeypatch.setattr(NullSearcher, "advance", lambda self: passes.append(1) or advance(self))
    return passes


def check_answer(result, A, answer):
    """x is right in the user's units and on unit columns, and its estimated error covers both."""
    lengths = np.sqrt((abs(A) ** 2).sum(axis=0)).reshape(-1, *[1] * (answer.ndim - 1))
    worst = max(error(result.x, answer), error(lengths * result.x, lengths * answer))
    assert result.converged
    assert worst < min(1e-5, max(10 * result.error_estimate, 1e-10))
    assert any("rank-deficient" in warning for warning in result.warnings)


@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_nearest_solution_in_few_iterations(case, consistent):
    A = CASES[case]()
    b, x0 = A @ normal(A.shape[1], 2) if consistent else B, normal(A.shape[1], 2, seed=1)
    result = solve(A, b, method="lsqr", x0=x0)
    check_answer(result, A, dense_answer(A, b, x0=x0))
    assert len(result.history) < 100


def test_noise_on_short_columns_does_not_leak_into_a_dependence_of_long_ones():
    """The answer for a repeated column follows from that for a single one, which is √2 times as long."""
    long, short = 1e8 * normal(ROWS), 1e-6 * normal(ROWS, 2)
    merged = beside(np.sqrt(2) * long, one_hot(ROWS, 250, skew=1.3), short).toarray()
    lengths = np.linalg.norm(merged, axis=0)
    x = dense_answer(merged / lengths, B[:, 0]) / lengths
    A = beside(long, long, merged[:, 1:])
    check_answer(solve(A, B[:, 0], method="lsqr"), A, np.r_[x[0] / np.sqrt(2), x[0] / np.sqrt(2), x[1:]])


def test_a_restart_that_may_have_drifted_is_not_vouched_for(monkeypatch):
    monkeypatch.setattr(NullSearcher, "is_worth_it", lambda _: False)
    long = 1e6 * normal(ROWS, 2)
    A = beside(long, long @ [1.0, 3.0], 1e-6 * normal(ROWS, 20))
    result = solve(A, B, method="lsqr", check=False)
    assert result.error_estimate is None
    assert not result.converged or any("not assessed" in warning for warning in result.warnings)


def test_a_dependence_between_a_long_and_a_short_column():
    long = np.round(1e5 * normal(ROWS))
    A = beside(SKEWED, long, long + SKEWED[:, [200]].toarray()[:, 0])
    check_answer(solve(A, B, method="lsqr"), A, dense_answer(A, B))


def test_a_large_null_space_is_not_searched_and_long_columns_stay_scaled(searched):
    even = one_hot(ROWS, 100, 100)
    A = beside(even, even, normal(ROWS, 80) * np.geomspace(10, 1e4, 80))
    result = solve(A, B, method=LSQR(reorthogonalize=0))
    check_answer(result, A, dense_answer(A, B))
    assert (searched, len(result.history) < 80) == ([], True)


def test_a_run_that_ends_during_the_search_does_not_claim_an_answer(searched):
    result = solve(SKEWED, B, method="lsqr", callback=lambda _: len(searched) > 2, check=False)
    assert result.status is Status.INTERRUPTED
    assert any("need not be the solution of smallest norm" in warning for warning in result.warnings)


@pytest.mark.parametrize("case", slow_except(["two factors", "long and short columns"], "two factors"))
def test_stopping_at_every_pause_changes_nothing(tmp_path, searched, case):
    A, options = CASES[case](), {"method": LSQR(reorthogonalize=4), "group_rows": 1500, "check": False}
    unbroken = solve(A, B, **options)
    assert searched
    for attempts in itertools.count(1):
        result = solve(A, B, **options, checkpoint=tmp_path, checkpoint_every=0, time_limit=1e-9)
        if result.status is not Status.INTERRUPTED or attempts > 1000:
            break
    assert np.array_equal(result.x, unbroken.x)
    assert len(result.history) == len(unbroken.history)


@pytest.mark.parametrize("memory", slow_except([7.5e6, 20e6], 7.5e6))
def test_the_search_keeps_to_the_budget(searched, memory):
    A = beside(one_hot(120_000, 30_000, 20, 20, skew=0.7), normal(120_000, 3) * [1e-5, 1e-3, 1e-2])
    b = normal(120_000)
    solve(SKEWED, B, method="lsqr")  # Imports and compilation are not the budget's.
    searched.clear()
    tracemalloc.start()
    try:
        result, peak = solve(A, b, method="lsqr", memory=memory, max_passes=500), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert searched
    assert peak <= memory + 400_000
    # The null vectors are the differences of the factors, so the minimum norm gives each factor the same sum.
    sums = [part.sum() for part in np.split(result.x[:-3], [30_000, 30_020])]
    assert np.ptp(sums) < 1e-6


@pytest.mark.slow
@pytest.mark.xdist_group("cluster")
def test_on_a_cluster(searched):
    with local_cluster(2) as client:
        result = solve(SKEWED, B, method="lsqr", client=client)
    assert searched
    check_answer(result, SKEWED, dense_answer(SKEWED, B))
