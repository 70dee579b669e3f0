"""What the commands say about tables, and about the usual slips with them."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from in_process import call, report

from oocsolve import BudgetError, solve

TEXT = "a,y\n1,2\n2,4\n3,6\n"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(TEXT)


def types(listed):
    return {column["name"]: column["type"] for column in listed["table"]["columns"]}


def test_info_lists_the_columns_of_text():
    Path("mixed.csv").write_text("carrier,day,y\nUA,2024-01-01,1\nAA,2024-01-02,\n")
    assert types(report("info", "mixed.csv")) == {"carrier": "text", "day": "timestamp[us]", "y": "float64"}
    (matrix,) = report("info", "t.csv")["arrays"]
    assert (matrix["address"], matrix["shape"], matrix["dtype"], matrix["problem"]) == (
        "t.csv",
        [3, 2],
        "float64",
        None,
    )
    assert "3 rows and 2 columns" in call("info", "t.csv").stdout
    Path("t.csv").write_text(TEXT + "1,2\n" * 900 + "1,2,3\n")
    shown = call("info", "t.csv")
    assert "2 columns" in shown.stdout
    assert "Warning: t.csv, line 905 has 3 cells" in shown.stderr


def test_info_lists_text_without_pyarrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    Path("mixed.csv").write_text("carrier,day,y\nUA,2024-01-01,1\nAA,2024-01-02,\n")
    assert types(report("info", "mixed.csv")) == {"carrier": "text", "day": "text", "y": "float64"}
    assert report("info", "t.csv")["table"]["rows"] == 3


def test_info_lists_a_folder_with_its_keys():
    frame = pd.DataFrame({"v": [np.ones(3, "f4")] * 4, "c": pd.Categorical(list("abab")), "year": [1, 1, 2, 2]})
    frame.to_parquet("t", partition_cols=["year"], index=False)
    listed = report("info", "t")
    assert types(listed) == {"v": "float32[3]", "c": "categories of text", "year": "int64"}
    assert (listed["table"]["rows"], listed["table"]["files"]) == (4, 2)
    assert call("info", "t/*/*").stdout.endswith("partition key, used only if named\n")


def test_a_table_is_piped_in(monkeypatch):
    def piped(*arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
        return report(*arguments)

    assert piped("solve", "-", "--target", "y")["x"] == pytest.approx([2])
    assert piped("solve", "-", "--target", "y", "--state", "fit.npz")["x"] == pytest.approx([2])
    assert piped("convert", "-", "t.h5")["shape"] == [3, 2]
    assert types(piped("info", "-")) == {"a": "float64", "y": "float64"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("t.csv", "right-hand side is missing"),
        ("t.csv t.csv --target y", "pattern in quotes"),
        ("t.csv t.csv t.csv --target y", "pattern in quotes"),
        ("t.csv --target y --time-limit 1:30", "45s, 10m or 1h30m"),
    ],
)
def test_a_slip_gets_its_remedy(arguments, message):
    assert message in call("solve", *arguments.split(), code=2).stderr


def test_usual_spellings_work():
    assert "--time-unit" in call("solve", "-h").stdout
    assert report("solve", "t.csv", "--target", "y", "--method", "QR")["method"] == "qr"


def test_a_bare_budget_is_said_to_be_bytes():
    with pytest.raises(BudgetError, match="without a unit counts bytes"):
        solve("t.csv", "t.csv::y", memory=512)
