"""Files as other programs write them."""

import json

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading import check_matrix, everything, sample

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.listing import list_arrays
from oocsolve.storage.opening.sources import open_matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
VALUES = sample((6, 4))


def check(source, expected, **options):
    with open_matrix(source) as matrix:
        check_matrix(matrix, expected, **options)
        return matrix


@pytest.mark.parametrize(
    "options", [{}, {"chunks": (2, 3), "compression": "gzip"}, {"chunks": (2, 3), "compression": "lzf"}]
)
@pytest.mark.parametrize("fields", [[("real", "f8"), ("imag", "f8")], [("imag", ">i2"), ("real", ">i2")]])
def test_matlab_complex(tmp_path, options, fields):
    stored = np.zeros((4, 6), fields)
    stored["real"], stored["imag"] = sample((4, 6), "i1"), sample((4, 6), "i1", seed=1)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", data=stored, **options).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("name", data=np.ones((3, 1), "u2")).attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/a"] = np.eye(2)
    assert check(tmp_path / "a.mat", (stored["real"] + 1j * stored["imag"]).T).layout.by_column
    with pytest.raises(InputError, match="MATLAB char"):
        open_matrix(f"{tmp_path}/a.mat::name")


def test_jld2_is_known_by_its_user_block(tmp_path):
    with h5py.File(tmp_path / "a.jld2", "w", userblock_size=512) as file:
        file["A"], file["b"] = VALUES.T, VALUES[:, 0]
    with open(tmp_path / "a.jld2", "r+b") as file:
        file.write(b"HDF5-based Julia Data Format, version 0.1.1")
    check(f"{tmp_path}/a.jld2::A", VALUES)
    check(f"{tmp_path}/a.jld2::b", VALUES[:, 0])
    with h5py.File(tmp_path / "a.jld2") as file:
        check(file["A"], VALUES)


@pytest.mark.parametrize(("dtype", "mode"), [("i4", "integer"), ("i1", "logical")])
def test_r_missing_values(tmp_path, dtype, mode):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = np.array([[1, 0, 1], [0, np.iinfo(dtype).min, 1]], dtype)
        file["A"].attrs.update({"rhdf5-NA.OK": [1], "storage.mode": mode})
    assert "R's NA" in check(tmp_path / "a.h5", [[1, 0], [0, np.nan], [1, 1]]).warnings()[0]


def netcdf(path, dtype, rows=6, **options):
    file = netCDF4.Dataset(path, "w")
    file.createDimension("row", rows)
    file.createDimension("column", 4)
    file.createVariable("column", "i4", ("column",))[:] = range(4)
    return file, file.createVariable("A", dtype, ("row", "column"), **options)


@pytest.mark.parametrize(
    ("dtype", "fill", "attributes"),
    [
        ("i2", -999, {"scale_factor": 0.25, "add_offset": 3.0}),
        ("i1", -1, {"_Unsigned": "true"}),
        ("i2", None, {"missing_value": np.array([5, -7], "i2")}),
        ("i2", None, {"valid_range": np.array([-50, 50], "i2")}),
        ("f4", None, {"valid_min": np.float32(0)}),
        ("f4", None, {}),
        ("f8", None, {}),
    ],
)
def test_netcdf_agrees_with_its_own_library(tmp_path, dtype, fill, attributes):
    file, variable = netcdf(tmp_path / "a.nc", dtype, fill_value=fill, compression="zlib", fletcher32=True)
    variable.set_auto_maskandscale(False)
    variable[:5] = np.arange(-79, 81, 8).reshape(5, 4)  # The last row is never written.
    variable.setncatts(attributes)
    file.close()
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["A"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[5]).all()
    assert "masked cells" in check(tmp_path / "a.nc", expected).warnings()[0]


def test_a_netcdf_variable_shorter_than_its_dimension(tmp_path):
    file, variable = netcdf(tmp_path / "a.nc", "f8", rows=None)
    variable[:3] = VALUES[:3]
    file.createVariable("b", "f8", ("row",))[:5] = VALUES[:5, 0]
    file.close()
    check(f"{tmp_path}/a.nc::b", VALUES[:5, 0])
    with pytest.raises(StorageError, match="never written beyond row 2"):
        open_matrix(f"{tmp_path}/a.nc::A")


def test_cf_attributes_outside_netcdf(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["packed"], file["own"] = np.eye(2, dtype="i2"), np.eye(2)
        file["packed"].attrs["scale_factor"] = file["own"].attrs["scale_factor"] = 0.5
        file["holes"] = [1.0, -9.0]
        file["holes"].attrs["missing_value"] = -9.0
    check(f"{tmp_path}/a.h5::packed", np.eye(2) / 2)
    check(f"{tmp_path}/a.h5::holes", [1, np.nan])
    assert "used as they are" in check(f"{tmp_path}/a.h5::own", np.eye(2)).warnings()[0]


@pytest.mark.parametrize("version", [2, 3, "netcdf"])
@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -99}, {"_FillValue": -9999.0}]
)
def test_xarray(tmp_path, version, encoding):
    values = sample((6, 4), "i1") / 4
    values[2, 1] = np.nan
    dataset = xr.Dataset({"A": (("y", "x"), values)}, coords={"x": range(4)})
    if version == "netcdf":
        dataset.to_netcdf(tmp_path / "a", encoding={"A": encoding})
    else:
        dataset.to_zarr(tmp_path / "a", zarr_format=version, encoding={"A": encoding})
    check(tmp_path / "a", values)
    check(dataset["A"], values)
    for options in ({}, {"chunks": {}}, {"mask_and_scale": False}, {"mask_and_scale": False, "chunks": {}}):
        with xr.open_dataset(tmp_path / "a", engine="netcdf4" if version == "netcdf" else "zarr", **options) as lazy:
            np.testing.assert_array_equal(everything(open_matrix(lazy["A"].T)), values.T)
            np.testing.assert_array_equal(open_matrix(lazy["A"][:, 1]).read_rows(1, 5), values[1:5, 1:2])
            assert not lazy["A"].variable._in_memory


@pytest.mark.parametrize("stored", ["i2", "f4"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_dataarray_is_unpacked_exactly_once(tmp_path, stored, chunks):
    values = sample((6, 4), "i1") / 4
    encoding = {"A": {"dtype": stored, "scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -999}}
    xr.Dataset({"A": (("y", "x"), values)}).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    with xr.open_dataset(tmp_path / "a.nc", mask_and_scale=False, chunks=chunks) as file:
        raw = file["A"]
        packed = open_matrix(raw)
        np.testing.assert_array_equal(everything(packed), values)
        assert not packed.warnings()
        with xr.set_options(keep_attrs=True):
            by_arithmetic = raw * 0.25 + 1
        with xr.open_dataset(tmp_path / "a.nc", chunks=chunks) as decoded:
            relabelled = decoded["A"].assign_attrs(raw.attrs)
            for source in (by_arithmetic, raw.copy(data=values), relabelled, xr.DataArray(values, attrs=raw.attrs)):
                matrix = open_matrix(source, transpose=True)
                np.testing.assert_array_equal(everything(matrix), values.T)
                assert "used as they are" in matrix.warnings()[0]


@pytest.mark.parametrize("chunks", [None, {"y": 20}])
@pytest.mark.parametrize(
    ("rows", "packing"),
    [
        (50, {"scale_factor": 0.01}),
        (50, {"scale_factor": 0.01, "_FillValue": -999}),
        (2, {"scale_factor": 0.001, "_FillValue": -32768}),
        (2, {"scale_factor": 0.37, "add_offset": 280.1, "_FillValue": -999}),
        (50, {"scale_factor": 10.0, "_FillValue": -999}),
    ],
)
def test_packed_integers_are_unpacked_after_a_cast_and_not_after_arithmetic(tmp_path, chunks, rows, packing):
    stored = np.random.default_rng(0).integers(-900, 900, (rows, 3), "i2")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["A"] = stored
        file["A"].attrs.update({key: np.int16(v) if key == "_FillValue" else v for key, v in packing.items()})
    scale, offset = packing["scale_factor"], packing.get("add_offset", 0)
    with xr.open_dataset(tmp_path / "a.nc", mask_and_scale=False) as file, xr.set_options(keep_attrs=True):
        raw = file["A"].rename(dict(zip(file["A"].dims, "yx", strict=True)))
        raw = raw.chunk(chunks) if chunks else raw
        casts = [raw.astype("f8"), raw.astype("f4"), raw.where(raw != -999)]
        for source in (*casts, raw * scale + offset, (raw * scale + offset).astype("f4")):
            for part, wanted in ((source, stored), (source[:, 1], stored[:, 1:2])):
                matrix = open_matrix(part)
                np.testing.assert_allclose(everything(matrix), wanted * scale + offset, rtol=1e-6)
                assert len(matrix.warnings()) == 1


def test_integers_that_no_file_vouches_for_are_unpacked_with_a_warning():
    matrix = open_matrix(xr.DataArray(sample((6, 4), "i2"), attrs={"scale_factor": 0.5}))
    np.testing.assert_array_equal(everything(matrix), sample((6, 4), "i2") / 2)
    assert "taken to be packed" in matrix.warnings()[0]


def test_cells_that_netcdf_left_unwritten_do_not_pass_through_xarray(tmp_path):
    file, variable = netcdf(tmp_path / "a.nc", "f8")
    variable[:5] = VALUES[:5]
    file.close()
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        check(dataset["A"], np.vstack([VALUES[:5], np.full(4, np.nan)]), pickles=False)


FRAME = pd.DataFrame(
    {"z": [1, 2, 3], "é b": [0.5, 1.5, np.nan], "a": [7, 8, 9], "flag": [True, False, True], "c": [3.0, 2, 1]}
)
FORMS = [
    {},
    {"complevel": 1},
    {"format": "table"},
    {"format": "table", "data_columns": ["a"], "complib": "blosc", "complevel": 1},
]


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("labels", [FRAME.columns, [4, 2, 0, 1, 3]])
def test_pandas_frames_keep_their_column_order(tmp_path, options, labels):
    frame = FRAME.set_axis(labels, axis=1)
    frame.to_hdf(tmp_path / "a.h5", key="frame", **options)
    matrix = check(tmp_path / "a.h5", frame.to_numpy(float))
    assert (matrix.column_names, matrix.warnings()) == (tuple(map(str, labels)), ())


@pytest.mark.parametrize("form", ["fixed", "table"])
def test_pandas_series_row_labels_and_long_frames(tmp_path, form):
    long = pd.DataFrame(sample((30_000, 3)), columns=list("abc")).astype({"b": "f4"})
    for key, item in {"series": FRAME["a"], "labelled": FRAME.set_index(["z", "a"]), "long": long}.items():
        item.to_hdf(tmp_path / "a.h5", key=key, format=form)
        check(f"{tmp_path}/a.h5::{key}", item.to_numpy(float))


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize(
    ("form", "column"),
    [(form, column) for form in ("fixed", "table") for column in (list("xyz"), pd.date_range("2020", periods=3))]
    + [("table", pd.Categorical([5, 6, 5]))],
)
def test_a_pandas_column_that_is_not_numbers(tmp_path, form, column):
    FRAME.assign(other=column).to_hdf(tmp_path / "a.h5", key="frame", format=form)
    with pytest.raises(InputError, match=r"'other'.*not numbers"):
        open_matrix(tmp_path / "a.h5")


def test_a_pickle_in_a_frame_is_never_run(tmp_path):
    FRAME.to_hdf(tmp_path / "a.h5", key="frame", format="table")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["frame"].attrs["non_index_axes"] = np.bytes_(f"cos\nmkdir\n(V{(tmp_path / 'ran').as_posix()}\ntR.")
    with open_matrix(tmp_path / "a.h5") as matrix:
        assert "cannot be known" in matrix.warnings()[0]
        np.testing.assert_array_equal(everything(matrix), FRAME[list(matrix.column_names)].to_numpy(float))
    assert not (tmp_path / "ran").exists()


def test_listing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=np.ones((40, 60), "f4"), chunks=(10, 60), compression="gzip")
        file["A"].attrs["MATLAB_class"] = "single"
        file["g/b"], file["cube"], file["null"] = np.ones(5), np.ones((2, 2, 2)), h5py.Empty("f8")
        file["dangling"] = h5py.SoftLink("/nowhere")
        file.create_group("X").attrs["shape"] = (1, 9)
        file["X/data"], file["X/indices"], file["X/indptr"] = [1.0], [3], [0, 1]
    entries = {entry.address.partition("::")[2]: entry for entry in list_arrays(tmp_path / "a.h5", OpenOptions())}
    assert {key for key, entry in entries.items() if entry.problem} == {"null", "dangling"}
    dense = entries["A"]
    assert (dense.shape, dense.chunks, dense.dtype, dense.size) == ((60, 40), (60, 10), "float32", 9600)
    assert (dense.format, 0 < dense.stored < 1000) == ("MATLAB v7.3, gzip", True)
    assert (entries["X"].shape, entries["X"].nonzeros, entries["cube"].shape) == ((1, 9), 1, (2, 2, 2))
    assert list_arrays(f"{tmp_path}/*.h5::g", OpenOptions()) == [entries["g/b"]]


@pytest.mark.slow
def test_files_written_by_the_real_tools(public_data):
    folder = public_data / "files"
    for file in json.loads((folder / "MANIFEST.json").read_text())["files"]:
        path = folder / file["file"]
        entries = {entry.address: entry for entry in list_arrays(path, OpenOptions())}
        for entry in entries.values():
            if entry.problem is None:
                open_matrix(entry.address).close()
        for other in file["not_matrices"]:
            with pytest.raises(InputError):
                open_matrix(f"{path}::{other['key']}")
        for known in file["matrices"]:
            entry = entries[f"{path}::{known['key']}".removesuffix("::")]
            if file["file"].startswith("r/") and known["frobenius"] == 0:
                assert "never written" in entry.problem
                continue
            with open_matrix(entry.address, transpose=known["layout"] == "unmarked-column-major") as matrix:
                values = everything(matrix)
                check_matrix(matrix, values)
                assert bool(matrix.warnings()) == ("nan_count" in known)
            first_row = [
                complex(*cell) if isinstance(cell, list) else np.nan if cell is None else cell
                for cell in known["first_row"]
            ]
            assert (list(values.shape), np.isnan(values).sum()) == (known["shape"], known.get("nan_count", 0))
            norm = known.get("frobenius_ignoring_nan", known["frobenius"])
            np.testing.assert_allclose(np.linalg.norm(np.nan_to_num(values)), norm, rtol=1e-6)
            np.testing.assert_allclose(values[:1].ravel()[: len(first_row)], first_row, rtol=1e-6)
