"""The demo, and the words for the block step."""

import os

import pytest
from in_process import call
from systems import consistent, normal, store, strict_json

from oocsolve.cli import gallery


def test_the_demo_pages_through_several_passes_beside_the_baseline(tmp_path, monkeypatch):
    monkeypatch.setattr(gallery, "_BASELINE_SECONDS", 600)
    done = call("demo", "--size", "10MB", "--scratch", tmp_path, "--json")
    report = strict_json(done.stdout)
    io, baseline, residuals = report["io"], report["baseline"], report["residual_by_pass"]
    assert report["relative_error"] < 1e-7
    assert not os.listdir(tmp_path)
    assert (report["method"], report["method_changes"]) == ("kaczmarz", [])
    assert "block step" not in done.stderr
    assert io["bytes_read"] == pytest.approx(io["passes"] * 1e7, rel=0.02)
    assert 5 < len(residuals) < io["passes"] < 0.75 * baseline["io"]["passes"]
    assert residuals == sorted(residuals, reverse=True)
    assert residuals[-1] < 1e-7 < 1e-2 < residuals[0]
    assert baseline["converged"]
    assert baseline["io"]["requests"] > 20 * io["requests"]
    lines = [line.split() for line in done.stderr.replace("#", "").splitlines()]
    assert ["3", f"{residuals[2]:.1e}", f"{baseline['residual_by_pass'][2]:.1e}"] in lines
    assert lines[-2] == ["read", "requests", f"{io['requests']:,}", f"{baseline['io']['requests']:,}"]


def test_a_baseline_that_is_stopped_is_marked_and_fails_nothing(tmp_path, monkeypatch):
    run = gallery._baseline
    monkeypatch.setattr(gallery, "_baseline", lambda A, b, memory, seconds: run(A, b, memory, 0))
    assert call("demo", "--size", "10MB", "--scratch", tmp_path).stderr.endswith("1.0e+00 (unfinished)\n")


@pytest.mark.parametrize(
    ("noise", "method", "is_used"), [(0, "auto", True), (1, "auto", False), (0, "kaczmarz", False)]
)
def test_the_summary_says_when_the_block_step_found_x(tmp_path, noise, method, is_used):
    A, b = consistent(8000, 20)
    system = store(tmp_path / "s.h5", A, b + noise * normal(8000))
    done = call("solve", *system, "--memory", "300kB", "--method", method, "--json")
    for text in (done.stderr, strict_json(done.stdout)["message"]):
        assert ("One block step on the first rows found x" in text) == is_used
