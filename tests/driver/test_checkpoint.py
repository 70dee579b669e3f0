"""A run that is stopped carries on to the x of an unbroken one, and a checkpoint of another run is refused."""

import itertools
import json
import shutil
import zipfile

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from systems import METHODS, Watched, consistent, easy_square, failing_at, normal, store
from tiers import slow_except

from oocsolve import InputError, Kaczmarz, OocsolveError, Status, StorageError, rules, solve
from oocsolve.driver.state import RunState
from oocsolve.storage.output.state_files import read_state

SQUARE = easy_square(48)
SINGULAR = normal(40, 30) @ normal(30, 40), normal(40)
CASES = {
    **{method: (SQUARE, {"method": method}) for method in METHODS},
    "greedy order": (SQUARE, {"method": Kaczmarz(rule="top_k", schedule="greedy")}),
    "shuffled, ridge": (SQUARE, {"method": Kaczmarz(schedule="shuffled"), "ridge": 2.0, "tol": 1e-4}),
    "one group": (SQUARE, {"method": Kaczmarz(rule=rules.CountSketch(5)), "group_rows": 48}),
    "coordinate from x0": (SQUARE, {"method": "coordinate", "x0": normal(48), "tol": 1e-3}),
    "scaled lsqr": ((normal(60, 5) * np.geomspace(1, 1e4, 5), normal(60, 2)), {"method": "lsqr"}),
    "sparse lsqr": ((scipy.sparse.csr_array(SQUARE[0]), SQUARE[1]), {"method": "lsqr"}),
    "wide qr": ((normal(12, 60), normal(12, is_complex=True)), {"method": "qr", "x0": normal(60), "ridge": 0.5}),
    "deficient qr": (SINGULAR, {"method": "qr"}),
    "change of method": (SINGULAR, {"method": "lu"}),
    "lu in panels": (easy_square(100), {"method": "lu", "memory": 110_000}),
    "scouted": (consistent(3000, 4), {"memory": 90_000, "group_rows": None}),
    "two lanes": (consistent(4000, 100), {"method": "qr", "memory": 3e6, "group_rows": 400, "workers": 2}),
    "late scale": ((SQUARE[0] * np.repeat([1, 1e60], 24)[:, None], SQUARE[1]), {"method": "kaczmarz"}),
}


@pytest.mark.parametrize("case", slow_except(CASES, "qr", "lu in panels", "change of method", "kaczmarz", "scouted"))
def test_stopping_at_every_pause_changes_nothing(tmp_path, case):
    system, options = CASES[case]
    options = {"group_rows": 12, "check": False, **options}
    unbroken = solve(*system, **options)
    for attempts in itertools.count(1):
        result = solve(*system, **options, checkpoint=tmp_path, checkpoint_every=0, time_limit=1e-9)
        assert result.resumed == (attempts > 1)
        if result.status is not Status.INTERRUPTED:
            break
        assert not result.verified or np.isfinite(result.residual_norm)
    assert attempts > 4
    assert (result.status, result.method) == (unbroken.status, unbroken.method)
    assert np.array_equal(result.x, unbroken.x)
    assert len(result.history) == len(unbroken.history)
    assert not list(tmp_path.glob("*.bin"))


@pytest.mark.parametrize("method", slow_except(METHODS, "qr", "lu"))
def test_a_resumed_run_repeats_no_more_than_was_lost(tmp_path, method):
    A, b = easy_square(400)
    options = {"method": method, "memory": 2.1e6 if method == "qr" else 4e5, "group_rows": 10}
    unbroken, broken, resumed = Watched(A), Watched(A, failing_at(30)), Watched(A)
    x = solve(unbroken, b, **options).x
    with pytest.raises(StorageError):
        solve(broken, b, checkpoint=tmp_path, checkpoint_every=0, **options)
    result = solve(resumed, b, checkpoint=tmp_path, **options)
    assert np.array_equal(result.x, x)
    # It reads again what was in flight, and the groups that were resident.
    assert len(resumed.reads) <= len(unbroken.reads) - 29 + 2 + 8
    assert result.io.bytes_read >= sum(unbroken.reads)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "csc"])
def test_a_run_that_re_lays_its_matrix_resumes(tmp_path, form):
    A, b = consistent(3000, 300)
    options = {"chunks": (3000, 1), "compression": "lzf"} if form == "dense" else {}
    addresses = store(tmp_path / "s.h5", A if form == "dense" else scipy.sparse.csc_array(A), b, **options)
    options = {"method": "kaczmarz", "memory": "3MB", "check": False}
    stopped = solve(*addresses, **options, checkpoint=tmp_path / "saved", max_passes=2)
    resumed, unbroken = solve(*addresses, **options, checkpoint=tmp_path / "saved"), solve(*addresses, **options)
    assert stopped.io.scratch_bytes
    assert np.array_equal(resumed.x, unbroken.x)
    assert len(resumed.history) == len(unbroken.history)


def test_max_passes_can_be_raised(tmp_path):
    A, b = consistent(300, 150)
    options = {"method": "kaczmarz", "memory": 120_000}
    assert solve(A, b, **options, checkpoint=tmp_path, max_passes=4, check=False).status is Status.MAX_PASSES
    assert np.array_equal(solve(A, b, **options, checkpoint=tmp_path).x, solve(A, b, **options).x)


def test_a_finished_run_is_answered_without_reading(tmp_path):
    first, watched = solve(*SQUARE, checkpoint=tmp_path), Watched(SQUARE[0])
    again = solve(watched, SQUARE[1], checkpoint=tmp_path)
    assert (again.resumed, again.status, watched.reads) == (True, Status.SOLVED, [])
    assert np.array_equal(again.x, first.x)


def started(folder, system=SQUARE, **options):
    options = {"method": "lsqr", "group_rows": 12, "checkpoint_every": 0} | options
    solve(*system, **options, checkpoint=folder, max_passes=5, check=False)
    return options


@pytest.mark.parametrize(
    "change",
    [
        {"tol": 1e-3},
        {"ridge": 1.0},
        {"seed": 1},
        {"method": "qr"},
        {"memory": "1GB"},
        {"x0": np.ones(48)},
        {"transpose": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_refused_by_name(tmp_path, change):
    options = started(tmp_path)
    with pytest.raises(InputError, match="different run") as refusal:
        solve(*SQUARE, **options | change, checkpoint=tmp_path)
    # The message quotes the folder, whose name must not pass for that of the option.
    assert next(iter(change)) in str(refusal.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_changed_input_is_refused(tmp_path, suffix):
    addresses = store(tmp_path / f"s.{suffix}", *SQUARE)
    options = started(tmp_path / "saved", addresses)
    store(tmp_path / f"s.{suffix}", 2 * SQUARE[0], SQUARE[1])
    with pytest.raises(InputError, match="input A has changed"):
        solve(*addresses, **options, checkpoint=tmp_path / "saved")


@pytest.mark.parametrize("damaged", [1, 2])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damaged):
    options = started(tmp_path)
    for path in sorted(tmp_path.glob("*.npz"))[-damaged:]:
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    result = solve(*SQUARE, **options, checkpoint=tmp_path)
    assert result.resumed == (damaged == 1)
    assert sum("damaged" in warning for warning in result.warnings) == damaged
    assert np.array_equal(result.x, solve(*SQUARE, **options).x)


def rewritten(path, edit):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = edit(members["header.json"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_a_later_format_is_refused_and_kept(tmp_path):
    options = started(tmp_path)
    rewritten(max(tmp_path.glob("*.npz")), lambda text: json.dumps(json.loads(text) | {"format": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        solve(*SQUARE, **options, checkpoint=tmp_path)
    assert len(list(tmp_path.glob("*.npz"))) == 2


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    started(folder, consistent(24, 9))
    return max(folder.glob("*.npz"))


def test_it_holds_no_pickle(sample):
    with np.load(sample, allow_pickle=False) as members:
        assert all(members[name].dtype.kind in "biufc" for name in members if name != "header.json")


@pytest.mark.slow
@given(place=st.floats(0, 1), junk=st.binary(max_size=6), cut=st.integers(0, 6), in_header=st.booleans())
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_any_damage_gives_a_record_or_our_error(tmp_path, sample, place, junk, cut, in_header):
    def damage(data):
        at = int(place * len(data))
        return data[:at] + junk + data[at + cut :]

    path = shutil.copy(sample, tmp_path / "copy.npz")
    rewritten(path, damage) if in_header else path.write_bytes(damage(path.read_bytes()))
    try:
        record = read_state(path, "checkpoint", RunState)
    except OocsolveError:
        return
    assert in_header or np.array_equal(record.solver.x, read_state(sample, "checkpoint", RunState).solver.x)


def test_new_records_keep_the_permissions_of_the_last(tmp_path):
    options = started(tmp_path)
    max(tmp_path.glob("*.npz")).chmod(0o640)
    solve(*SQUARE, **options, checkpoint=tmp_path)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("*.npz")} == {0o640}


def test_two_runs_cannot_share_a_folder(tmp_path):
    def second_run(progress):
        solve(*SQUARE, checkpoint=tmp_path)

    with pytest.raises(InputError, match="Another run"):
        solve(*SQUARE, checkpoint=tmp_path, callback=second_run)
    assert solve(*SQUARE, checkpoint=tmp_path).converged


def test_a_rules_state_that_cannot_be_saved_is_named(tmp_path):
    class Holding:
        def select(self, group, x, state, rng):
            return int(rng.integers(group.size)), object()

    with pytest.raises(InputError, match="rule's state"):
        solve(*consistent(30, 4), method=Kaczmarz(rule=Holding()), checkpoint=tmp_path, checkpoint_every=0)
