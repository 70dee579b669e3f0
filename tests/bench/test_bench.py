"""Whole studies. Each run starts a process, so there are few, and each is asked several things."""

import csv
import io
import json
import pickle
import subprocess
import sys
import threading
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import typer
from in_process import report
from systems import dense_answer, normal
from typer.testing import CliRunner

from oocsolve import InputError, Kaczmarz, StorageError, gallery, solve
from oocsolve.bench import Trial, runner, study
from oocsolve.bench.measuring import isolation
from oocsolve.bench.measuring.measure import measure
from oocsolve.bench.records.sweep import Sweep
from oocsolve.cli.bench import bench

ROWS, WIDTH = 20_000, 100


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "system.h5"
    gallery.problem("gaussian", ROWS, WIDTH).write(path)
    return f"{path}::A", f"{path}::b"


@pytest.fixture
def in_process(monkeypatch):
    """For tests that are not about memory or processes."""
    monkeypatch.setattr(runner, "measure_apart", measure)


def command(*arguments):
    app = typer.Typer()
    app.command()(bench)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_a_study_reports_what_a_solve_does(system):
    found = study(*system, methods=["kaczmarz", "qr", "lu"], budgets=["8MB", 100], time_limit=200, repeats=1)
    rows, qr, lu, baseline, *starved = found.runs

    alone = solve(*system, method=Kaczmarz(), memory="8MB")
    assert counted(rows.io) == counted(alone.io)
    assert rows.relative_residual == pytest.approx(alone.relative_residual)
    assert qr.converged
    assert ROWS * WIDTH * 8 < qr.io.bytes_read <= ROWS * (2 * WIDTH + 1) * 8
    # Importing numba takes ten times this budget, so it cannot have been counted.
    for run in (rows, qr):
        assert 2e6 < run.peak_memory < 16e6
    assert baseline.converged
    assert baseline.io.requests > 20 * rows.io.requests
    assert (lu.status, "square" in lu.message) == ("skipped", True)
    assert [run.status for run in starved] == ["skipped"] * 3
    assert "Needs a budget of" in starved[0].message
    assert found.best in (rows, qr)
    assert found.read_speed.nbytes > 0


def counted(counts):
    return counts.passes, counts.bytes_read, counts.group_loads, counts.requests


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(("cap", "status"), [({"max_passes": 3}, "max_passes"), ({"time_limit": 1e-9}, "time_limit")])
def test_capped_runs_are_verified_and_not_recommended(cap, status):
    A, b = gallery.problem("gaussian", 300, 300).arrays()
    found = study(A, b, methods="lsqr", budgets="200kB", **{"time_limit": 200} | cap)
    for run in found.runs:
        assert run.status == status
        assert run.io.passes <= 3
        assert run.history[-1].verified
        assert 1e-3 < run.relative_residual <= 1
    assert found.recommended is None
    assert found.read_speed is None
    assert "not in local files" in found.notes[0]


def test_the_default_sweep_changes_one_thing_at_a_time():
    trials = Sweep.of(None, None, None, None, None).trials([400, 100])
    assert {trial.method for trial in trials} == {
        "auto",
        "kaczmarz",
        "coordinate",
        "lsqr",
        "qr",
        "lu",
        "cholesky",
        "block_cg",
        "baseline",
    }
    assert max(len(trial.changes) + (trial.memory == 100) for trial in trials) == 1
    varied = {change.split()[0] for trial in trials for change in trial.changes}
    assert varied == {"rule", "schedule", "fraction", "directions", "workers", "no-working-copy"}


def test_a_named_sweep_tries_only_what_is_named():
    trials = Sweep.of(None, "cyclic", None, np.array([0.25, 0.5]), None).trials([400])
    assert [trial.label for trial in trials] == [
        "kaczmarz, rule cyclic",
        "kaczmarz, rule cyclic, fraction 0.25",
        "baseline",
    ]
    assert trials[1].solver == Kaczmarz(rule="cyclic", fraction=0.25)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"problem": None}, "both A and b"),
        ({"A": np.eye(2)}, "or the problem"),
        ({"methods": ["cg"]}, "not a method"),
        ({"methods": []}, "no values"),
        ({"methods": ["qr"], "fractions": [0.1]}, "kaczmarz and coordinate only"),
        ({"rules": ["best"]}, "not a rule"),
        ({"fractions": [2]}, "fraction must"),
        ({"workers": [0]}, "workers must"),
        ({"working_copies": "no"}, "True, False"),
        ({"ridge": -1}, "ridge must"),
        ({"repeats": 0}, "repeats must"),
        ({"budgets": ["lots"]}, "not a size"),
        ({"max_passes": None}, "max_passes must"),
        ({"storage": "tape"}, "kind of storage"),
        ({"storage": ["hdd", "hdd"]}, "name of its own"),
    ],
)
def test_bad_options_are_refused_before_the_work(options, words):
    steps = []
    with pytest.raises(InputError, match=words):
        study(**{"problem": "gaussian"} | options, progress=steps.append)
    assert not steps


def test_a_problem_too_large_for_the_disk_is_refused(tmp_path):
    with pytest.raises(StorageError, match="free"):
        study(problem="gaussian", rows=10**9, columns=10**6, scratch=tmp_path)


def test_bad_data_ends_the_study():
    A = np.eye(50)
    A[3, 4] = np.nan
    with pytest.raises(InputError, match="row 3, column 4"):
        study(A, np.ones(50), methods="qr", budgets="8MB")


def test_a_process_that_dies_is_a_row(monkeypatch):
    monkeypatch.setattr(isolation, "_START", "raise SystemExit('out of luck')")
    run = isolation.measure_apart(np.ones(10**6), Trial("qr", 1), ())
    assert (run.status, run.message) == ("failed", "Its process died: out of luck.")
    with pytest.raises(InputError, match="cannot be sent"):
        isolation.measure_apart(threading.Lock(), Trial("qr", 1), ())


def test_a_memory_map_is_sent_as_its_place(tmp_path):
    np.save(tmp_path / "A.npy", np.arange(60_000.0).reshape(300, 200))
    view = np.asarray(np.load(tmp_path / "A.npy", mmap_mode="r"))[250:10:-1, 3::2].T
    isolation._send(view, pipe := io.BytesIO())
    assert len(pipe.getvalue()) < 1000
    np.testing.assert_array_equal(pickle.loads(pipe.getvalue()), view)


@pytest.mark.slow
def test_a_generated_problem_goes_even_if_the_study_is_killed(tmp_path):
    script = (
        "import sys; from oocsolve.bench import study\n"
        "def wait(step):\n"
        "    if step.startswith('Measuring'): print(flush=True); input()\n"
        "study(problem='five_groups', scratch=sys.argv[1], progress=wait)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as process:
        process.stdout.readline()
        assert list(tmp_path.glob("*/five_groups.h5"))
        process.kill()
        process.stdout.read()  # It ends when every process that the study started has.
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("in_process")
def test_the_command_prints_json_and_writes_csv(tmp_path):
    sweep = "--problem gaussian --rows 2000 --columns 20 --directions auto,0 --budgets 100kB --time-limit 200"
    own = "--storage hdd --latency 0.5 --bandwidth 1MB/s --price 2 --currency EUR"
    ran = command(*sweep.split(), *own.split(), "--scratch", tmp_path, "--csv", tmp_path / "s.csv", "--json")
    found = json.loads(ran.stdout)
    assert [run["directions"] for run in found["runs"]] == [None, 0, None]
    assert found["recommended"] in ran.stderr
    assert "price (EUR)" in ran.stderr
    run = found["runs"][0]
    assert run["projected"][-1] == {
        "storage": "given",
        "seconds": pytest.approx(run["seconds_computing"] + run["requests"] / 2 + run["bytes_read"] / 1e6),
        "price": 2 * run["requests"],
    }
    assert [path.name for path in tmp_path.iterdir()] == ["s.csv"]
    first = next(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert int(first["bytes_read"]) == run["bytes_read"]


def test_the_command_checks_before_the_work(system, tmp_path, monkeypatch):
    monkeypatch.setattr("oocsolve.bench.study", lambda *_, **__: pytest.fail("the study began"))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for flags, words in [
        (["--csv", system[0].removesuffix("::A"), "--overwrite"], "never written"),
        (["--csv", tmp_path / "s", "--html", tmp_path / "s"], "same file"),
        (["--html", tmp_path / "s.html"], "matplotlib"),
        (["--fractions", "half"], "--fractions"),
        (["--latency", "1"], "--bandwidth"),
        (["--rows", "5"], "--problem"),
        (["--columns", "5"], "--problem"),
        (["--working-copies", "maybe"], "yes,no"),
        (["--target", "y"], "right-hand side once"),
    ]:
        with pytest.raises(InputError, match=words):
            command(*system, *flags)


def test_workers_and_working_copies_are_swept_on_the_methods_that_are_named():
    trials = Sweep.of(["auto", "lsqr"], None, None, None, None, np.array([3]), [True, False]).trials([400], 500)
    assert [trial.flags for trial in trials if trial.method != "baseline"] == [
        "--method auto --memory 400B --workers 3",
        "--method auto --memory 400B --workers 3 --no-working-copy",
        "--method lsqr --memory 400B --workers 3",
        "--method lsqr --memory 400B --workers 3 --no-working-copy",
        "--method auto --memory 500B --workers 3",
        "--method qr --memory 500B --workers 3",
    ]


@pytest.mark.usefixtures("in_process")
def test_the_flags_of_each_run_repeat_it_with_its_ridge_workers_and_copy(tmp_path, monkeypatch):
    monkeypatch.setattr("oocsolve.bench.measuring.measure.solve", spy := mock.Mock(wraps=solve))
    path = tmp_path / "system.h5"
    gallery.problem("gaussian", 2000, 100).write(path, compression="lzf", chunks=(50, 100))
    A, b = f"{path}::A", f"{path}::b"
    swept = {"workers": [3, 1], "working_copies": [True, False], "ridge": 50, "repeats": 1, "time_limit": 200}
    found = study(A, b, methods=["lsqr"], budgets="600kB", **swept)
    copying, serial, direct, baseline = found.runs
    assert [call.kwargs["workers"] for call in spy.call_args_list if "callback" in call.kwargs] == [3, 1, 3]
    assert copying.io.scratch_bytes >= 2000 * 100 * 8
    assert direct.io.scratch_bytes == 0
    assert (baseline.status, "ridge" in baseline.message) == ("skipped", True)
    for run in (copying, serial, direct):
        solved = report("solve", A, b, *found.flags_of(run).split())
        assert run.relative_residual == solved["relative_residual"] > 1e-3
        assert run.io.group_loads == pytest.approx(solved["io"]["group_loads"], rel=0.05)


@pytest.mark.usefixtures("in_process")
def test_a_variation_that_changes_nothing_is_not_run(system, monkeypatch):
    monkeypatch.setattr(runner, "default_workers", lambda: 5)
    found = study(*system, methods="qr", budgets="8MB", workers=[None, 5], working_copies=[True, False], max_passes=2)
    assert [run.message for run in found.runs if not run.measured] == [
        "That is the default on this machine.",
        "The plan makes no copy anyway.",
    ]


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(("budgets", "is_tried"), [(None, True), ("2MB", True), ("600kB", False), ("6MB", False)])
def test_the_budget_in_which_qr_takes_two_passes_is_tried(tmp_path, budgets, is_tried):
    problem = gallery.problem("gaussian", 2000, 500)
    found = study(
        problem=problem, methods="qr", budgets=budgets, max_passes=3, time_limit=200, repeats=1, scratch=tmp_path
    )
    added = [run for run in found.runs if run.trial.memory > found.runs[0].trial.memory]
    assert [(run.converged, run.io.passes) for run in added] == [(True, 2)] * is_tried
    assert all(run.trial.memory < 2 * 500 * 500 * 8 for run in added)
    assert (found.best in added) == (budgets is None)


@pytest.mark.slow
def test_loading_the_kernels_of_a_working_copy_is_not_measured(tmp_path):
    problem = gallery.problem("gaussian", 4000, 1000)
    limits = {"max_passes": 5, "time_limit": 200, "repeats": 1}
    run = study(problem=problem, methods="lsqr", budgets="8MB", scratch=tmp_path, **limits).runs[0]
    assert run.io.scratch_bytes > 0
    assert run.peak_memory < 30e6  # Importing numba takes 100 MB.


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_is_studied_through_a_copy(tmp_path, suffix):
    frame, path = pd.DataFrame(normal(200, 4), columns=["a", "b", "c", "y"]), tmp_path / f"t.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    chosen = "--target y --columns a,c --intercept --methods qr --budgets 1MB --ridge 1e-12"
    found = report("bench", path, *chosen.split(), "--scratch", tmp_path)
    A, b = np.c_[np.ones(200), frame[["a", "c"]]], frame["y"].to_numpy()
    misfit = np.linalg.norm(b - A @ dense_answer(A, b)) / np.linalg.norm(b)
    assert (found["name"], found["shape"]) == (str(path), [200, 3])
    assert found["runs"][0]["relative_residual"] == pytest.approx(misfit, rel=1e-9)
    assert any("HDF5 copy" in note for note in found["notes"])
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="never written"):
        command(path, "--target", "y", "--csv", path, "--overwrite")


@pytest.mark.slow
def test_a_b_in_text_is_copied_and_a_is_not(system, tmp_path):
    np.savetxt(tmp_path / "b.txt", normal(ROWS))
    found = study(system[0], tmp_path / "b.txt", methods="qr", budgets="8MB", ridge=1)
    assert (found.format, found.best.status) == ("HDF5", "least_squares")


@pytest.mark.usefixtures("in_process")
def test_auto_runs_in_the_default_budget_of_a_small_sparse_file(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", scipy.sparse.random(300, 30, 0.3, random_state=0))
    found = study(tmp_path / "A.mtx", np.ones(30), transpose=True, methods="auto", time_limit=200, repeats=1)
    assert found.shape == (30, 300)
    assert found.runs[0].converged
