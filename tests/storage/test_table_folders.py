"""A folder of table parts opens as one matrix, and nothing in it that may be data is skipped."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from in_process import call, table_reports
from systems import dense_answer, error, normal
from tiers import slow_except

from oocsolve import InputError, open_matrix, solve

FRAME = pd.DataFrame(normal(60, 3), columns=["u", "v", "y"])


X, Y = FRAME[["u", "v"]], FRAME["y"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


TABLE = FRAME.to_numpy(copy=True)


@pytest.mark.parametrize("source", slow_except(["t", "t/", "t/*", "t/part-*"], "t"))
@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_csv], ids=["parquet", "csv"])
def test_a_spark_folder_opens_however_it_is_named(source, write):
    Path("t/_temporary").mkdir(parents=True)
    for number, rows in enumerate([FRAME[:0], FRAME[:25], FRAME[:0], FRAME[25:], FRAME[:0]]):
        write(rows, f"t/part-{number}", index=False)
    write(FRAME, "t/_temporary/part-0", index=False)
    Path("t/.part-1.crc").write_bytes(b"crc\0")
    Path("t/_committed_7").write_text("{}")
    Path("t/_SUCCESS").touch()
    Path("t/part-5").touch()
    with open_matrix(source) as matrix:
        assert np.array_equal(matrix.read_rows(0, 100), TABLE)
    assert error(solve(source, f"{source}::y").x, np.array([0.0, 0, 1])) < 1e-12
    for found in table_reports(source, "--target", "y"):
        assert (found["shape"], found["warnings"]) == ([60, 2], [])
        assert error(np.array(found["x"]), dense_answer(X, Y.to_numpy())) < 1e-12


def test_what_may_be_data_is_never_skipped():
    Path("t").mkdir()
    FRAME[:20].to_parquet("t/_early.parquet")
    FRAME[20:].to_parquet("t/late.parquet")
    with open_matrix("t/*") as matrix:
        assert np.array_equal(matrix.read_rows(0, 100), TABLE)
    Path("t/failed.parquet").touch()
    with pytest.raises(InputError, match=r"failed\.parquet is empty"):
        open_matrix("t")
    Path("t/_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta Lake"):
        open_matrix("t")


def test_a_folder_of_only_empty_parts_is_refused():
    Path("t").mkdir()
    for number in range(2):
        FRAME[:0].to_parquet(f"t/{number}.parquet")
    with pytest.raises(InputError, match="has no rows"):
        open_matrix("t")
    for state in ([], ["--state", "fit.npz"]):
        assert "has no rows" in call("solve", "t", "--target", "y", *state, code=2).stderr
