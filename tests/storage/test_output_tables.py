"""Tables that are written keep their values and names, and no name becomes a formula."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from in_process import call
from pyarrow.csv import ConvertOptions, read_csv
from systems import dense_answer, normal

from oocsolve.errors import InputError
from oocsolve.storage.output import Destination
from oocsolve.storage.output.tables import TableOutput

READERS = {
    "csv": lambda path: read_csv(path, convert_options=ConvertOptions(strings_can_be_null=True)).to_pandas(),
    "json": lambda path: pd.DataFrame(json.loads(Path(path).read_text())),
    "parquet": pd.read_parquet,
}
each_format = pytest.mark.parametrize("suffix", READERS)
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "\r=1"]
HARMLESS = ["007", "-1.5", "1e5", "a,b", 'a"b', "a\nb", "a=b", "é"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(path):
    """The rows of a CSV file, with text for what is quoted and a float for what is not."""
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


@each_format
def test_solve_writes_x_with_names_and_the_residuals(suffix):
    frame = pd.DataFrame(normal(30, 4), columns=["u", "v", "y", "z"])
    frame.to_parquet("t.parquet")
    A, read = np.c_[np.ones(30), frame[["u", "v"]]], READERS[suffix]
    expected = dense_answer(A, frame[["z", "y"]].to_numpy())
    flags = "solve", "t.parquet", "--columns", "u,v", "--intercept", "-o", f"x.{suffix}"
    call(*flags, "--target", "y", "--residuals", f"r.{suffix}")
    assert read(f"x.{suffix}").to_dict("list") == {"name": ["intercept", "u", "v"], "x": pytest.approx(expected[:, 1])}
    np.testing.assert_allclose(read(f"r.{suffix}")["residuals"], frame["y"] - A @ expected[:, 1])
    assert "--overwrite" in call(*flags, "--target", "z,y", code=2).stderr
    call(*flags, "--target", "z,y", "--overwrite")
    np.testing.assert_allclose(read(f"x.{suffix}")[["x[z]", "x[y]"]], expected)
    assert "both go to" in call(*flags, "--target", "y", "--overwrite", "--residuals", f"x.{suffix}", code=2).stderr


@each_format
def test_every_digit_of_a_complex_vector_is_kept(suffix):
    values = normal(5000, 2) * [1e-300, 1e300]
    Destination.parse(f"x.{suffix}").save(values[:, 0] + 1j * values[:, 1])
    assert np.array_equal(READERS[suffix](f"x.{suffix}")[["x_real", "x_imag"]], values)
    with pytest.raises(InputError, match="has no keys"):
        Destination.parse(f"other.{suffix}::x")


def test_names_stay_text_in_csv():
    names, shown = FORMULAS + HARMLESS, [f"'{name}" for name in FORMULAS] + HARMLESS
    Destination.parse("x.csv").save(-np.ones(len(names)), {"column_names": names})
    table = pa.table({"=name": pa.array(names).dictionary_encode(), "x": -np.ones(len(names))})
    TableOutput.parse("t.csv").write(table.schema, table.to_batches())
    assert cells("x.csv")[1:] == cells("t.csv")[1:] == [[name, -1.0] for name in shown]
    assert cells("t.csv")[0] == ["'=name", "x"]


@each_format
@pytest.mark.parametrize("columns", [["key", "value"], ["value"]])
def test_batches_are_written_with_a_row_for_each_gap(suffix, columns):
    table = pa.table({"key": ["a", None, "c", "d"], "value": [0.1, None, np.nan, 1 / 3]}).select(columns)
    assert TableOutput.parse(f"t.{suffix}").write(table.schema, table.to_batches(3)) == 4
    pd.testing.assert_frame_equal(READERS[suffix](f"t.{suffix}"), table.to_pandas())


@each_format
def test_a_failure_leaves_no_file(suffix):
    def failing():
        yield pa.record_batch({"a": [1.0]})
        raise InputError("bad row")

    with pytest.raises(InputError, match="bad row"):
        TableOutput.parse(f"t.{suffix}").write(pa.schema({"a": pa.float64()}), failing())
    assert not list(Path().iterdir())


def test_an_input_is_never_the_output():
    pq.write_table(pa.table({"a": [1.0, 2], "y": [2.0, 4]}), "t.parquet")
    before = Path("t.parquet").read_bytes()
    for source in ("t.parquet", "*.parquet", "."):
        assert "input" in call("solve", source, "--target", "y", "-o", "t.parquet", "--overwrite", code=2).stderr
    assert Path("t.parquet").read_bytes() == before
