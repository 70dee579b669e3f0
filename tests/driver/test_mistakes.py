"""Likely mistakes keep their results and get a warning, and ordinary use gets none."""

import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from in_process import report, table_reports
from systems import dense_answer, error, normal
from tiers import slow_except

from oocsolve import LeastSquares, convert, open_matrix, solve

FRAME = pd.DataFrame(normal(60, 3), columns=["u", "v", "y"])
X, Y = FRAME[["u", "v"]], FRAME["y"]
DAYS = pd.date_range("2024-01-01", periods=60, tz="UTC")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def only(warnings):
    assert len(warnings) == 1, warnings
    return warnings[0]


def along(values, **coordinates):
    dimensions = ("row", "column")[: values.ndim]
    return xr.DataArray(np.asarray(values), {name: ("row", at) for name, at in coordinates.items()}, dimensions)


def results(A, b):
    """By `solve`, and as the first and as a later batch of a fit that is saved and loaded."""
    first, later = LeastSquares(), LeastSquares()
    first.add(A, b)
    later.add(np.zeros((1, A.shape[1])), np.zeros((1, *b.shape[1:])))
    later.add(A, b)
    later.save("later.npz")
    return solve(A, b), first.solve(), LeastSquares.load("later.npz").solve()


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (X, Y.sort_values()),
        (X, FRAME[["y"]].iloc[::-1]),
        (X.set_axis(DAYS), Y.set_axis(DAYS.shift(1))),
        (X.set_axis(pd.MultiIndex.from_product([range(6), range(10)])), Y),
        (along(X, row=np.arange(60)), along(Y, row=np.arange(60)[::-1])),
        (along(X, station=np.arange(60)), along(Y, station=np.arange(60)[::-1])),
        (along(X, row=np.arange(60)).chunk(row=20), along(Y, row=np.arange(1, 61))),
        (along(X, row=np.arange(60)), Y.sort_values()),
    ],
)
def test_indexes_that_disagree(A, b):
    for result in results(A, b):
        assert "paired by position" in only(result.warnings)
        assert error(result.x, dense_answer(np.asarray(A), np.asarray(b))) < 1e-12


def test_indexes_are_compared_to_the_end_and_after_a_transpose():
    labels = np.arange(10_000)
    A, b = pd.DataFrame(normal(10_000, 2)), pd.Series(normal(10_000), np.r_[labels[:-2], labels[:-3:-1]])
    assert "paired by position" in only(solve(A, b).warnings)
    assert "paired by position" in only(solve(X.T, Y.sort_values(), transpose=True).warnings)
    assert "paired by position" in only(solve(open_matrix(X), Y.sort_values().to_frame().T).warnings)
    assert solve(X.T, Y, transpose=True).warnings == ()


TABLE = FRAME.to_numpy(copy=True)
CUBE = xr.DataArray(TABLE, {"column": list("uvy")}, ("row", "column"))
MIXED = FRAME.assign(count=np.arange(60))


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (X, Y),
        (X, Y.sort_values().to_numpy()),
        (X.set_axis(DAYS), Y.set_axis(DAYS.tz_convert("Asia/Tokyo"))),
        (X, Y.set_axis(np.arange(60.0))),
        (along(X, row=np.arange(60) / 10), along(Y, row=(np.arange(60) / 10).astype("f4"))),
        (along(X, row=np.arange(60)[::-1]), along(Y)),
        (FRAME.shift(1).iloc[1:], Y.iloc[1:]),
        (TABLE[:, :2], TABLE[:, 2]),
        (TABLE[:, 1:], TABLE[:, 0]),
        (TABLE[:-1], TABLE[1:, 2]),
        (np.eye(3), np.array([1.0, 0, 0])),
        (CUBE.sel(column=["u", "v"]), CUBE.sel(column="y")),
    ],
)
def test_ordinary_objects_get_no_warning(A, b):
    assert [result.warnings for result in results(A, b)] == [()] * 3


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (FRAME, Y),
        (MIXED, MIXED["y"]),
        (MIXED, MIXED["y"].to_numpy()),
        (MIXED.to_numpy(), MIXED["y"]),
        (FRAME.assign(y=Y > 0), Y > 0),
        (TABLE, TABLE[:, 2]),
        (TABLE[::2, ::-1][:, ::-1], TABLE[::2, 2]),
        (CUBE, CUBE.sel(column="y")),
    ],
)
def test_b_that_is_a_column_of_an_object(A, b):
    for result in results(A, b):
        assert "b is also a column of A" in only(result.warnings)
        assert error(result.x, np.eye(A.shape[1])[2]) < 1e-12


def test_b_that_is_a_column_of_a_table():
    FRAME[:30].to_csv("t1.csv", index=False)
    FRAME[30:].to_csv("t2.csv", index=False)
    np.savetxt("bare.txt", TABLE)
    for arguments in (
        ["t1.csv", "./t1.csv::Y"],
        ["t*.csv", "t*.csv::y"],
        ["t*.csv", "t*.csv::y", "--intercept"],
        ["t*.csv", "t*.csv::y", "--state", "fit.npz"],
        ["bare.txt", "bare.txt::3"],
        [convert("t1.csv", "all.h5").A, "t1.csv::y"],
    ):
        assert "b is also a column of A" in only(report("solve", *arguments)["warnings"])
    assert solve("t1.csv", "t2.csv::y").warnings == ()
    assert report("solve", "t1.csv", "t1.csv::y", "--columns", "u,v")["warnings"] == []
    Path("fit.npz").unlink()
    assert [found["warnings"] for found in table_reports("t*.csv", "--target", "y")] == [[]] * 4


@pytest.mark.parametrize("source", slow_except(["t/*/*.parquet", "t/**", "t/*"], "t/*"))
def test_partition_keys_that_are_left_out(source):
    FRAME.assign(dose=np.arange(60) % 3).to_parquet("t", partition_cols=["dose"], index=False)
    for found in table_reports(source, "--target", "y"):
        assert "partition key 'dose'" in only(found["warnings"])
        assert found["shape"] == [60, 2]
        assert error(np.array(found["x"]), dense_answer(X, Y.to_numpy())) < 1e-12
    assert "partition key 'dose'" in only(solve(source, normal(60)).warnings)
    assert "partition key 'dose'" in only(convert(source, "all.h5").notes)


@pytest.mark.parametrize(
    ("source", "flags", "stored"),
    [("t/dose=1/*", [], False), ("t/*/*", ["--columns", "u,v"], False), ("t/*/*", [], True)],
)
def test_partitions_that_lose_nothing(source, flags, stored):
    for part, dose in enumerate([1, 1, 2]):
        Path(f"t/dose={dose}").mkdir(parents=True, exist_ok=True)
        rows = FRAME[part::3].reset_index(drop=True)
        (rows.assign(dose=dose) if stored else rows).to_parquet(f"t/dose={dose}/{part}.parquet")
    assert [found["warnings"] for found in table_reports(source, "--target", "y", *flags)] == [[]] * 4


@pytest.mark.parametrize("writer", ["pandas", "arrow"])
def test_a_categorical_column_used_as_a_number(writer):
    codes = 10 + np.arange(60) % 3
    if writer == "pandas":
        FRAME.assign(firm=pd.Categorical(codes)).to_parquet("t.parquet")
    else:
        columns = {name: FRAME[name].to_numpy() for name in FRAME} | {"firm": pa.array(codes).dictionary_encode()}
        pq.write_table(pa.table(columns), "t.parquet")
    for found in table_reports("t.parquet", "--target", "y"):
        assert "'firm' is categorical" in only(found["warnings"])
        assert error(np.array(found["x"]), dense_answer(np.c_[X, codes], Y.to_numpy())) < 1e-12
    assert "'firm' is categorical" in only(solve(["t.parquet"] * 2, normal(120)).warnings)
    assert report("solve", "t.parquet", "--target", "y", "--columns", "u,v")["warnings"] == []


def test_plain_integers_and_indicators_are_numbers():
    FRAME.assign(count=np.arange(60) % 3, treated=pd.Categorical(np.arange(60) % 2)).to_parquet("t.parquet")
    assert [found["warnings"] for found in table_reports("t.parquet", "--target", "y")] == [[]] * 4


def test_a_ridge_that_shrinks_the_intercept():
    FRAME.to_csv("t.csv", index=False)
    table, converted = ["t.csv", "--target", "y"], convert("t.csv", "t.h5", target="y", intercept=True)
    for arguments in (
        [*table, "--intercept"],
        [*table, "--intercept", "--state", "fit.npz"],
        ["--state", "fit.npz"],
        [converted.A, converted.b],
    ):
        found = report("solve", *arguments, "--ridge", 3)
        assert "shrinks the intercept" in only(found["warnings"])
        assert error(np.array(found["x"]), dense_answer(np.c_[np.ones(60), X], Y.to_numpy(), 3)) < 1e-12
        assert report("solve", *arguments)["warnings"] == []
    assert report("solve", *table, "--ridge", 3)["warnings"] == []
    assert "shrinks the intercept" in only(solve(converted.A, converted.b, ridge=3.0).warnings)


@pytest.mark.parametrize("form", [pd.Series, lambda row: pd.DataFrame([row]), lambda row: pd.Series(row).to_xarray()])
@pytest.mark.parametrize("name", ["lower bound", "upper bound", "penalty"])
def test_values_for_the_columns_that_are_named_in_another_order(name, form):
    def warnings(row):
        options = {"lower bound": {"bounds": (form(row), None)}, "upper bound": {"bounds": (None, form(row))}}
        return solve(X, Y, **options.get(name, {"penalty": form(row), "ridge": 1})).warnings

    assert f"in another order by the {name}" in only(warnings({"v": 0.0, "u": 1.0}))
    assert warnings({"u": 1.0, "v": 0.0}) == warnings({0: 1.0, 1: 0.0}) == ()


def test_bounds_that_are_written_as_a_pair_for_each_entry():
    assert "not as a (lower, upper) pair for each" in only(solve(X, Y, bounds=[(0, None), (0, None)]).warnings)
    for meant in (((0, 0), (1, 1)), ([0, None], [1, 2]), (0, None)):
        assert solve(X, Y, bounds=meant).warnings == ()


def test_weights_are_compared_with_b_where_a_has_no_index():
    weights = pd.Series(np.arange(60.0))
    assert "rows of b and weights differ" in only(solve(X.to_numpy(), Y, weights=weights[::-1]).warnings)
    assert solve(X.to_numpy(), Y, weights=weights).warnings == ()


def test_the_json_counts_dropped_rows():
    gaps = FRAME.mask(FRAME > 1.5)
    gaps[:30].to_csv("t1.csv", index=False)
    gaps[30:].to_csv("t2.csv", index=False)
    kept = len(gaps.dropna())
    for state in ([], ["--state", "fit.npz"]):
        found = report("solve", "t*.csv", "--target", "y", "--drop-missing", *state)
        assert (found["shape"][0], found["dropped_rows"]) == (kept, 60 - kept)
    assert kept < 60
    assert report("solve", "--state", "fit.npz")["dropped_rows"] == 0


@pytest.mark.parametrize(
    ("matrix", "rhs", "column"),
    [
        ("M", "M[:, 0]", 0),
        ("M[5:, 1:]", "M[5:, 2:]", 1),
        ("C[:, 1:]", "C[:, 2, 1]", 3),
        ("M[:, 1:]", "M[:, 0]", None),
        ("M[:-1]", "M[1:, 0]", None),
        ("M[:4]", "M[0]", None),
        ("M", "N[:, 0]", None),
    ],
)
def test_a_slice_of_a_as_the_target(tmp_path, monkeypatch, matrix, rhs, column):
    monkeypatch.chdir(tmp_path)
    with h5py.File("t.h5", "w") as file:
        file["M"], file["N"], file["C"] = normal(30, 4), normal(30, 4, seed=1), normal(30, 3, 2)
    warnings = solve(f"t.h5::{matrix}", f"{tmp_path}/t.h5::{rhs}").warnings
    expected = [] if column is None else [f"b is also a column of A (column {column}, counting from 0)"]
    assert [warning.partition(", so")[0] for warning in warnings] == expected


@pytest.mark.parametrize("weights", [None, np.full(60, 2.0)])
def test_a_file_that_is_overwritten_during_the_solve_is_named(tmp_path, weights):
    path = tmp_path / "A.npy"
    np.save(path, normal(60, 3))
    os.utime(path, (1, 1))  # The clock may not tick before the next write.
    options = {"method": "lsqr", "weights": weights}
    assert solve(path, normal(60), **options).warnings == ()
    result = solve(path, normal(60), **options, callback=lambda _: np.save(path, normal(60, 3, seed=1)))
    assert [f"{path} changed during the solve" in warning for warning in result.warnings] == [True]
