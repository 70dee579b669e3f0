"""What is written is what the formats' own libraries read back."""

import json
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

from oocsolve import gallery
from oocsolve.errors import InputError
from oocsolve.storage.output import Destination


def stored(path, key=""):
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix == ".zarr":
        return zarr.open_array(path, path=key, mode="r")[...]
    with h5py.File(path) as file:
        return file[key or "x"][...]


def root(path):
    return zarr.open(path, mode="r") if path.suffix == ".zarr" else h5py.File(path)


@pytest.mark.parametrize("name", ["x.npy", "out.h5", "out.zarr"])
@pytest.mark.parametrize("dtype", ["f8", ">f4", "c16", "i2", "?"])
@pytest.mark.parametrize("shape", [(7,), (7, 1), (5, 3), (0, 3)])
def test_save_round_trip(tmp_path, name, dtype, shape):
    values = np.random.default_rng(0).integers(0, 3, shape).astype(dtype, order="F")
    Destination.parse(tmp_path / name).save(values)
    back = stored(tmp_path / name)
    assert (back.shape, back.dtype.name) == (shape, values.dtype.name)
    np.testing.assert_array_equal(back, values)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "compression"),
    [("o.h5", c) for c in (None, "gzip", "lzf")] + [("o.zarr", c) for c in (None, "gzip", "none")],
)
@pytest.mark.parametrize("chunks", [None, (16, 11), (7, 4), (500, 1)])
def test_blocks_of_any_height(tmp_path, name, compression, chunks):
    values = np.random.default_rng(1).standard_normal((101, 11))
    with Destination.parse(f"{tmp_path / name}::deep/A").writing() as out:
        writer = out.dense(values.shape, "f8", chunks=chunks, compression=compression)
        for start, stop in [(0, 1), (1, 1), (1, 40), (40, 43), (43, 101)]:
            writer.write(start, values[start:stop])
    np.testing.assert_array_equal(stored(tmp_path / name, "deep/A"), values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o.h5", "o.zarr"])
def test_tall_chunks_are_written_in_bounded_memory(tmp_path, name):
    Destination.parse(tmp_path / f"warm-{name}").save(np.ones(1))
    values = np.arange(90_000 * 100, dtype=float).reshape(-1, 100)
    tracemalloc.start()
    with Destination.parse(tmp_path / name).writing() as out:
        writer = out.dense(values.shape, "f8", chunks=(80_000, 3), compression="none")
        for start in range(0, len(values), 7000):
            writer.write(start, values[start : start + 7000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 28e6 < values.nbytes / 2
    assert np.array_equal(stored(tmp_path / name), values)


def test_default_chunks_suit_rows_and_none_is_missing(tmp_path):
    zeros = np.zeros((3000, 400))
    Destination.parse(tmp_path / "o.zarr").save(zeros)
    Destination.parse(tmp_path / "o.h5").save(zeros)
    array = zarr.open_array(tmp_path / "o.zarr", mode="r")
    assert array.chunks[1] == 400
    assert 1e6 < array.chunks[0] * 3200 < 4e6
    assert array.nchunks_initialized == array.nchunks > 1
    assert array.compressors[0].checksum
    with h5py.File(tmp_path / "o.h5") as file:
        assert file["x"].chunks is None


@pytest.mark.parametrize("name", ["o.h5", "o.zarr"])
@pytest.mark.parametrize("density", [0, 0.001, 0.4])
def test_sparse_beside_dense(tmp_path, name, density):
    matrix = scipy.sparse.random_array((900, 500), density=density, format="csr", random_state=2)
    with Destination.parse(tmp_path / name, default_key="A").writing() as out:
        writer = out.sparse(matrix.shape, "f8")
        out.dense((900,), "f8", "b").write(0, np.ones(900))
        for start in range(0, 900, 250):
            writer.append(matrix[start : start + 250])
    group = root(tmp_path / name)["A"]
    assert (group.attrs["encoding-type"], list(group.attrs["shape"])) == ("csr_matrix", [900, 500])
    assert group["indptr"].dtype == np.int64
    for member in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(group[member][...], getattr(matrix, member))
    assert stored(tmp_path / name, "b").sum() == 900


@pytest.mark.parametrize("name", ["o.h5", "o.zarr"])
@pytest.mark.parametrize("existing", [False, True])
def test_attributes(tmp_path, name, existing):
    path = tmp_path / name
    if existing:
        (h5py.File(path, "w").close() if name == "o.h5" else zarr.create_group(path))
    names = [f"température {i}" for i in range(9000)]
    many = {f"option_{i}": f"value {i}" for i in range(30)}
    attrs = {"columns": names, "ok": np.True_, "passes": np.float32(2.5), "seed": 2**70, "none": []}
    attrs |= {"input": "bad\udcff\0name", "rank": None, "condition": np.inf, **many}
    Destination.parse(f"{path}::x").save(np.ones(3), attrs)
    back = dict(root(path)["x"].attrs)
    assert list(back["columns"]) == names
    assert (back["ok"], back["passes"], int(back["seed"]), len(back["none"])) == (True, 2.5, 2**70, 0)
    assert (back["input"], float(back["condition"])) == (r"bad\udcff\x00name", np.inf)
    assert back["oocsolve_format"] == 1
    assert many.items() <= {name: back[name] for name in many}.items()
    assert "rank" not in back
    if name == "o.zarr":
        json.loads((path / "x" / "zarr.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_still_opens_a_store_that_was_added_to(tmp_path, version):
    xarray = pytest.importorskip("xarray")
    path = tmp_path / "o.zarr"
    xarray.Dataset({"t": ("time", [1.0, 2.0])}).to_zarr(path, zarr_format=version, consolidated=True)
    Destination.parse(path).save(np.ones(5))
    Destination.parse(path, overwrite=True).save(np.arange(3.0))
    Destination.parse(f"{path}::more/y").save(np.arange(4.0))
    dataset = xarray.open_zarr(path, consolidated=True)
    assert (list(dataset["t"].values), list(dataset["x"].values)) == ([1, 2], [0, 1, 2])
    assert zarr.open_consolidated(path, mode="r")["more/y"][3] == 3


@pytest.mark.parametrize(
    ("name", "misuse", "message"),
    [
        ("o.h5", lambda out: out.dense((4,), "f8").write(0, np.ones(3)), "3 of its 4 rows"),
        ("o.zarr", lambda out: out.sparse((4, 2), "f8"), "0 of its 4 rows"),
        ("o.h5", lambda out: out.dense((4,), "f8").write(1, np.ones(3)), "row 0 is next"),
        ("o.h5", lambda out: out.dense((4, 2), "f8").write(0, np.ones((4, 1))), "does not fit"),
        ("o.npy", lambda out: out.dense((4,), "f8").write(0, np.ones(5)), "does not fit"),
        ("o.npy", lambda out: out.dense((1,), "f8").write(0, np.array([1j])), "cannot keep"),
        ("o.npy", lambda out: out.sparse((4, 2), "f8"), "sparse"),
        ("o.npy", lambda out: [out.dense((4,), "f8", key) for key in "ab"], "second array"),
        ("o.zarr", lambda out: [out.dense((4,), "f8", key) for key in ("a", "a/b")], "clash"),
        ("o.h5", lambda out: out.dense((4,), "f8", compression="zstd"), "none, gzip, lzf"),
        ("o.h5", lambda out: out.dense((4, 4), "f8", chunks=(0, 4)), "positive"),
        ("o.h5", lambda out: out.dense((4,), "f8", attrs={"a": {}}), "attribute 'a'"),
        ("o.zarr", lambda out: out.dense((2, 2, 2), "f8"), "vector or a matrix"),
    ],
)
def test_misuse_writes_nothing(tmp_path, name, misuse, message):
    with pytest.raises(InputError, match=message), Destination.parse(tmp_path / name).writing() as out:
        misuse(out)
    assert not list(tmp_path.iterdir())


def test_npy_needs_no_other_library(tmp_path):
    code = (
        "import sys; from oocsolve.storage.output import Destination;"
        "Destination.parse('x.npy').save([1.0]); assert not {'h5py', 'zarr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_large_hdf5_array_begins_at_a_disk_block(tmp_path):
    gallery.problem("gaussian", 2000, 100).write(tmp_path / "s.h5")
    with h5py.File(tmp_path / "s.h5") as file:
        assert file["A"].id.get_offset() % 4096 == 0
