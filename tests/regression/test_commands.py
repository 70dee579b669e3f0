"""The commands regress and predict."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from in_process import call, report
from models import peer, shop
from systems import run, strict_json

FLAGS = ["--target", "y", "--columns", "price,region", "--categories", "size"]
PEER = {"target": "y", "columns": ["price", "region", "size"], "categories": ["region", "size"]}


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shop().to_csv("t.csv", index=False)
    return shop()


@pytest.mark.parametrize(
    ("name", "read"), [("c.csv", pd.read_csv), ("c.json", pd.read_json), ("c.parquet", pd.read_parquet)]
)
def test_coefficients_are_printed_and_written_with_their_names(frame, name, read):
    printed = call("regress", "t.csv", *FLAGS, "--weights", "w", "--cluster", "store", "-o", name).stdout
    fitted, table = peer(frame, **PEER, weights="w", cluster="store"), read(name)
    assert list(table) == ["name", "coefficient", "standard_error", "t", "p_value", "lower", "upper"]
    assert list(table.name) == list(fitted.params.index)
    np.testing.assert_allclose(table.iloc[:, 1:3].T, [fitted.params, fitted.bse], rtol=1e-9)
    assert all(text in printed for text in ("size[100]", "clustered by store", "600 used"))


def test_the_report_is_strict_json_and_warnings_are_shown(frame):
    done = call("regress", "t.csv", *FLAGS, "--absorb", "store", "--no-intercept", "--ridge", "auto", "--json")
    found = strict_json(done.stdout)
    assert (found["standard_errors"], found["errors"], found["rows"]) == ([None] * 5, "withheld", 600)
    assert found["ridge"] > 0
    assert found["warnings"][0] in done.stderr


def test_a_sparse_matrix_has_an_intercept():
    A = scipy.sparse.random_array((200, 5), density=0.3, format="csr", rng=0)
    scipy.sparse.save_npz("A.npz", A)
    np.save("b.npy", A @ np.ones(5) + 7)
    np.testing.assert_allclose(report("regress", "A.npz", "b.npy", "--save", "m.npz")["coefficients"], [7] + [1] * 5)
    predicted = pd.read_csv(io.StringIO(call("predict", "m.npz", "A.npz").stdout))
    np.testing.assert_allclose(predicted.predicted_y, np.load("b.npy"))


def test_a_model_grows_and_predicts(frame):
    shop(seed=1).to_parquet("later.parquet")
    call("regress", "t.csv", *FLAGS, "--state", "m.npz")
    assert "Added 600 new rows" in call("regress", "later.parquet", "--state", "m.npz").stderr
    assert [source["added"] for source in report("info", "m.npz")["sources"]] == [600, 600]
    assert "region[west]" in call("info", "m.npz").stdout
    fitted = peer(pd.concat([frame, shop(seed=1)], ignore_index=True), **PEER)
    np.testing.assert_allclose(report("regress", "--state", "m.npz")["standard_errors"], fitted.bse, rtol=1e-9)
    frame.assign(region=frame.region.mask(frame.index == 1, "moon")).to_csv("new.csv", index=False)
    done = call("predict", "m.npz", "new.csv")
    assert "599 of 600 rows. Left empty: 0 for a missing value, and 1 for a new level." in done.stderr
    expected = fitted.fittedvalues[:600].mask(frame.index == 1)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(done.stdout)).predicted_y, expected, rtol=1e-12)
    counts = report("predict", "m.npz", "new.csv", "--keep", "store,day", "-o", "p.csv")
    assert (counts["rows"], counts["new_levels"]) == (600, 1)
    assert pd.read_csv("p.csv")[["store", "day"]].equals(frame[["store", "day"]])


def test_a_name_is_never_a_formula(frame):
    frame.rename(columns={"price": "=1+1"}).to_parquet("t.parquet")
    assert "'=1+1" in call("regress", "t.parquet", "--target", "y", "--columns", "=1+1", "-o", "-").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["regress"], "data is missing"),
        (["regress", "t.csv"], "target is missing"),
        (["regress", "t.csv", "b.npy", *FLAGS], "target once"),
        (["regress", "t.csv", *FLAGS, "-o", "t.csv", "--overwrite"], "input"),
        (["regress", "t*.csv", *FLAGS, "--save", "t.csv", "--overwrite"], "input"),
        (["regress", "t.csv", *FLAGS, "-o", "c.csv", "--save", "c.csv"], "both go"),
        (["regress", "t.csv", *FLAGS, "--save", "m.npz"], "already exists"),
        (["regress", "t.csv", *FLAGS, "-o", "c.npy"], ".parquet"),
        (["regress", "t.csv", *FLAGS, "--memory", "10kB"], "needs a budget of 1MB"),
        (["predict", "m.npz", "t.csv", "-o", "t.csv", "--overwrite"], "input"),
        (["predict", "m.npz", "t.csv", "--json"], "-o"),
        (["predict", "none.npz", "t.csv"], "no saved model"),
    ],
)
def test_mistakes_are_refused_and_nothing_is_lost(tmp_path, arguments, message):
    call("regress", "t.csv", *FLAGS, "--save", "m.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in call(*arguments, code=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_standard_input_is_copied_for_a_second_pass(frame):
    done = run("regress", "-", *FLAGS, "--errors", "robust", "--json", input=frame.to_csv(index=False))
    fitted = peer(frame, **PEER, errors="robust")
    np.testing.assert_allclose(strict_json(done.stdout)["standard_errors"], fitted.bse, rtol=1e-9)
