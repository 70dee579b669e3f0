"""Arrays of three or more dimensions, and slices of them, checked against NumPy's own slicing and reshaping."""

import math
from functools import partial
from itertools import pairwise

import dask.array
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from reading import check_matrix, everything, peak_of, sample
from servers import http_server
from zarr.codecs import ShardingCodec, TransposeCodec

from oocsolve import InputError, StorageError, open_matrix, solve
from oocsolve.core.counter import IOCounter
from oocsolve.core.steps import run_to_end
from oocsolve.storage.matrices.cuts import cut_into_pieces
from oocsolve.storage.matrices.labels import labels_of
from oocsolve.storage.rechunk import rechunk, rechunk_memory, rechunk_passes


def npy(folder, values, chunks, order="C"):
    np.save(folder / "c.npy", np.asarray(values, order=order))
    return f"{folder}/c.npy"


def npz(folder, values, chunks):
    np.savez(folder / "c.npz", c=np.asfortranarray(values))
    return f"{folder}/c.npz::c"


def hdf5(folder, values, chunks, chunked=True, unlimited=None, **options):
    if unlimited is not None:
        options["maxshape"] = [None if axis == unlimited else n + 3 for axis, n in enumerate(values.shape)]
    with h5py.File(folder / "c.h5", "w", libver="latest") as file:
        file.create_dataset("c", data=values, chunks=chunks if chunked else None, **options)
    return f"{folder}/c.h5::c"


def in_zarr(folder, values, chunks, sharded=False, transposed=False, **options):
    if sharded:
        options["shards"] = tuple(chunk * count for chunk, count in zip(chunks, (2, 2, 2, 1), strict=False))
    if transposed:
        options["filters"] = [TransposeCodec(order=np.roll(range(values.ndim), 1).tolist())]
    zarr.create_array(folder / "c.zarr", data=values, chunks=chunks, **options)
    return f"{folder}/c.zarr"


WRITERS = {
    "npy": npy,
    "npy F": partial(npy, order="F"),
    "npz F": npz,
    "HDF5 contiguous": partial(hdf5, chunked=False),
    "HDF5 raw": hdf5,
    "HDF5 gzip": partial(hdf5, compression="gzip", shuffle=True, unlimited=0),
    "HDF5 lzf": partial(hdf5, compression="lzf"),
    "HDF5 unlimited inside": partial(hdf5, unlimited=1),
    "Zarr v2 F": partial(in_zarr, zarr_format=2, order="F"),
    "Zarr v2 F raw": partial(in_zarr, zarr_format=2, order="F", compressors=None),
    "Zarr v3": in_zarr,
    "Zarr v3 sharded": partial(in_zarr, sharded=True),
}
LAYOUTS = [((5, 4, 6), (1, 4, 6)), ((5, 5, 7), (3, 2, 3)), ((4, 5, 3), (4, 2, 3)), ((3, 4, 3, 4), (2, 1, 2, 3))]
SLICES = {
    "": np.s_[...],
    "[1:, 1:-1]": np.s_[1:, 1:-1],
    "[:-1, 1:, 2]": np.s_[:-1, 1:, 2],
    "[-2, ..., 1:]": np.s_[-2, ..., 1:],
    "[:, 3, 1::1]": np.s_[:, 3, 1:],
    "[1, 2]": np.s_[1, 2],
}


def bytes_for(matrix, rows, columns):
    counter = IOCounter()
    matrix.read_into(np.empty((len(rows), len(columns))), rows.start, columns.start, counter)
    return counter.bytes_read


@pytest.mark.parametrize(("shape", "chunks"), LAYOUTS)
@pytest.mark.parametrize("writer", WRITERS)
def test_files_read_as_numpy_slices_and_reshapes(tmp_path, writer, shape, chunks):
    values = sample(shape, "f4")
    address, prints = WRITERS[writer](tmp_path, values, chunks), set()
    for text, index in SLICES.items():
        with open_matrix(address + text) as matrix:
            check_matrix(matrix, values[index], pickles=len(shape) == 4, workspace=len(text) < 11)
            prints.add(matrix.fingerprint())
    assert len(prints) == len(SLICES)


def test_zarr_chunks_with_permuted_axes_go_through_the_library(tmp_path):
    values = sample((3, 4, 3), "c8")
    check_matrix(open_matrix(in_zarr(tmp_path, values, (2, 4, 2), transposed=True)), values, workspace=False)


@pytest.mark.parametrize("writer", ["npy", "npy F", "HDF5 raw", "HDF5 gzip", "Zarr v2 F raw"])
def test_large_reads_stay_within_their_workspace(tmp_path, writer):
    values = sample((20, 150, 130), "f4")
    address = WRITERS[writer](tmp_path, values, (20, 140, 125))
    for text, index in {"": ..., "[2:, 100:, 3:-1]": np.s_[2:, 100:, 3:-1], "[..., 7]": np.s_[..., 7]}.items():
        with open_matrix(address + text) as matrix:
            expected = values[index].reshape(matrix.shape)
            out = np.empty((matrix.shape[0], matrix.shape[1] - 20))
            assert peak_of(partial(matrix.read_into, out, 0, 9, IOCounter())) <= matrix.workspace(len(out))
            np.testing.assert_array_equal(out, expected[:, 9:-11])


@pytest.mark.parametrize("compression", ["gzip", "lzf"])
@pytest.mark.parametrize(("text", "index"), SLICES.items())
def test_a_read_fetches_each_chunk_that_it_needs_once(tmp_path, compression, text, index):
    shape, chunks = (5, 5, 7), (3, 2, 3)
    address = hdf5(tmp_path, sample(shape), chunks, compression=compression)
    offsets, sizes = np.empty(shape, int), {}
    with h5py.File(tmp_path / "c.h5") as file:
        for place in file["c"].iter_chunks():
            info = file["c"].id.get_chunk_info_by_coord(tuple(span.start for span in place))
            offsets[place], sizes[info.byte_offset] = info.byte_offset, info.size
    with open_matrix(address + text) as matrix:
        offsets, rng = offsets[index].reshape(matrix.shape), np.random.default_rng(0)
        for _ in range(20):
            rows, columns = (range(*sorted(rng.choice(n + 1, 2, replace=False))) for n in matrix.shape)
            needed = np.unique(offsets[np.ix_(rows, columns)])
            assert bytes_for(matrix, rows, columns) == sum(sizes[offset] for offset in needed)
        for view, cells in ((matrix, offsets), (matrix.transposed(), offsets.T)):
            for row, line in enumerate(cells):
                start, stop = view.band(row)
                sharing = np.flatnonzero(np.isin(cells, line).any(axis=1))
                assert start <= sharing[0] <= sharing[-1] < stop <= start + view.layout.chunks[0]


@pytest.mark.parametrize("order", "CF")
def test_column_ranges_of_a_contiguous_cube_cost_their_own_bytes(tmp_path, order):
    with open_matrix(npy(tmp_path, sample((600, 30, 30)), None, order)) as matrix:
        assert matrix.layout.chunks is None
        assert bytes_for(matrix, range(600), range(45, 145)) == 600 * 100 * 8


def test_pieces_for_threads_share_no_chunk(tmp_path):
    address = hdf5(tmp_path, np.zeros((64, 90, 100), "i1"), (64, 8, 30), compression="gzip")
    with open_matrix(address + "[:, 3:]") as matrix:
        pieces = cut_into_pieces(matrix, 0, 64)
        parts = [bytes_for(matrix, range(top, bottom), range(left, right)) for top, bottom, left, right in pieces]
        assert len(parts) > 1
        assert sum(parts) == bytes_for(matrix, range(64), range(8700))
        assert all(first[3] == second[2] for first, second in pairwise(pieces))


@pytest.mark.parametrize("least", [False, True])
def test_rechunking_keeps_the_trailing_shape_and_counts_repeated_fetches(tmp_path, least):
    values = sample((40, 20, 900), "i2")
    with open_matrix(hdf5(tmp_path, values, (40, 20, 30), compression="gzip")) as matrix:
        memory, counter = rechunk_memory(matrix) if least else 20_000_000, IOCounter()
        assert least == (memory < values.size * 8 / 2)
        with run_to_end(rechunk(matrix, memory=memory, scratch=tmp_path, counter=counter)) as copy:
            assert copy.trailing_shape == (20, 900)
            passes = counter.bytes_read / bytes_for(matrix, range(40), range(18000))
            assert passes == rechunk_passes(matrix, memory) == (8 if least else 1)
            np.testing.assert_array_equal(everything(copy), values.reshape(40, -1))


@pytest.mark.parametrize("writer", ["npy", "npy F", "HDF5 raw", "HDF5 lzf", "Zarr v3 sharded"])
def test_slices_of_a_url(tmp_path, writer):
    values = sample((4, 5, 4))
    address = WRITERS[writer](tmp_path, values, (3, 2, 3)).removeprefix(str(tmp_path))
    with http_server(tmp_path) as server, open_matrix(f"{server.url}{address}[1:, 1:4, 1:]") as matrix:
        check_matrix(matrix, values[1:, 1:4, 1:], workspace=False)


CUBE = sample((5, 4, 6))
MASKED = np.ma.masked_greater(CUBE, 1)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (CUBE, CUBE),
        (CUBE.tolist(), CUBE),
        (np.asfortranarray(CUBE), CUBE),
        (CUBE[::-1, 1:, :4:2], CUBE[::-1, 1:, :4:2]),
        (CUBE[:, :0], CUBE[:, :0]),
        (MASKED, MASKED.filled(np.nan)),
        (MASKED.T, MASKED.filled(np.nan).T),
        (dask.array.from_array(CUBE, ((2, 3), (3, 1), (2, 4))), CUBE),
        (zarr.create_array({}, data=CUBE, chunks=(3, 3, 4)), CUBE),
        (xr.DataArray(CUBE).transpose("dim_1", "dim_0", "dim_2"), CUBE.swapaxes(0, 1)),
        (xr.DataArray(CUBE).chunk(4), CUBE),
    ],
)
def test_objects(source, expected):
    check_matrix(open_matrix(source), expected, workspace=isinstance(source, np.ndarray))


@pytest.mark.parametrize("order", "CF")
def test_memory_maps(tmp_path, order):
    mapped = np.load(npy(tmp_path, CUBE, None, order), mmap_mode="r")
    for index in (..., np.s_[:, 1:, 1:]):
        matrix = open_matrix(mapped[index])
        assert matrix.paths == (tmp_path / "c.npy",)
        check_matrix(matrix, CUBE[index], pickles=False)


@pytest.mark.parametrize("driver", [None, "core"])
def test_h5py_datasets(tmp_path, driver):
    hdf5(tmp_path, CUBE, None)
    with h5py.File(tmp_path / "c.h5", driver=driver) as file:
        check_matrix(open_matrix(file["c"]), CUBE, pickles=False)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["c.nc", "c.zarr"])
def test_packed_and_masked_variables_keep_their_coordinates(tmp_path, name):
    values = np.where(CUBE > 1, np.nan, np.round(CUBE * 4) / 4)
    data = xr.Dataset({"sst": (("time", "lat", "lon"), values)}, {"lat": ("lat", [1.5, 2, 3, 5], {"units": "deg"})})
    chunks = {"chunksizes" if name == "c.nc" else "chunks": (2, 3, 4)}
    encoding = {"sst": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -99} | chunks}
    (data.to_netcdf if name == "c.nc" else data.to_zarr)(tmp_path / name, encoding=encoding)
    with open_matrix(f"{tmp_path / name}[1:, 1:, :5]") as matrix:
        check_matrix(matrix, values[1:, 1:, :5])
        assert "masked cells" in matrix.warnings()[0]
        _, lat, lon = labels_of(matrix).axes()
        assert (lat.name, lat.values.tolist(), lat.attributes) == ("lat", [2, 3, 5], {"units": "deg"})
        assert (lon.name, lon.length, lon.values) == ("lon", 5, None)
    with xr.open_dataset(tmp_path / name) as lazy:
        matrix = open_matrix(lazy.sst)
        check_matrix(matrix, values, pickles=False, workspace=False)
        assert [axis.name for axis in labels_of(matrix).axes()] == ["time", "lat", "lon"]


@pytest.mark.parametrize("writer", ["Zarr v3", "Zarr v3 sharded"])
def test_missing_chunks_are_counted(tmp_path, writer):
    values = sample((2, 6, 6))
    values[:, 2:4, 4:] = 0
    address = WRITERS[writer](tmp_path, values, (2, 2, 2))
    with open_matrix(address + "[:, 1:]") as matrix:
        np.testing.assert_array_equal(everything(matrix), values[:, 1:].reshape(2, -1))
        assert "1 of 9 chunks are missing" in matrix.warnings()[0]
    with pytest.raises(StorageError, match="missing"):
        everything(open_matrix(address, strict=True))


def test_stacks_keep_a_common_trailing_shape(tmp_path):
    address = npy(tmp_path, CUBE, None)
    check_matrix(open_matrix([address, CUBE[:2]]), np.concatenate([CUBE, CUBE[:2]]))
    assert open_matrix([address, CUBE.reshape(5, -1)]).trailing_shape is None
    with pytest.raises(InputError, match="trailing axes"):
        open_matrix([address, CUBE.swapaxes(1, 2)])


def test_a_cube_is_found_only_where_there_is_no_matrix(tmp_path):
    hdf5(tmp_path, CUBE, None)
    with open_matrix(tmp_path / "c.h5") as matrix:
        assert matrix.trailing_shape == (4, 6)
    with h5py.File(tmp_path / "c.h5", "a") as file:
        file["A"] = np.eye(3)
    with open_matrix(tmp_path / "c.h5") as matrix:
        assert matrix.shape == (3, 3)


def test_refusals(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("matlab", data=CUBE).attrs["MATLAB_class"] = "double"
        layout = h5py.VirtualLayout(CUBE.shape, "f8")
        layout[:] = h5py.VirtualSource(file["matlab"])
        file.create_virtual_dataset("virtual", layout)
    with pytest.warns(UserWarning, match="sharding"):
        nested = in_zarr(tmp_path, CUBE, CUBE.shape, serializer=ShardingCodec(chunk_shape=(1, 2, 3)))
    for address in (f"{tmp_path}/c.h5::matlab", f"{tmp_path}/c.h5::virtual", nested):
        with pytest.raises(InputError, match="3 dimensions"):
            open_matrix(address)


@pytest.mark.parametrize("chunks", [None, (1, 60, 70), (30, 16, 16)])
def test_a_cube_as_b_in_a_small_budget(tmp_path, chunks):
    A, b = sample((90, 2)), sample((90, 60, 70), "f4")
    address = hdf5(tmp_path, b, chunks, compression=chunks and "gzip")
    x = solve(A, address + "[:, 1:]", memory="4MB", scratch=tmp_path).x
    expected = np.linalg.lstsq(A, b[:, 1:].reshape(90, -1).astype(float))[0]
    np.testing.assert_allclose(x.reshape(2, math.prod(x.shape[1:])), expected, atol=1e-9)
