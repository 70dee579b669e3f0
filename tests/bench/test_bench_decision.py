"""The rule that picks the recommendation, on given measurements."""

from dataclasses import replace

import numpy as np
import pytest

from oocsolve.bench import Run, Storage, Study, Trial, runner, study
from oocsolve.bench.records.decision import decide, decide_on, finalists
from oocsolve.bench.records.run import median_of
from oocsolve.result import IO

AUTO, ROWS, LSQR = (Trial(method, 8_000_000) for method in ("auto", "kaczmarz", "lsqr"))
SERIAL, ROOMY = replace(ROWS, workers=1), replace(AUTO, memory=12_000_000)


def timed(trial, passes, *timings, status="solved"):
    io = IO(passes, int(passes * 1e9), 1, 1)
    return median_of([Run(trial, status, "", "qr", io, seconds, 1e-9) for seconds in timings])


def study_of(*runs, **fields):
    return Study("A.h5", (1000, 10), "HDF5", 10**9, 1e-8, 100, 5, 0, None, (), runs, **fields)


@pytest.mark.parametrize(
    ("passes", "timings", "wins"),
    [
        pytest.param(10, (9, 9, 9), False, id="a tenth faster"),
        pytest.param(10, (7, 7, 7), True, id="much faster"),
        pytest.param(10, (5, 10, 10), False, id="one lucky timing"),
        pytest.param(10, (7, 7, 30), True, id="one unlucky timing"),
        pytest.param(10, (5,), False, id="never confirmed"),
        pytest.param(12, (7, 7, 7), False, id="faster, but reads more"),
        pytest.param(12, (4, 4, 4), True, id="over twice as fast, and reads more"),
        pytest.param(9, (10, 10, 10), False, id="reads a little less"),
        pytest.param(5, (11, 11, 11), True, id="reads half"),
        pytest.param(5, (14, 14, 14), False, id="reads half, but is slower"),
    ],
)
def test_the_defaults_give_way_only_to_a_gain_beyond_the_noise(passes, timings, wins):
    decision = decide([timed(AUTO, 10, 10, 10, 10), timed(ROWS, passes, *timings)])
    assert (decision.default.trial, decision.best.trial) == (AUTO, ROWS if wins else AUTO)


def test_a_default_whose_timings_scatter_is_judged_by_its_shortest():
    assert decide([timed(AUTO, 10, 8, 14, 15), timed(ROWS, 10, 7, 7, 7)]).best.trial == AUTO


def test_hundredths_of_a_second_decide_nothing():
    assert decide([timed(AUTO, 10, 0.2), timed(ROWS, 10, 0.02)]).best.trial == AUTO


def test_of_equal_winners_the_one_nearest_the_defaults_is_chosen():
    slow, others = timed(AUTO, 10, 30), [timed(SERIAL, 9, 9.5), timed(ROWS, 10, 10)]
    assert decide([slow, *others]).best.trial == ROWS
    assert decide([slow, *others, timed(replace(LSQR, workers=1), 9, 5)]).best.trial.method == "lsqr"


def test_the_default_is_the_converged_run_with_the_fewest_departures():
    runs = [timed(AUTO, 3, 1, status="max_passes"), timed(SERIAL, 10, 10), timed(ROWS, 10, 10)]
    assert decide(runs).default.trial == ROWS
    assert decide(runs[:1]) is None


def test_only_runs_that_could_win_are_timed_again():
    default, hopeless = timed(AUTO, 10, 10), timed(LSQR, 30, 12)
    assert finalists([default, hopeless]) == []
    unlucky = timed(ROWS, 10, 13)
    assert finalists([default, unlucky, hopeless]) == [default, unlucky]
    crowd = [timed(replace(ROWS, fraction=tenths / 10), 10, 9 - tenths / 10) for tenths in (1, 2, 3, 4, 6, 7)]
    assert finalists([default, *crowd]) == [default, *crowd[:3], crowd[-1]]


def test_a_default_that_just_met_the_time_limit_is_timed_again():
    stopped = timed(AUTO, 10, 10, status="time_limit")
    assert [run.trial for run in finalists([stopped, timed(ROWS, 10, 9)])] == [AUTO, ROWS]
    assert finalists([stopped, timed(ROWS, 10, 1)]) == []


def test_a_projection_follows_the_same_rule():
    runs = [timed(AUTO, 10, 10, 10, 10), timed(ROWS, 10, 9.9), timed(LSQR, 5, 20)]
    assert decide_on(Storage("fast", 0, 1e12), runs) is runs[0]
    assert decide_on(Storage("slow", 0, 1e7), runs) is runs[2]


def test_a_budget_above_those_named_gets_a_note_but_no_recommendation():
    runs = timed(AUTO, 5, 10), timed(ROOMY, 2, 4)
    assert study_of(*runs).recommended == "--method auto --memory 12MB"
    assert "the best run is faster beyond the noise" in str(study_of(*runs)).replace("\n", " ")
    limited = study_of(*runs, most_memory=AUTO.memory, ridge=0.5)
    assert limited.recommended == "--method auto --memory 8MB --ridge 0.5"
    assert limited.notes[0].startswith("In 12MB, qr takes 2 passes")


@pytest.mark.parametrize(("rows_seconds", "expected"), [(9.5, "auto"), (4, "kaczmarz")])
def test_noisy_studies_of_one_system_agree(monkeypatch, rows_seconds, expected):
    """Each timing is up to 15% too long, and one trial in each study is once held up by 80%."""
    rng, recommended, fastest = np.random.default_rng(0), set(), set()

    def measure(task, trial, rehearsal):
        seconds = (10 if trial.method == "auto" else rows_seconds) * rng.uniform(1, 1.15)
        return timed(trial, 10, seconds * (1.8 if next(calls) == held_up else 1))

    monkeypatch.setattr(runner, "measure_apart", measure)
    for held_up in [*range(10)] * 2:  # noqa: B007
        calls = iter(range(100))
        found = study(
            np.eye(40, 4), np.ones(40), methods=["auto", "kaczmarz"], fractions=[0.1, 0.5, 0.9], budgets="8MB"
        )
        recommended.add(found.recommended)
        fastest.add(min(found.runs[:-1], key=lambda run: run.seconds).trial)
    assert recommended == {f"--method {expected} --memory 8MB"}
    assert len(fastest) > 1
