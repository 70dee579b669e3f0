"""convert, as a function and as a command. What it wrote is read back with h5py and zarr themselves."""

import json
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import scipy.sparse
import typer
import zarr
from typer.testing import CliRunner

from oocsolve import convert
from oocsolve.cli.convert import convert as command
from oocsolve.errors import BudgetError, InputError
from oocsolve.storage.opening.sources import open_matrix


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("größe;[red]y;town\n1,5;2;Oslo\n;3;Rome\n4;5;Bern\n", encoding="utf-8")


def stored(address):
    path, key = address.split("::")
    if path.endswith(".zarr"):
        return zarr.open_array(path, path=key, mode="r")[...]
    with h5py.File(path) as file:
        return file[key][...]


@pytest.mark.parametrize(("place", "b"), [("o.h5", "o.h5::b"), ("o.zarr", "o.zarr::b"), ("o.h5::r/X", "o.h5::r/b")])
def test_a_table_keeps_its_names(place, b):
    done = convert("t.csv", place, target="[red]y", columns=["größe"], intercept=True, drop_missing=True)
    assert (done.b, done.shape, done.sparse, done.dropped_rows) == (b, (2, 2), False, 1)
    assert stored(done.A).tolist() == [[1, 1.5], [1, 4]]
    assert stored(done.b).tolist() == [2, 5]
    with open_matrix(done.A) as A, open_matrix(done.b) as rhs:
        assert (A.column_names, rhs.column_names) == (("intercept", "größe"), ("[red]y",))


@pytest.mark.parametrize("dtype", ["?", "i1", ">i2", "f2", "f4", "f8", "c8"])
@pytest.mark.parametrize("place", ["o.h5", "o.zarr"])
def test_narrow_types_stay_narrow(dtype, place):
    values = np.arange(-6, 6).reshape(4, 3).astype(dtype)
    np.save("A.npy", values)
    written = stored(convert("A.npy", place, transpose=True).A)
    assert np.array_equal(written, values.T)
    assert written.itemsize == values.itemsize


def test_a_type_that_proves_too_narrow_is_widened():
    values = np.ones((40_000, 4), "i2")
    values[-1, -1] = -999
    with h5py.File("in.nc", "w") as file:
        file.create_dataset("A", data=values).attrs["_FillValue"] = np.int16(-999)
    with open_matrix("in.nc") as matrix:
        matrix.layout = replace(matrix.layout, format="HDF5")
        written = stored(convert(matrix, "o.h5", memory="4MB").A)
        assert matrix.read_rows(0, 1).tolist() == [[1] * 4]
    assert np.array_equal(written, np.where(values < 0, np.nan, values), equal_nan=True)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("transpose", [False, True])
def test_sparse_stays_sparse(form, transpose):
    A = scipy.sparse.random_array((9000, 700), density=0.03, format=form, dtype="f4", rng=0)
    scipy.sparse.save_npz("A.npz", A, compressed=False)
    done = convert("A.npz", "o.h5", memory="8MB", transpose=transpose)
    members = tuple(stored(f"{done.A}/{name}") for name in ("data", "indices", "indptr"))
    assert (done.sparse, members[0].dtype) == (True, np.float32)
    assert (scipy.sparse.csr_array(members, done.shape) != (A.T if transpose else A)).nnz == 0


@pytest.mark.parametrize(("chunks", "passes"), [(None, 1), ((130, 200), 1), ((8000, 2), 2)])
def test_no_layout_is_read_many_times(chunks, passes):
    values = np.random.default_rng(0).standard_normal((8000, 200))
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("A", data=values, chunks=chunks, compression=chunks and "lzf")
    done = convert("in.h5", "o.zarr", memory="4MB", compression="none")
    assert np.array_equal(stored(done.A), values)
    assert done.bytes_read == pytest.approx(passes * values.nbytes, rel=0.1)


def test_a_chunk_beyond_the_budget_names_a_budget_that_works():
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("A", data=np.ones((2000, 500)), chunks=(2000, 500), compression="gzip")
    with pytest.raises(BudgetError) as error:
        convert("in.h5", "o.h5", memory="4MB")
    assert stored(convert("in.h5", "o.h5", memory=error.value.needed).A).sum() == 1e6


@pytest.mark.parametrize(
    ("place", "options", "message"),
    [
        ("old.h5", {"target": "y"}, r"old\.h5::b.*overwrite"),
        ("o.h5", {"compression": "rar"}, "no compression 'rar'"),
        ("o.h5::b", {"target": "y"}, "clash"),
        ("o.npy", {}, r"\.h5 or \.zarr"),
        ("o.h5", {"scratch": "nowhere"}, "scratch folder"),
    ],
)
def test_the_destination_is_checked_before_the_source_is_opened(tmp_path, place, options, message):
    with h5py.File("old.h5", "w") as file:
        file["b"] = [1]
    with pytest.raises(InputError, match=message):
        convert("absent.csv", place, **options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.h5", "t.csv"]


def test_only_an_earlier_output_is_overwritten():
    convert(np.ones((2, 2)), "o.h5")
    assert stored(convert(np.eye(2), "o.h5", overwrite=True).A).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match="input"):
        convert("o.h5::A", "o.h5", overwrite=True, transpose=True)


def run(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, arguments)


@pytest.mark.parametrize("place", [["o.h5"], ["-o", "o.h5"]])
def test_the_command_prints_json_on_stdout_and_plain_notes_on_stderr(place):
    result = run("t.csv", *place, "--target", "größe", "--columns", "[red]y", "--drop-missing", "--json")
    report = json.loads(result.stdout)
    assert (report["A"], report["shape"], report["dropped_rows"]) == ("o.h5::A", [2, 1], 1)
    assert "dropped 1 of 3 rows" in result.stderr


@pytest.mark.parametrize("place", [[], ["a.h5", "-o", "b.h5"]])
def test_the_command_needs_one_destination(place):
    assert isinstance(run("t.csv", *place).exception, InputError)


# VmHWM, unlike ru_maxrss, does not inherit the peak of the process that started this one.
PEAK = """
import re, sys, h5py, pyarrow.csv, pyarrow.parquet, scipy.sparse
from oocsolve import convert
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
print(convert(sys.argv[1], "o.h5", memory="16MB").shape[0], peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["big.csv", "big.parquet", "big.mtx"])
def test_peak_memory_is_far_below_the_size_of_the_data(tmp_path, name):
    rows, rng = 400_000, np.random.default_rng(0)
    table = pa.table({f"c{i}": rng.integers(0, 1000, rows) for i in range(35)})
    if name == "big.csv":
        pyarrow.csv.write_csv(table, name)
    elif name == "big.parquet":
        pyarrow.parquet.write_table(table, name, row_group_size=rows)
    else:
        entries = b"".join(b"%d 7 0.5\n" % row for row in rng.integers(1, rows, 10_000)) * 400
        (tmp_path / name).write_bytes(b"%%MatrixMarket matrix coordinate real general\n400000 9 4000000\n" + entries)
    output = subprocess.run([sys.executable, "-c", PEAK, name], capture_output=True, check=True, text=True)
    converted, growth = map(int, output.stdout.split())
    assert converted == rows
    assert growth < 64_000_000
    for path in tmp_path.iterdir():
        path.unlink()
