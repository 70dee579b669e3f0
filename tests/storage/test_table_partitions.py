"""The keys in the names of a table's folders are columns, on a disk and in a bucket."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from in_process import call, report, table_reports
from models import assert_same
from servers import http_server, s3_server
from systems import dense_answer, error, normal
from tiers import slow_except

from oocsolve import InputError, convert, open_matrix, regress, solve
from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.opening.batches import open_batches
from oocsolve.storage.tables import TableOptions

FRAME = pd.DataFrame(normal(60, 2), columns=["u", "y"]).assign(
    dose=np.repeat([1, 2, 10], 20), city=["a/b", "São Paulo", "x=1", "7"] * 15
)
ANSWER = dense_answer(FRAME[["u", "dose"]], FRAME["y"].to_numpy())


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_duckdb(kind):
    def write(frame, keys):
        connection = pytest.importorskip("duckdb").connect()
        connection.register("frame", pa.Table.from_pandas(frame))
        connection.execute(f"COPY frame TO 't' (FORMAT {kind}, PARTITION_BY ({', '.join(keys)}))")

    return write


WRITERS = {
    "pandas": lambda frame, keys: frame.to_parquet("t", partition_cols=keys, index=False),
    "polars": lambda frame, keys: (
        pytest.importorskip("polars").from_pandas(frame).write_parquet("t", partition_by=keys)
    ),
    "duckdb": by_duckdb("parquet"),
    "duckdb-csv": by_duckdb("csv"),
}


def rows_of(source, columns=None):
    with open_batches(source, TableOptions(), OpenOptions()) as table:
        batches = table.map(columns or table.default_columns, lambda batch: batch, memory=4_000_000, workers=2)
        return pa.Table.from_batches(batches).sort_by("y").to_pydict()


def expected(frame):
    return pa.Table.from_pandas(frame).sort_by("y").to_pydict()


@pytest.mark.parametrize("writer", slow_except(list(WRITERS), "pandas"))
def test_the_keys_of_a_folder_are_columns(writer):
    frame = FRAME.assign(city=FRAME["city"].mask(FRAME.index % 7 == 0))
    WRITERS[writer](frame, ["dose", "city"])
    assert rows_of("t") == expected(frame)


def test_the_keys_of_a_pattern_are_there_when_named():
    WRITERS["pandas"](FRAME.drop(columns="city"), ["dose"])
    assert rows_of("t/*/*.parquet") == expected(FRAME[["u", "y"]])
    assert rows_of("t/*/*.parquet", ["y", "dose"]) == expected(FRAME[["y", "dose"]])
    named = report("solve", "t/*/*.parquet", "--target", "y", "--columns", "u,dose")
    assert (error(np.array(named["x"]), ANSWER) < 1e-12, named["warnings"]) == (True, [])
    assert "partition key 'dose'" in report("solve", "t/*/*.parquet", "--target", "y")["warnings"][0]


@pytest.mark.slow
def test_a_numeric_key_is_a_column_of_a_solve():
    WRITERS["pandas"](FRAME.drop(columns="city"), ["dose"])
    for found in table_reports("t", "--target", "y"):
        assert (found["column_names"], found["warnings"]) == (["u", "dose"], [])
        assert error(np.array(found["x"]), ANSWER) < 1e-12
    with open_matrix("t") as matrix, open_matrix("t::dose") as key:
        assert np.array_equal(matrix.read_rows(0, 60), FRAME[["u", "y", "dose"]])
        assert np.array_equal(key.read_rows(0, 60), FRAME[["dose"]])


def test_a_key_of_text_is_left_out_of_a_solve_with_a_warning():
    WRITERS["pandas"](FRAME, ["dose", "city"])
    found = report("solve", "t", "--target", "y")
    assert error(np.array(found["x"]), ANSWER) < 1e-12
    assert ["partition key 'city'" in warning for warning in found["warnings"]] == [True]


def test_a_date_is_a_key_in_a_stated_unit():
    days = pd.Timestamp(0) + pd.to_timedelta(FRAME["dose"], "D")
    WRITERS["pandas"](FRAME[["u", "y"]].assign(day=days.dt.date), ["day"])
    flags = "solve", "t", "--target", "y", "--columns", "u,day"
    assert "--time-unit" in call(*flags, code=2).stderr
    assert error(np.array(report(*flags, "--time-unit", "days")["x"]), ANSWER) < 1e-12


@pytest.mark.parametrize(
    ("writer", "unit", "zone"), [("pandas", "ns", None), ("pandas", "us", "Asia/Tokyo"), ("duckdb", "us", "UTC")]
)
def test_a_timestamp_is_a_key_in_any_unit_and_zone(writer, unit, zone):
    days = (pd.Timestamp(0, tz=zone) + pd.to_timedelta(FRAME["dose"], "D")).dt.as_unit(unit)
    frame = FRAME[["u", "y"]].assign(day=days)
    WRITERS[writer](frame, ["day"])
    assert error(regress("t", "y", intercept=False, time_unit="days").coefficients, ANSWER) < 1e-12
    assert_same(regress("t", "y", categories="day"), regress(frame, "y", categories="day"))


def test_a_file_outside_the_partitions_is_refused():
    WRITERS["pandas"](FRAME, ["dose"])
    FRAME.drop(columns="dose").to_parquet("t/stray.parquet")
    with pytest.raises(InputError, match="no folder named dose=VALUE"):
        rows_of("t")


@pytest.mark.slow
def test_a_folder_in_a_bucket():
    WRITERS["pandas"](FRAME, ["dose", "city"])
    for name in ("_SUCCESS", "dose=1/city=7/empty.parquet", "dose=1/city=7/.part.crc"):
        Path("t", name).touch()
    with s3_server() as bucket:
        url = bucket.upload(Path("t"))
        assert rows_of(url) == rows_of(f"{url}/") == expected(FRAME)
        for pattern in ("*", "**", "*/*/*.parquet"):
            assert rows_of(f"{url}/{pattern}", list(FRAME)) == expected(FRAME)
        written = convert(url, "t.h5", target="y")
        assert error(solve(written.A, written.b).x, ANSWER) < 1e-12
        with open_matrix(url) as matrix:
            assert (matrix.shape, matrix.column_names) == ((60, 3), ("u", "y", "dose"))
        assert report("info", url)["table"]["rows"] == 60
        with pytest.raises(InputError, match="does not exist"):
            rows_of(f"{url}x")


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.feather"])
def test_a_table_on_a_web_server(name, tmp_path):
    options = {"index": False} if "csv" in name else {}
    getattr(FRAME, f"to_{name.split('.')[1]}")(name, **options)
    with http_server(tmp_path) as site:
        assert rows_of(f"{site.url}/{name}") == expected(FRAME)
        found = report("solve", f"{site.url}/{name}", "--target", "y", "--columns", "u,dose")
    assert error(np.array(found["x"]), ANSWER) < 1e-12
