"""Whole studies. Each run starts a process, so there are few, and each is asked several things."""

import csv
import io
import json
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import typer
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
    found = study(*system, methods=["kaczmarz", "qr", "lu"], budgets=["8MB", 100], time_limit=200)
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
    assert varied == {"rule", "schedule", "fraction", "directions"}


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
    own = "--storage hdd --latency 0.5 --bandwidth 1MB/s --price 2"
    ran = command(*sweep.split(), *own.split(), "--scratch", tmp_path, "--csv", tmp_path / "s.csv", "--json")
    report = json.loads(ran.stdout)
    assert [run["directions"] for run in report["runs"]] == [None, 0, None]
    assert report["recommended"] in ran.stderr
    run = report["runs"][0]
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
    ]:
        with pytest.raises(InputError, match=words):
            command(*system, *flags)
