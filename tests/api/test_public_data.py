"""Real matrices, certified regressions and real tables."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from in_process import call
from systems import dense_answer, error, normal, store, strict_json
from tiers import slow_except

from oocsolve import open_matrix, solve

ROW_ACTION = ["ash219", "ash958", "WorldCities", "abb313", "rel6", "crew1", "Maragal_2", "Trefethen_300"]
OTHERS = [
    *["illc1033", "well1033", "ash331", "Maragal_1", "bibd_16_8", "lp_e226", "west0479"],
    *["494_bus", "young1c", "lp_afiro", "football", "qc324", "sherman5", "jpwh_991"],
]
DIGITS = {"Filip": 7, "Wampler5": 6, "Wampler4": 8} | dict.fromkeys(
    ["Norris", "Pontius", "NoInt1", "NoInt2", "Longley", "Wampler1", "Wampler2", "Wampler3"], 9
)


@pytest.fixture(scope="module")
def manifest(public_data):
    return json.loads((public_data / "MANIFEST.json").read_text())


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
@pytest.mark.parametrize("name", slow_except(ROW_ACTION, "ash219"))
def test_row_action_finds_the_minimum_norm(public_data, tmp_path, name, suffix):
    A = scipy.io.mmread(public_data / f"matrices/{name}.mtx.gz").toarray()
    b = A @ normal(A.shape[1])
    result = solve(*store(tmp_path / f"s.{suffix}", A, b), method="kaczmarz", group_rows=-(-len(A) // 8))
    assert error(result.x, dense_answer(A, b)) < 1e-6


@pytest.mark.parametrize("name", slow_except(ROW_ACTION + OTHERS, "ash219", "lp_afiro"))
def test_auto_matches_a_dense_solve(public_data, manifest, name):
    entry, sparse = manifest["matrices"][name], scipy.io.mmread(public_data / f"matrices/{name}.mtx.gz")
    A = sparse.toarray()
    exact = A @ normal(A.shape[1])
    b = np.c_[exact, exact + 0.01 * np.std(exact) * normal(len(A))]
    rank, condition = entry["rank"] or len(A), entry["cond_nonzero"] or float(entry["published"]["condition_number"])
    answer = np.linalg.lstsq(A, b)[0] if entry["rank"] else np.linalg.solve(A, b)
    for matrix, column in ((A, 0), (A, 1), (sparse, 1)):
        result = solve(matrix, b[:, column], group_rows=-(-len(A) // 8))
        assert error(result.x, answer[:, column]) < 1e-14 * max(condition, 10)
        assert result.rank == rank
        assert condition / 10 < result.condition < 2 * condition


@pytest.mark.parametrize("options", [{}, {"method": "qr", "group_rows": 7}], ids=["auto", "qr"])
@pytest.mark.parametrize("name", DIGITS)
def test_nist(public_data, manifest, name, options):
    entry = manifest["nist"][name]
    first, last = entry["data_lines"]
    data = np.loadtxt((public_data / entry["file"]).read_text().splitlines()[first - 1 : last])
    polynomial = entry["design"].partition(" for k in ")[2]
    A = data[:, 1:2] ** json.loads(polynomial) if polynomial else np.c_[np.ones(len(data)), data[:, 1:]]
    certified = np.array(entry["certified_coefficients"], float)
    np.testing.assert_allclose(solve(A, data[:, 0], **options).x, certified, rtol=10.0 ** -DIGITS[name])


def test_the_petsc_system(public_data):
    file = public_data / "files/petsc/tiny_system_with_x0.mat"
    np.testing.assert_allclose(solve(f"{file}::A", f"{file}::b").x, np.ones((4, 1)), rtol=1e-13)


@pytest.mark.parametrize("name", ["california_housing", "winequality-white", "winequality-red"])
def test_tables(public_data, manifest, name):
    entry = manifest["tables"][name]
    frame = (
        pd.read_csv(public_data / entry["file"], sep=entry["delimiter"]).drop(columns=entry["text_columns"]).dropna()
    )
    target = frame.pop(entry["target"])
    flags = ["--target", entry["target"], "--columns", ",".join(frame), "--intercept", "--drop-missing", "--json"]
    report = strict_json(call("solve", public_data / entry["file"], *flags).stdout)
    assert report["column_names"] == ["intercept", *frame]
    np.testing.assert_allclose(report["x"], np.linalg.lstsq(np.c_[np.ones(len(frame)), frame], target)[0], rtol=1e-7)


@pytest.mark.slow
def test_info_survives_every_file_and_its_addresses_open(public_data):
    opened = 0
    for entry in json.loads((public_data / "files/MANIFEST.json").read_text())["files"]:
        path = public_data / "files" / entry["file"]
        shown = call("info", path).stdout
        for array in strict_json(call("info", path, "--json").stdout)["arrays"]:
            if array["problem"] is None:
                assert array["address"] in shown
                with open_matrix(array["address"]) as matrix:
                    assert matrix.shape[0] == array["shape"][0]
                    opened += 1
    assert opened > 70
