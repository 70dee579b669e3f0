"""A saved fit counts each row once or warns, keeps to one target, and says what it holds."""

import os
import tracemalloc
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from in_process import call, report
from systems import dense_answer, error, normal

from oocsolve import InputError, LeastSquares, convert
from oocsolve.regression.counting.hashes import RowHasher
from oocsolve.regression.counting.sources import Counted

ROWS = normal(12_000, 3)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(name, rows, header="u,v,y"):
    """Each write gets a later time than the last, however coarse the clock of the file system is."""
    before = os.stat(name).st_mtime_ns if os.path.exists(name) else 0
    np.savetxt(name, rows, delimiter=",", header=header, comments="")
    os.utime(name, ns=(before + 10**10, before + 10**10))
    return name


def fold(source, *flags, target="y", code=0):
    return report("solve", source, "--target", target, "--state", "fit.npz", *flags, code=code)


def fit_of(*sources, form=np.asarray, memory=None, **options):
    fit = LeastSquares(memory=memory)
    for rows in sources:
        fit.add(form(rows[:, :-1]), rows[:, -1], once=True, **options)
    return fit


def assert_holds(result, rows, warning=None):
    """The result, or the command's report, is that of exactly these rows, with just this warning."""
    found = result if isinstance(result, dict) else result.to_dict() | {"x": result.x}
    assert found["shape"][0] == len(rows)
    assert error(np.array(found["x"]), dense_answer(rows[:, :-1], rows[:, -1])) < 1e-11
    assert [warning in text for text in found["warnings"]] == ([True] if warning else []), found["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@given(st.lists(st.integers(16, 1500), min_size=2, max_size=6), st.randoms())
def test_known_parts_are_found_in_any_concatenation(form, lengths, random):
    parts = [ROWS[start:stop] for start, stop in pairwise(np.cumsum([0, *lengths]))]
    known = random.sample(parts, random.randint(1, len(parts)))
    joined = np.concatenate(random.sample(parts, len(parts)))
    fit = fit_of(*known, memory="400kB")
    assert fit.add(form(joined[:, :2]), joined[:, 2], once=True) == len(joined) - sum(map(len, known))
    assert_holds(fit.solve(), joined)


def test_a_concatenation_of_tiny_parts_and_a_grown_file_take_one_pass_each():
    fit = fit_of(ROWS[:5], ROWS[5:9], ROWS[:9], ROWS[:500])
    assert_holds(fit.solve(), ROWS[:500])
    assert fit.io.passes == 4


def test_the_new_part_of_a_grown_file_is_known_by_itself():
    assert_holds(fit_of(ROWS[:70], ROWS[:205], ROWS[70:205]).solve(), ROWS[:205])


@pytest.mark.parametrize(("rows", "warning"), [(100, None), (137, "other 17 could not be compared")])
def test_an_older_backup_adds_nothing(rows, warning):
    fold(put("week.csv", ROWS[:200]))
    assert_holds(fold(put("backup.csv", ROWS[:rows])), ROWS[:200], warning)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array, lambda A: A.astype(complex)])
def test_the_same_values_are_known_in_any_form(form):
    rows = ROWS[:300] * (ROWS[300:600] > 0)  # Some of the zeros are negative.
    fit = fit_of(rows[:200])
    assert fit.add(form(rows[:200, :2]), rows[:200, 2], once=True) == 0
    assert fit.add(form(rows[:, :2]), rows[:, 2], once=True) == 100
    assert_holds(fit.solve(), rows)


def test_rows_that_differ_only_in_sign_order_or_phase_hash_differently():
    values = [0, 1, -1, 2, -2, 0.5, 1j, -1j, 1 + 1j]
    rows = np.stack(np.meshgrid(*[values] * 4), axis=-1).reshape(-1, 4)
    hashes = RowHasher(3, 1)(rows[:, :3], rows[:, 3:])
    assert len(set(hashes.tolist())) == len(rows)
    assert np.array_equal(RowHasher(3, 1)(scipy.sparse.csr_array(rows[:, :3]), rows[:, 3:]), hashes)


@pytest.mark.parametrize("order", [1, -1])
def test_overlapping_exports_are_counted_twice_with_a_warning_that_stays(order):
    for name, rows in [("first.csv", ROWS[:200]), ("second.csv", ROWS[100:300])][::order]:
        fold(put(name, rows))
    assert_holds(report("solve", "--state", "fit.npz"), np.r_[ROWS[:200], ROWS[100:300]], "counted twice")


@pytest.mark.parametrize("flags", [[], ["--keep-alike"]])
@pytest.mark.parametrize("row", [30, 49])
def test_a_known_path_with_changed_rows_is_warned_of(flags, row):
    edited = ROWS[:80].copy()
    edited[row, 1] += 1
    fold(put("day.csv", ROWS[:30]), *flags)
    assert_holds(fold(put("day.csv", ROWS[:30]), *flags), ROWS[:30])
    assert_holds(fold(put("day.csv", ROWS[:50]), *flags), ROWS[:50])
    found = fold(Path(put("day.csv", edited)).absolute(), *flags)
    assert_holds(found, np.r_[ROWS[:50], edited[30:]], "old rows have changed")


@pytest.mark.parametrize("flags", [[], ["--keep-alike"]])
@pytest.mark.parametrize("rows", [50, 100], ids=["reverted", "cut short"])
def test_a_known_path_that_has_lost_rows_is_warned_of(flags, rows):
    fold(put("day.csv", ROWS[:50]), *flags)
    fold(put("day.csv", ROWS[:200]), *flags)
    for _ in range(2):
        assert_holds(fold(put("day.csv", ROWS[:rows]), *flags), ROWS[:200], "old rows have changed")


def test_a_known_path_that_now_holds_the_rows_of_another_is_warned_of():
    fold(put("first.csv", ROWS[:50]))
    fold(put("second.csv", ROWS[50:100]))
    assert_holds(fold(put("first.csv", ROWS[50:100])), ROWS[:100], "old rows have changed")


def test_one_design_with_new_responses_and_slices_of_a_map_are_not_changed_paths():
    np.save("A.npy", ROWS[:50, :2])
    np.save("all.npy", ROWS[100:200])
    fit, mapped = LeastSquares(), np.load("all.npy", mmap_mode="r")
    for night in range(2):
        np.save(f"b{night}.npy", ROWS[50 * night : 50 * night + 50, 2])
        fit.add("A.npy", f"b{night}.npy", once=True)
        fit.add(mapped[night::2, :2], mapped[night::2, 2], once=True)
    assert_holds(fit.solve(), np.r_[np.c_[np.tile(ROWS[:50, :2], (2, 1)), ROWS[:100, 2]], ROWS[100:200]])


def test_files_that_are_rightly_alike_can_be_kept():
    events = np.array([[1.0, 0]] * 5 + [[1, 1]])
    for number, event in enumerate(events):
        put(f"event{number}.csv", [event], "u,y")
    found = fold("event*.csv")
    assert found["shape"][0] == 2
    assert ["--keep-alike" in warning for warning in found["warnings"]] == [True] * 4
    for _ in range(2):
        assert_holds(fold("event*.csv", "--keep-alike"), events)
    put("event1.csv", events[[1, 5]], "u,y")
    assert_holds(fold("event*.csv", "--keep-alike"), np.r_[events, events[5:]])
    assert "--state" in call("solve", "event0.csv", "--target", "y", "--keep-alike", code=2).stderr


def test_keeping_later_adds_only_the_rows_that_were_left_out():
    fold(put("first.csv", ROWS[:40]))
    assert_holds(fold(put("second.csv", ROWS[:100])), ROWS[:100])
    assert_holds(fold("second.csv", "--keep-alike"), np.r_[ROWS[:40], ROWS[:100]])
    assert [source["added"] for source in report("info", "fit.npz")["sources"]] == [40, 100]


def test_discrete_rows_that_recur_by_chance_are_all_counted():
    rows = np.c_[np.ones(6000), ROWS[:6000, :2] > 0]
    rows[0, 1:] = 2
    rows[10, 1:] = 3
    assert_holds(fit_of(rows[1:2], rows[:1], rows[10:3000]).solve(), np.r_[rows[:2], rows[10:3000]])
    short = np.array([[1.0, 0], [1, 1], [1, 1]])
    assert_holds(fit_of(short, short[:2]).solve(), np.r_[short, short[:2]], "Both are counted")


def test_merging_a_file_and_its_grown_self():
    old, grown = fit_of(ROWS[:100]), fit_of(ROWS[:200], ROWS[500:600])
    for merged in (old.merge(grown), grown.merge(old)):
        assert_holds(merged.solve(), np.r_[ROWS[:200], ROWS[500:600]])
    for other in (fit_of(ROWS[:100], ROWS[300:400]), fit_of(ROWS[:200], form=scipy.sparse.csr_array)):
        with pytest.raises(InputError, match="twice"):
            grown.merge(other)
    assert_holds(old.merge(old, keep_alike=True).solve(), np.r_[ROWS[:100], ROWS[:100]])
    assert_holds(old.merge(fit_of(ROWS[100:200])).solve(), ROWS[:200])
    assert_holds(LeastSquares().merge(old).merge(LeastSquares()).solve(), ROWS[:100])


@pytest.mark.parametrize("flags", [[], ["--columns", "u"]])
def test_another_target_is_refused_while_the_old_one_is_a_column(flags):
    fold(put("first.csv", ROWS[:50]), *flags)
    saved = Path("fit.npz").read_bytes()
    assert "the fit is of 'y'" in fold(put("second.csv", ROWS[50:100]), *flags, target="v", code=2)["message"]
    converted = convert("second.csv", "second.h5", target="v", columns="u")
    for sources in ([converted.A, converted.b], ["second.csv", "second.csv::v", "--columns", "u"]):
        assert "the fit is of 'y'" in call("solve", *sources, "--state", "fit.npz", code=2).stderr
    assert Path("fit.npz").read_bytes() == saved


def test_a_renamed_target_is_warned_of():
    fold(put("first.csv", ROWS[:50]))
    assert_holds(fold(put("second.csv", ROWS[50:100], "u,v,Y")), ROWS[:100])
    assert_holds(fold(put("third.csv", ROWS[100:150], "u,v,z"), target="z"), ROWS[:150], "named 'z'")


def test_the_targets_of_frames_and_of_merged_fits():
    frame = pd.DataFrame(ROWS[:50], columns=["u", "y", "z"])
    of_y, of_z, of_both = LeastSquares(), LeastSquares(), LeastSquares()
    of_y.add(frame[["u"]], frame["y"])
    of_z.add(frame[["u"]], frame["z"])
    assert_holds(of_y.merge(of_z).solve(), np.r_[ROWS[:50, :2], ROWS[:50, ::2]], "named 'z'")
    of_both.add(frame[["u"]], frame[["y", "z"]])
    with pytest.raises(InputError, match="the fit is of 'y', 'z'"):
        of_both.add(frame[["u"]], frame[["z", "y"]])


def test_info_lists_the_sources_and_their_rows():
    fold(put("monday.csv", ROWS[:30]))
    fold(put("week.csv", ROWS[:1200]))
    found = report("info", "fit.npz")
    assert (found["rows"], found["target"], found["column_names"]) == (1200, ["y"], ["u", "v"])
    assert found["sources"] == [
        {"name": "monday.csv", "rows": 30, "added": 30},
        {"name": "week.csv", "rows": 1200, "added": 1170},
    ]
    lines = [line.split() for line in call("info", "fit.npz").stdout.splitlines()]
    assert ["week.csv", "1,200", "1,170"] in lines
    assert ["target:", "y"] in lines


def test_a_fit_of_the_first_format_knows_its_rows_by_their_digest():
    folder = Path(__file__).parents[1] / "fixtures" / "format1"
    rows = np.r_[np.c_[np.load(folder / "A.npy"), np.load(folder / "b.npy")], normal(30, 13)]
    fit = LeastSquares.load(folder / "fit.npz")
    assert fit.add(rows[:, :-1], rows[:, -1], once=True) == 30
    assert_holds(fit.solve(), rows)
    assert report("info", folder / "fit.npz")["sources"] == [{"name": "the array", "rows": 12, "added": None}]


def test_stored_signatures_keep_their_meaning():
    """The fixture was given the first 20 of these rows and then the first 50, and is never written again."""
    rows = np.arange(-90.0, 120).reshape(70, 3) ** 3 % 101 / 7
    fit = LeastSquares.load(Path(__file__).parents[1] / "fixtures" / "fit-with-signatures.npz")
    for part, new in ((rows[:30], 0), (rows[20:50], 0), (np.r_[rows[50:], rows[:50]], 20)):
        assert fit.add(part[:, :2], part[:, 2], once=True) == new
    assert_holds(fit.solve(), rows)


def test_a_path_recorded_without_a_signature_is_known_when_it_changes():
    fold(put("day.csv", ROWS[:30]))
    fit = LeastSquares.load("fit.npz")
    bare = [Counted(source.name, source.fingerprint, source.rows, source.digest) for source in fit._state.counted]
    fit._state = replace(fit._state, counted=bare, target=None)
    fit.save("fit.npz")
    assert_holds(fold(put("day.csv", ROWS[1:40])), np.r_[ROWS[:30], ROWS[1:40]], "old rows have changed")


def test_a_fit_stays_small_and_within_its_budget():
    rows = normal(300_000, 2)
    fit_of(rows[:100]).save("short.npz")
    fit = fit_of(rows[100_000:200_000], memory="1MB")
    tracemalloc.start()
    fit.add(rows[:, :1], rows[:, 1], once=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    fit.save("long.npz")
    assert_holds(fit.solve(), rows)
    assert peak < 1_000_000
    assert os.path.getsize("long.npz") < os.path.getsize("short.npz") + 2000


def test_a_fit_in_memory_recognises_files_as_one_that_is_loaded_for_each():
    rows, kept = normal(200, 3), LeastSquares()
    LeastSquares().save("each.npz")
    nights = [("a", 0, 30), ("b", 30, 60), ("a", 0, 30), ("c", 0, 90), ("b", 30, 60), ("d", 60, 120), ("a", 0, 20)]
    added = []
    for name, start, stop in nights:
        files = put(f"{name}.csv", rows[start:stop, :2], "u,v"), put(f"{name}-y.csv", rows[start:stop, 2], "y")
        loaded = LeastSquares.load("each.npz")
        added.append([fit.add(*files, once=True) for fit in (kept, loaded)])
        loaded.save("each.npz")
        assert kept._state.counted == loaded._state.counted
    assert added == [[count, count] for count in (30, 30, 0, 30, 0, 30, 0)]
    assert [Path(source.name).name for source in kept._state.counted] == [f"{name}.csv" for name in "acbda"]


@pytest.mark.parametrize("flags", [(), ("--keep-alike",)])
def test_a_known_table_is_not_parsed_again(flags):
    put("day-1.csv", ROWS[:10_000])
    fold("day-*.csv", *flags)
    put("day-2.csv", ROWS[10_000:10_100])
    found = fold("day-*.csv", *flags)
    assert_holds(found, ROWS[:10_100])
    assert found["io"]["bytes_read"] < os.path.getsize("day-1.csv") / 10
