"""A cube of series is solved pixel by pixel, and a gap in one series leaves the others alone."""

import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray
from in_process import call
from systems import dense_answer, error, normal, resumed_at_every_pause, run, strict_json
from tiers import slow_except

from oocsolve import QR, InputError, convert, plan, solve

TREND = np.c_[np.arange(40.0), np.ones(40)]


def with_gaps(rows, columns):
    """Whole series, empty ones, two shared kinds of gap, a gap of its own, and a series with one value."""
    b = normal(rows, columns)
    b[:, 1::5] = b[3:9, 2::5] = b[::4, 3::10] = b[11, 4] = b[1:, 5] = np.nan
    return b


def series_by_series(A, b, fewest, ridge=0.0, weights=None):
    roots = np.ones(len(A)) if weights is None else np.sqrt(weights)
    x = np.full((A.shape[1], b.shape[1]), np.nan, np.result_type(A, b))
    for j, column in enumerate(b.T):
        if (kept := ~np.isnan(column)).sum() >= fewest:
            x[:, j] = dense_answer((A * roots[:, None])[kept], (column * roots)[kept], ridge)
    return x


def assert_same(x, answer, tolerance=1e-6):
    assert np.array_equal(np.isnan(x), np.isnan(answer))
    assert error(np.nan_to_num(x), np.nan_to_num(answer)) < tolerance


@pytest.mark.parametrize("memory", ["100MB", "400kB"])
def test_x_has_the_trailing_shape_of_b(memory):
    b = normal(40, 30, 50)
    result = solve(TREND, b, memory=memory, x0=np.ones((2, 30, 50)))
    assert error(result.x, dense_answer(TREND, b.reshape(40, -1)).reshape(2, 30, 50)) < 1e-12


def test_the_trailing_axes_of_a_are_its_columns():
    A, b = normal(40, 2, 3), normal(40)
    assert error(solve(A, b).x, dense_answer(A.reshape(40, 6), b)) < 1e-12


@pytest.mark.parametrize("ridge", [0, 0.5])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("shape", [(40, 6), (40, 90)])
@pytest.mark.parametrize("method", slow_except(["auto", "lsqr", "cholesky", "block_cg"], "auto"))
def test_each_series_uses_its_own_rows(method, shape, form, ridge):
    A, b = normal(*shape), with_gaps(40, 14) * (1 + 1j)
    result = solve(form(A), b, skip_nan=True, method=method, ridge=ridge)
    assert_same(result.x, series_by_series(A, b, 1 if ridge or shape[0] < shape[1] else 6, ridge))
    assert result.residual_norm == pytest.approx(np.sqrt(np.nansum(abs(b - A @ result.x) ** 2)), abs=1e-6)
    assert not result.warnings or shape[0] < shape[1]


def test_with_weights_and_with_a_vector():
    A, b, weights = normal(40, 3), with_gaps(40, 14), np.linspace(1, 3, 40)
    answer = series_by_series(A, b, 3, weights=weights)
    assert_same(solve(A, b, skip_nan=True, weights=weights).x, answer, 1e-12)
    assert error(solve(A, b[:, 2], skip_nan=True, weights=weights).x, answer[:, 2]) < 1e-12


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_a_row_of_weight_zero_is_no_value(ridge):
    b, weights = with_gaps(40, 14), np.r_[0, 0, np.ones(38)]
    result = solve(TREND, b, skip_nan=True, weights=weights, ridge=ridge)
    assert_same(result.x, series_by_series(TREND[2:], b[2:], 1 if ridge else 2, ridge), 1e-12)
    assert not result.warnings


def test_a_result_with_gaps_can_be_the_next_start():
    b = with_gaps(40, 14)
    start = solve(TREND, b, skip_nan=True).x
    assert_same(solve(TREND, 2 * b, skip_nan=True, x0=start).x, series_by_series(TREND, 2 * b, 2), 1e-12)


def test_a_long_series_that_is_streamed(tmp_path):
    A, b = normal(30_000, 3), with_gaps(30_000, 6)
    np.save(tmp_path / "b.npy", b)
    assert_same(solve(A, tmp_path / "b.npy", skip_nan=True, memory="500kB").x, series_by_series(A, b, 3), 1e-12)


@pytest.mark.parametrize("chunks", [None, (1, 50, 100), (40, 5, 10)])
def test_a_masked_cube_in_batches_holds_the_budget(tmp_path, chunks):
    b = with_gaps(40, 5000)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("sst", data=b.reshape(40, 50, 100), chunks=chunks)
    arguments, options = (TREND, f"{tmp_path}/c.h5::sst"), {"skip_nan": True, "memory": "1MB"}
    assert "batches" in plan(*arguments, **options).reason
    solve(*arguments, **options)  # Imports are not the budget's.
    tracemalloc.start()
    result = solve(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4e6
    assert_same(result.x.reshape(2, -1), series_by_series(TREND, b, 2), 1e-12)
    assert result.io.bytes_read < 2.1 * b.nbytes
    assert "too few values, and so NaN in x: 1,001." in result.message


def test_a_run_for_each_pattern_of_gaps_resumes(tmp_path):
    A, b = normal(40, 3), np.delete(with_gaps(40, 14), [1, 5, 6, 11], axis=1)
    result = resumed_at_every_pause(tmp_path, A, b, skip_nan=True, memory="1MB", group_rows=10, method=QR(stable=True))
    assert_same(result.x, series_by_series(A, b, 3), 1e-12)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("part", ["", "[3:, 7:, 4:95]"])
def test_square_chunks_are_read_once(tmp_path, part, dtype):
    """A band of chunks at the same latitudes would not fit in this budget."""
    values = (100 * normal(43, 50, 110)).astype(dtype)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        stored = file.create_dataset("sst", data=values, chunks=(20, 25, 12), compression="lzf").id.get_storage_size()
    b = values[3:, 7:, 4:95] if part else values
    A, x0 = normal(len(b), 1) @ normal(1, 2), normal(2, *b.shape[1:], seed=1)
    result = solve(A, f"{tmp_path}/c.h5::sst{part}", memory="900kB", x0=x0)
    assert error(result.x.reshape(2, -1), dense_answer(A, b.reshape(len(b), -1), x0=x0.reshape(2, -1))) < 1e-12
    assert (result.io.scratch_bytes, result.io.bytes_read < 1.3 * stored) == (0, True)


def test_a_bad_value_in_square_chunks_is_named_by_its_place_in_the_cube(tmp_path):
    values = normal(40, 50, 110)
    values[7, 31, 59] = np.inf
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("sst", data=values, chunks=(20, 25, 12), compression="lzf")
    for skip_nan in (False, True):
        with pytest.raises(InputError, match=f"row 7, column {31 * 110 + 59},"):
            solve(TREND, f"{tmp_path}/c.h5::sst", memory="900kB", skip_nan=skip_nan)


def test_masked_cells_are_gaps_and_need_no_warning():
    b = with_gaps(40, 14)
    result = solve(TREND, np.ma.masked_invalid(b), skip_nan=True)
    assert_same(result.x, series_by_series(TREND, b, 2), 1e-12)
    assert not result.warnings


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (np.full((40, 2), np.nan), "No column of b has"),
        (np.where(np.eye(40, 3, -7), np.inf, 1), "infinity at row 7, column 0"),
        (scipy.sparse.eye_array(40, 2), "dense b"),
    ],
)
def test_what_cannot_be_skipped(b, message):
    with pytest.raises(InputError, match=message):
        solve(TREND, b, skip_nan=True)


def test_without_the_option_the_error_names_it():
    with pytest.raises(InputError, match="skip_nan"):
        solve(TREND, with_gaps(40, 14))


@pytest.mark.slow
def test_the_command_matches_polyfit_and_writes_a_map(tmp_path):
    values = with_gaps(40, 30)
    values[:, 5] = np.nan
    coords = {"time": TREND[:, 0], "lat": np.arange(5.0), "lon": np.arange(6.0) + 10}
    cube = xarray.DataArray(values.reshape(40, 5, 6), coords, name="sst")
    cube.to_zarr(tmp_path / "c.zarr", consolidated=False)
    np.save(tmp_path / "A.npy", TREND)
    arguments = "solve", tmp_path / "A.npy", f"{tmp_path}/c.zarr::sst", "--skip-nan"
    run(*arguments, "-o", tmp_path / "x.zarr::x", "--residuals", tmp_path / "r.npy")
    x, answer = xarray.open_zarr(tmp_path / "x.zarr", consolidated=False).x, cube.polyfit("time", 1)
    assert_same(x.values, answer.polyfit_coefficients.values, 1e-12)
    assert np.array_equal(x.lon, cube.lon)
    assert_same(np.load(tmp_path / "r.npy"), (values - TREND @ x.values.reshape(2, -1)).reshape(cube.shape), 1e-12)
    assert strict_json(run(*arguments, "--json").stdout)["x"][0][0][1] is None


def stored_cube(path, shape):
    coords = {name: np.arange(length) / 2 for name, length in zip(("time", "lat", "lon"), shape, strict=True)}
    cube = xarray.DataArray(normal(*shape), coords, name="sst")
    cube.to_zarr(path, consolidated=False, encoding={"sst": {"chunks": (7, 3, 4)}})
    return cube


def opened(path):
    return xarray.open_zarr(path, consolidated=False) if path.suffix == ".zarr" else xarray.load_dataset(path)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flags"), [("out.zarr", ()), ("out.h5", ("--skip-nan",))])
def test_the_residuals_of_a_cube_are_a_cube(tmp_path, name, flags):
    cube, out = stored_cube(tmp_path / "c.zarr", (40, 5, 6)), tmp_path / name
    np.save(tmp_path / "A.npy", TREND)
    run("solve", tmp_path / "A.npy", f"{tmp_path}/c.zarr::sst", *flags, "-o", f"{out}::x", "--residuals", f"{out}::r")
    fit = xarray.polyval(cube.time, cube.polyfit("time", 1).polyfit_coefficients)
    xarray.testing.assert_allclose(opened(out).r, cube - fit)
    assert opened(out).x.dims[1:] == ("lat", "lon")


@pytest.mark.parametrize("name", ["out.zarr", "out.h5"])
def test_convert_keeps_the_shape_and_the_coordinates(tmp_path, monkeypatch, name):
    monkeypatch.setattr("oocsolve.storage.output.writers._CHUNK_BYTES", 8 * 7)  # Chunks of two latitudes.
    monkeypatch.setattr("oocsolve.storage.output.writers._GATHER_BYTES", 8 * 12)
    cube = stored_cube(tmp_path / "c.zarr", (9, 5, 6))
    convert(f"{tmp_path}/c.zarr::sst[1:]", tmp_path / name, compression="gzip")
    xarray.testing.assert_equal(opened(tmp_path / name).A, cube[1:])


def test_a_cube_whose_time_axis_is_last_is_described_as_it_was_given():
    with pytest.raises(
        InputError, match=r"has shape 4×5×30\. The axis of b that matches the rows of A must come first"
    ):
        solve(normal(30, 2), np.ones((4, 5, 30)))


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_the_empty_cells_of_a_table_are_gaps(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    A, frame = normal(30, 2), pd.DataFrame(normal(30, 2, seed=1), columns=["north", "south"])
    frame.loc[3:7, "north"] = frame.loc[20, "south"] = np.nan
    expected = np.transpose([np.linalg.lstsq(A[each.notna()], each.dropna())[0] for _, each in frame.items()])

    def save(table):
        (table.to_csv if name.endswith("csv") else table.to_parquet)(name, index=False)

    save(frame)
    for source in (name, pa.table(frame)):
        assert error(solve(A, source, skip_nan=True).x, expected) < 1e-12
    command = "solve", name, "--target", "north,south", "--skip-nan"
    save(frame.assign(u=A[:, 0], v=A[:, 1]))
    call(*command, "-o", "x.npy")
    assert error(np.load("x.npy"), expected) < 1e-12
    A[9, 1] = np.nan
    save(frame.assign(u=A[:, 0], v=A[:, 1]))
    assert "at row 9, column 1" in call(*command, code=2).stderr


@pytest.mark.parametrize(("name", "engine"), [("c.h5", "netcdf4"), ("c.zarr", "zarr")])
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.filterwarnings("ignore:.*onsolidated metadata")
def test_convert_takes_a_cube_whose_coordinates_are_dates_or_text(tmp_path, calendar, name, engine):
    time = xarray.date_range("2001-01-01", periods=6, freq="MS", calendar=calendar)
    coordinates = {"time": time, "band": ["red", "blue"], "cell": pd.MultiIndex.from_product([[1, 2], [3, 4]])}
    cube = xarray.DataArray(normal(6, 8).reshape(6, 2, 4), coordinates, list(coordinates))
    convert(cube, tmp_path / name)
    with xarray.open_dataset(tmp_path / name, engine=engine) as data:
        (saved,) = data.data_vars.values()
        assert saved.dims == cube.dims
        assert (saved.values == cube.values).all()
        assert saved.indexes["time"].equals(time)
