"""Long arithmetic is cut into steps, and a run may be stopped after any of them."""

import numpy as np
import pytest
from designs import beside, one_hot
from systems import consistent, dense_answer, error, normal, resumed_at_every_pause
from tiers import slow_except

from oocsolve import QR, solve
from oocsolve.driver.reporter import Reporter
from oocsolve.linalg import pacing, strips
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
    "long groups": (DESIGN, {"method": QR(stable=True), "group_rows": 150}),
    "two lanes": (normal(1000, 80), {"method": QR(stable=True), "workers": 2, "group_rows": 500}),
}


@pytest.fixture
def short_steps(monkeypatch):
    monkeypatch.setattr(pacing, "STEP_FLOPS", 1e5)
    monkeypatch.setattr(method, "_SMALL_FLOPS", 0)


@pytest.mark.usefixtures("short_steps")
@pytest.mark.parametrize("case", slow_except(CASES, "pivoted cholesky", "pivoted qr"))
def test_stopping_at_every_step_changes_nothing(tmp_path, case):
    A, options = CASES[case]
    b = A @ normal(A.shape[1])
    result = resumed_at_every_pause(tmp_path, A, b, pauses=30, **options)
    assert error(result.x, dense_answer(A, b, options.get("ridge", 0))) < (1e-5 if case == "failed check" else 1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("short_steps")
def test_the_factor_of_the_first_rows_pauses_too(tmp_path):
    A, b = consistent(6000, 40)
    result = resumed_at_every_pause(tmp_path, A, b, pauses=30, memory=400_000)
    assert result.method == "kaczmarz"
    assert error(result.x, dense_answer(A, b)) < 1e-12


def test_a_small_problem_pauses_only_between_passes(monkeypatch):
    events, paused = [], Reporter.paused
    monkeypatch.setattr(Reporter, "paused", lambda self, event: events.append(event) or paused(self, event))
    solve(normal(300, 100) @ normal(100, 200), normal(300), method="qr", group_rows=300)
    assert events
    assert None not in events


@pytest.mark.usefixtures("short_steps")
@pytest.mark.parametrize("kind", slow_except(["lu", "symmetric", "gram"], "lu"))
def test_a_strip_is_applied_to_a_large_panel_in_steps(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(strips, "_THICKEST_STRIP", 16)
    monkeypatch.setattr(pacing, "STEP_FLOPS", 1e3)
    A, b = normal(120, 120, is_complex=True) + 30 * np.eye(120), normal(120)
    A = A @ A.conj().T if kind == "symmetric" else A
    method = "lu" if kind == "lu" else "cholesky"
    result = resumed_at_every_pause(tmp_path, A, b, pauses=45, method=method, memory=330_000, group_rows=20)
    assert error(result.x, np.linalg.solve(A, b)) < 1e-11
