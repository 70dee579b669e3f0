"""The arithmetic that follows a pass of qr is cut into steps, and a run may be stopped after any of them."""

import itertools

import numpy as np
import pytest
from designs import beside, one_hot
from systems import consistent, dense_answer, error, normal
from tiers import slow_except

from oocsolve import QR, Status, solve
from oocsolve.driver.reporter import Reporter
from oocsolve.linalg import pacing
from oocsolve.methods.qr import method

DESIGN = beside(one_hot(400, 40, 30, 10), np.zeros(400))
DEFICIENT = normal(150, 50, is_complex=True) @ normal(50, 80)
PAIR = normal(400), normal(400) + 1e-9 * normal(400, seed=1)
CASES = {
    "cholesky": (normal(200, 80, is_complex=True), {"method": "qr"}),
    "pivoted cholesky": (DESIGN, {"method": "qr"}),
    "wide pivoted cholesky": ((DESIGN * normal(81, is_complex=True)).T.tocsr(), {"method": "qr"}),
    "failed check": (beside(DESIGN, *PAIR), {"method": "qr"}),
    "pivoted qr": (DEFICIENT, {"method": QR(stable=True)}),
    "ridge": (DEFICIENT.real, {"method": QR(stable=True), "ridge": 0.5}),
    "two lanes": (normal(1000, 80), {"method": QR(stable=True), "workers": 2, "group_rows": 500}),
}


@pytest.fixture
def short_steps(monkeypatch):
    monkeypatch.setattr(pacing, "STEP_FLOPS", 1e5)
    monkeypatch.setattr(method, "_SMALL_FLOPS", 0)


def stopped_at_every_pause(folder, A, b, **options):
    """The result, which must be that of an unbroken run, and the number of runs that it took."""
    unbroken = solve(A, b, **options)
    for attempts in itertools.count(1):
        result = solve(A, b, **options, checkpoint=folder, checkpoint_every=0, time_limit=1e-9, check=False)
        assert attempts < 500
        if result.status is not Status.INTERRUPTED:
            break
    assert np.array_equal(result.x, unbroken.x)
    assert (result.rank, result.condition) == (unbroken.rank, unbroken.condition)
    assert len(result.history) == len(unbroken.history)
    return result, attempts


@pytest.mark.usefixtures("short_steps")
@pytest.mark.parametrize("case", slow_except(CASES, "pivoted cholesky", "pivoted qr"))
def test_stopping_at_every_step_changes_nothing(tmp_path, case):
    A, options = CASES[case]
    b = A @ normal(A.shape[1])
    result, attempts = stopped_at_every_pause(tmp_path, A, b, **options)
    assert attempts > 30
    assert error(result.x, dense_answer(A, b, options.get("ridge", 0))) < (1e-5 if case == "failed check" else 1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("short_steps")
def test_the_factor_of_the_first_rows_pauses_too(tmp_path):
    A, b = consistent(6000, 40)
    result, attempts = stopped_at_every_pause(tmp_path, A, b, memory=400_000)
    assert (result.method, attempts > 30) == ("kaczmarz", True)
    assert error(result.x, dense_answer(A, b)) < 1e-12


def test_a_small_problem_pauses_only_between_passes(monkeypatch):
    events, paused = [], Reporter.paused
    monkeypatch.setattr(Reporter, "paused", lambda self, event: events.append(event) or paused(self, event))
    solve(normal(300, 100) @ normal(100, 200), normal(300), method="qr", group_rows=300)
    assert events
    assert None not in events
