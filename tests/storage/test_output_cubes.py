"""An x that takes the trailing axes of b, with their names and coordinates."""

import h5py
import numpy as np
import pytest
import xarray as xr
from in_process import call
from reading import sample

pytestmark = pytest.mark.filterwarnings("ignore:.*onsolidated metadata")

A, B = sample((9, 2)), sample((9, 4, 5), seed=1)
X = np.linalg.lstsq(A, B.reshape(9, -1))[0].reshape(2, 4, 5)
LATITUDES = [10.0, 20.0, 30.0, 45.0]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", B)
    data = xr.Dataset({"sst": (("time", "lat", "lon"), B)}, {"lat": ("lat", LATITUDES, {"units": "degrees_north"})})
    data.to_netcdf("b.nc")
    data.to_zarr("b.zarr")
    data.to_zarr("v2.zarr", zarr_format=2)


def run(b, output):
    call("solve", "A.npy", b, "-o", output, "--overwrite")


def test_an_unlabelled_cube_gives_only_its_shape():
    run("b.nc", "x.npy")
    run("b.npy[:, 1:]", "x.h5")
    np.testing.assert_allclose(np.load("x.npy"), X)
    with h5py.File("x.h5") as file:
        assert list(file) == ["x"]
        np.testing.assert_allclose(file["x"], X[:, 1:])


@pytest.mark.parametrize(("b", "output"), [("b.zarr", "x.h5"), ("b.nc::sst", "x.zarr"), ("b.nc", "v2.zarr")])
def test_xarray_opens_a_map_and_other_coordinates_are_never_replaced(b, output):
    for text, rows, name in (("", np.s_[:], "lat"), ("", np.s_[:], "lat"), ("[:, 1:]", np.s_[1:], "lat_2")):
        run(b + text, output)
        with xr.open_dataset(output, engine="zarr" if output.endswith("zarr") else "netcdf4") as data:
            assert data.x.dims == ("x_row", name, "lon")
            np.testing.assert_allclose(data.x, X[:, rows])
            assert (data[name].values.tolist(), data[name].units) == (LATITUDES[rows], "degrees_north")
            assert data.lat.values.tolist() == LATITUDES
