"""What a release stored still opens, and its checkpoints carry on from where they were.

The files in fixtures/ were written by the release that introduced their format, and are never written again.
"""

import dataclasses
import importlib
import json
import pkgutil
import re
import shutil
import zipfile

import numpy as np
import pytest
import stopped
from released import CASES, FOLDER
from systems import Watched, dense_answer, error

import oocsolve
from oocsolve import InputError
from oocsolve.api import job
from oocsolve.core import saveable
from oocsolve.core.options import OPTIONS
from oocsolve.paging.groups import RowProfile
from oocsolve.planning import planner

FORMAT_1 = FOLDER.parent
STORED_NAMES = """
    ActionState Bidiagonal Candidate Check ColumnSums ColumnTotal Counted Cycle Directions Factor FitState Hashing
    History IO LSQRState LUState Partial Progress QRState Record RowTotal Schedule ScoutState Square Stay Track
    Triangle Watch
"""


def header(path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("header.json").decode()


def saved_history(name):
    record = json.loads(header(max((FOLDER / name).glob("*.npz"))))["state"]["fields"]
    return [entry["fields"] for entry in record["history"]["fields"]["entries"]]


def carries_on(name, folder, **options):
    """Resume a stored run. It must reach the answer, lose no ground, and read less than a run from the start."""
    case, saved = CASES[name], saved_history(name)
    resumed, fresh = Watched(case.system[0]), Watched(case.system[0])
    result = case.solve(resumed, checkpoint=shutil.copytree(FOLDER / name, folder / "saved"), **options)
    case.solve(fresh, **options)
    assert result.resumed
    assert error(result.x, dense_answer(*case.system, ridge=case.options.get("ridge", 0))) < 1e-6
    assert [entry.relative_residual for entry in result.history[: len(saved)]] == [
        entry["relative_residual"] for entry in saved
    ]
    estimates = [entry.relative_residual for entry in result.history[len(saved) :] if not entry.verified]
    if saved and estimates:
        assert estimates[0] <= 3 * saved[-1]["relative_residual"]
    # Rows that stay in memory are read once by every run, however much of the work on them is done.
    held = name in ("kaczmarz-ridge", "cycle", "hashing", "auto-first-rows")
    held |= name == "lsqr-probe-begins"  # The pass that it had begun is no longer needed.
    assert sum(resumed.reads) <= sum(fresh.reads) if held else sum(resumed.reads) < sum(fresh.reads)
    return result


def test_the_fixtures_hold_every_class_that_the_first_release_stored():
    headers = "".join(header(path) for path in FORMAT_1.rglob("*.npz") if stopped.FOLDER not in path.parents)
    assert set(re.findall(r'"class": "(\w+)"', headers)) == set(STORED_NAMES.split())


@pytest.mark.parametrize("name", CASES)
def test_a_stored_run_carries_on(tmp_path, name):
    carries_on(name, tmp_path)


@pytest.mark.parametrize("name", stopped.CASES)
def test_a_run_that_was_stored_in_a_later_state_carries_on(tmp_path, caplog, name):
    case, folder = stopped.CASES[name], shutil.copytree(stopped.FOLDER / name, tmp_path / "saved")
    assert set(case.holds.split()) <= stopped.classes_in(folder)
    result = case.solve(checkpoint=folder)
    assert result.resumed
    assert "starts again" not in caplog.text
    for x, answer in zip(getattr(result, "xs", [result.x]), case.answers(), strict=True):
        assert error(x, answer) < 1e-6
    assert len(result.history) <= len(case.solve().history) + 2  # Another machine's rounding may cost a step or two.


def test_every_class_that_a_checkpoint_can_hold_is_in_a_fixture():
    for module in pkgutil.walk_packages(oocsolve.methods.__path__, "oocsolve.methods."):
        importlib.import_module(module.name)
    needed = {name for name, kind in saveable._CLASSES.items() if not re.match(r"test|.*regression", kind.__module__)}
    later = set().union(*(stopped.classes_in(stopped.FOLDER / name) for name in stopped.CASES))
    assert needed - later - set(STORED_NAMES.split()) == set()


def test_row_action_keeps_its_x_when_the_rows_are_grouped_anew(tmp_path, monkeypatch):
    cut = RowProfile.cut
    monkeypatch.setattr(RowProfile, "cut", lambda outline, height, **options: cut(outline, height * 4 // 5, **options))
    carries_on("kaczmarz", tmp_path)


class Newcomer(oocsolve.LSQR):
    name = "newcomer"


@pytest.mark.parametrize("name", ["auto-kaczmarz", "auto-changed-to-qr", "auto-changed-to-lsqr"])
@pytest.mark.parametrize("change", ["a new first stage", "other stages"])
def test_a_run_under_auto_carries_on_when_the_planner_has_changed(tmp_path, monkeypatch, name, change):
    def replanned(*arguments):
        plan = planner.make_plan(*arguments)
        newcomer = plan.builder.stage(Newcomer())
        kept = plan.choice.stages if change == "a new first stage" else ()
        return dataclasses.replace(plan, choice=dataclasses.replace(plan.choice, stages=[newcomer, *kept]))

    expected = CASES[name].solve().method
    monkeypatch.setattr(job, "make_plan", replanned)
    folder = shutil.copytree(FOLDER / name, tmp_path / "saved")
    result = CASES[name].solve(checkpoint=folder)
    assert {entry.method for entry in result.history[len(saved_history(name)) :]} == {expected}


@dataclasses.dataclass(frozen=True)
class LaterKaczmarz(oocsolve.Kaczmarz):
    relaxation: float = 1.0


def test_a_new_option_of_a_method_matters_only_when_it_is_set(tmp_path):
    carries_on("kaczmarz", tmp_path, method=LaterKaczmarz())
    with pytest.raises(InputError, match=r"different run.*relaxation=1\.5"):
        carries_on("kaczmarz", tmp_path / "again", method=LaterKaczmarz(relaxation=1.5))


def test_a_new_option_of_solve_matters_only_when_it_is_set(tmp_path, monkeypatch):
    monkeypatch.setitem(OPTIONS, "strict", dataclasses.replace(OPTIONS["strict"], identity=bool))
    carries_on("lsqr", tmp_path)
    with pytest.raises(InputError, match="strict was False"):
        carries_on("lsqr", tmp_path / "again", strict=True)


@pytest.fixture(scope="module")
def system():
    return np.load(FORMAT_1 / "A.npy"), np.load(FORMAT_1 / "b.npy")


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate", "lsqr", "qr", "lu"])
def test_a_stored_checkpoint_carries_on(tmp_path, system, method):
    folder = shutil.copytree(FORMAT_1 / f"checkpoint-{method}", tmp_path / "saved")
    result = oocsolve.solve(*system, method=method, group_rows=4, checkpoint=folder)
    assert result.resumed
    assert error(result.x, np.linalg.solve(*system)) < 1e-7


def test_a_stored_fit_opens_and_knows_its_rows(system):
    fit = oocsolve.LeastSquares.load(FORMAT_1 / "fit.npz")
    assert fit.add(*system, once=True) == 0
    assert error(fit.solve(2.0).x, dense_answer(*system, ridge=2.0)) < 1e-13


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_stored_solutions_and_matrices_open(system, suffix):
    def read(key):
        with oocsolve.open_matrix(f"{FORMAT_1}/stored.{suffix}::{key}") as matrix:
            return matrix.read_rows(0, 12)

    assert error(read("x")[:, 0], np.linalg.solve(*system)) < 1e-13
    assert np.array_equal(read("dense"), system[0])
    assert np.array_equal(read("sparse").toarray(), system[0])
