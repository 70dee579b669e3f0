"""Workers read the data that the client means, and what they meet in it reaches the result."""

import os
import shutil
import sys
import threading
from itertools import product
from pathlib import Path

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import xarray
import zarr
from servers import http_server, local_cluster
from systems import dense_answer, error, normal

from oocsolve import InputError, Status, StorageError, convert, open_matrix, solve
from oocsolve.paging import cluster, futures

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster_reading")]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")

A, B = normal(1200, 4), normal(1200)
OTHER = A.copy()
OTHER[617, 2] = 50
DIFFERENT = "does not read the same data"


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.fixture
def folders(client, tmp_path, monkeypatch):
    """The working directories of the client and of the workers, which differ."""
    ours, theirs = tmp_path / "client", tmp_path / "workers"
    ours.mkdir()
    theirs.mkdir()
    monkeypatch.chdir(ours)
    client.run(os.chdir, theirs)
    return ours, theirs


def write(path, values):
    """Store the values as A, in the format of the suffix, and return the address."""
    path = Path(path)
    if path.suffix == ".npy":
        np.save(path, values)
        return str(path)
    if path.suffix == ".zarr":
        zarr.create_array(path, name="A", data=values, chunks=(100, 2), overwrite=True)
    elif path.suffix == ".nc":
        xarray.Dataset({"A": (("row", "column"), values)}).to_netcdf(path)
    else:
        with h5py.File(path, "w") as file:
            file["A"] = values
    return f"{path}::A"


def with_gaps(path, values, chunks, lost):
    """Store a Zarr array, delete some of its chunks, and return the values that then read back."""
    zarr.create_array(path, data=values, chunks=chunks)
    for key in lost:
        (path / "c" / key).unlink()
    return zarr.open_array(path, mode="r")[...]


def counts(result):
    return sorted(warning.partition(": ")[2].partition(" chunks")[0] for warning in result.warnings)


@pytest.mark.parametrize("method", ["qr", "lsqr"])
def test_missing_chunks_are_counted_once_however_tasks_divide_them(client, tmp_path, monkeypatch, method):
    monkeypatch.setattr(cluster, "_TASK_BYTES", 150 * A[0].nbytes)
    matrix = with_gaps(tmp_path / "A.zarr", A, (100, 2), ["0/0", "1/0", "1/1", "7/1", "11/0"])
    rhs = with_gaps(tmp_path / "b.zarr", B, (200,), ["0", "4"])
    result = solve(tmp_path / "A.zarr", tmp_path / "b.zarr", client=client, method=method, group_rows=50)
    assert error(result.x, dense_answer(matrix, rhs)) < 1e-7
    assert counts(result) == ["2 of 6", "5 of 24"]


def test_missing_chunks_of_a_wide_matrix(client, tmp_path):
    matrix = with_gaps(tmp_path / "A.zarr", A.T, (2, 100), ["0/0", "1/11"])
    result = solve(tmp_path / "A.zarr", B[:4], client=client)
    assert error(result.x, dense_answer(matrix, B[:4])) < 1e-12
    assert counts(result) == ["2 of 24"]


def test_missing_chunks_of_a_sparse_matrix(client, tmp_path):
    stored = scipy.sparse.csr_array(A)
    convert(stored, tmp_path / "A.zarr")
    stored.data = with_gaps(tmp_path / "data", stored.data, (500,), ["1", "4", "8"])
    shutil.rmtree(tmp_path / "A.zarr/A/data")
    shutil.move(tmp_path / "data", tmp_path / "A.zarr/A")
    result = solve(f"{tmp_path}/A.zarr::A", B, client=client, group_rows=100)
    assert error(result.x, dense_answer(stored, B)) < 1e-7
    assert counts(result) == ["3 of 10"]


@pytest.mark.parametrize("on_cluster", [False, True])
def test_missing_chunks_in_a_stack_of_more_parts_than_stay_open(client, tmp_path, on_cluster):
    lost = {1: ["0/0", "2/1"], 18: ["1/0"]}
    parts = [with_gaps(tmp_path / f"{i:02}.zarr", A[60 * i : 60 * i + 60], (20, 2), lost.get(i, [])) for i in range(20)]
    with open_matrix(f"{tmp_path}/*.zarr") as stack:
        result = solve(stack, B, client=client if on_cluster else None, group_rows=50)
        assert error(result.x, dense_answer(np.vstack(parts), B)) < 1e-12
        assert counts(result) == ["1 of 6", "2 of 6"]
        stack.read_rows(60, 70)  # Opens a part again, and meets only one of its gaps.
        assert stack.warnings() == result.warnings


def test_a_run_resumed_after_every_wave_counts_all_missing_chunks(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_TASK_BYTES", 200 * A[0].nbytes)
    monkeypatch.setattr(futures, "_POLL_SECONDS", 60)  # So that every run finishes a wave.
    matrix = with_gaps(tmp_path / "A.zarr", A, (100, 2), ["0/0", "5/1", "11/0"])
    options = {"client": client, "method": "qr", "group_rows": 100, "checkpoint": tmp_path / "run", "check": False}
    results = [solve(tmp_path / "A.zarr", B, time_limit=1e-9, **options)]
    while results[-1].status is Status.INTERRUPTED and len(results) < 30:
        results.append(solve(tmp_path / "A.zarr", B, time_limit=1e-9, **options))
    assert len(results) > 3
    assert error(results[-1].x, dense_answer(matrix, B)) < 1e-12
    assert counts(results[-1]) == counts(solve(tmp_path / "A.zarr", B, **options)) == ["3 of 24"]


@pytest.mark.parametrize("form", ["plain", "transformed", "converted", "group"])
def test_a_dask_array_over_h5py(client, folders, form):
    write(folders[1] / "a.h5", OTHER)
    write("a.h5", A)
    with h5py.File("a.h5") as file:
        lazy = {
            "plain": lambda: dask.array.from_array(file["A"], (300, 4)),
            "transformed": lambda: dask.array.from_array(file["A"], (300, 4)).map_blocks(lambda x: -x) * -1,
            "converted": lambda: dask.array.from_array(file["A"].astype("f8"), (300, 4)),
            "group": lambda: dask.array.from_delayed(
                dask.delayed(lambda f: f["A"][:], pure=False)(file), A.shape, "f8"
            ),
        }[form]()
        result = solve(lazy, B, client=client)
    assert error(result.x, dense_answer(A, B)) < 1e-12
    assert result.io.passes == 1


def test_a_dask_array_over_netcdf(client, tmp_path):
    write(tmp_path / "a.nc", A)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        result = solve(dask.array.from_array(file["A"], (300, 4)), B, client=client)
    assert error(result.x, dense_answer(A, B)) < 1e-12


def test_a_graph_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        in_memory = dask.array.from_array(file.create_dataset("A", data=A), 300)
        for lazy in (in_memory, dask.array.from_array(A, 300).map_blocks(lambda x: x * bool(lock))):
            with pytest.raises(InputError, match=r"cannot be sent to the workers.*leave out the client"):
                solve(lazy, B, client=client)


@pytest.mark.parametrize("form", ["dataset", "address", "dask", "without its file"])
@pytest.mark.parametrize("chunks", [None, (100, 4)])
def test_writes_that_h5py_has_not_flushed_are_seen(client, tmp_path, form, chunks):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=chunks)
    file = h5py.File(tmp_path / "a.h5", "r+", locking=False)
    dataset = file["A"]
    dataset[617, 2] = OTHER[617, 2]
    if form == "without its file":
        del file
    source = {"address": f"{tmp_path}/a.h5::A", "dask": dask.array.from_array(dataset, 300)}.get(form, dataset)
    assert error(solve(source, B, client=client).x, dense_answer(OTHER, B)) < 1e-12
    dataset.file.close()


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.nc", "stack.npy"])
@pytest.mark.parametrize("changed", [False, True])
def test_a_file_replaced_after_opening(client, tmp_path, name, changed):
    path, new = tmp_path / name, tmp_path / f"new-{name}"
    address = write(path, A)
    write(new, OTHER if changed else A)
    source, stored, rhs = address, A, B
    if name == "stack.npy":
        source, stored, rhs = [write(tmp_path / "top.npy", A), address], np.vstack([A, A]), np.tile(B, 2)
    with xarray.open_dataarray(path) if name == "a.nc" else open_matrix(source) as matrix:
        os.replace(new, path)
        if changed:
            with pytest.raises(StorageError, match=DIFFERENT):
                solve(matrix, rhs, client=client)
        else:
            assert error(solve(matrix, rhs, client=client).x, dense_answer(stored, rhs)) < 1e-12


def test_a_file_replaced_during_a_solve(client, tmp_path, monkeypatch):
    address, submit = write(tmp_path / "a.npy", A), cluster.ClusterExecutor._submit
    write(tmp_path / "new.npy", OTHER)

    def replace_then_submit(folder, reduction, task):
        if task == 1 and (tmp_path / "new.npy").exists():
            os.replace(tmp_path / "new.npy", address)
        return submit(folder, reduction, task)

    monkeypatch.setattr(cluster.ClusterExecutor, "_submit", replace_then_submit)
    with pytest.raises(StorageError, match=DIFFERENT):
        solve(address, B, client=client, group_rows=100)


@linux
@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        *product(["a.npy", "a.h5", "a.zarr"], ["other", "shorter", "absent", "copy", "copy with times"]),
        ("a.npy", "other with times"),
    ],
)
@pytest.mark.parametrize("role", ["A", "b"])
def test_workers_with_files_of_their_own(client, folders, name, theirs, role):
    """/proc/self/cwd is one absolute path that leads each process to its own folder, as a node's own disk does."""
    address = write(f"/proc/self/cwd/{name}", A)
    if theirs.startswith("copy"):
        shutil.copytree(*folders, dirs_exist_ok=True)
    elif theirs != "absent":
        write(folders[1] / name, A[:-1] if theirs == "shorter" else OTHER)
    for folder, time in zip(folders, (1, 1 if theirs.endswith("with times") else 2), strict=True):
        for path in folder.rglob("*"):
            os.utime(path, (time, time))
    arrays = normal(1200, 3), A
    sources = (address, B) if role == "A" else (arrays[0], address)
    if theirs.startswith("copy"):
        result = solve(*sources, client=client)
        assert error(result.x, dense_answer(A, B) if role == "A" else dense_answer(*arrays)) < 1e-12
        # Where the times differ, the client and one worker each read A once more.
        assert result.io.passes == (3 if (theirs, role) == ("copy", "A") else 1)
    else:
        with pytest.raises(StorageError, match=DIFFERENT):
            solve(*sources, client=client)


@pytest.mark.parametrize("form", ["zarr", "absent zarr", "delayed"])
def test_a_relative_path_in_a_dask_graph(client, folders, form):
    name = "a.npy" if form == "delayed" else "a.zarr"
    write(name, A)
    if form != "absent zarr":
        write(folders[1] / name, OTHER)
    if form == "delayed":
        lazy = dask.array.from_delayed(dask.delayed(np.load)(name), A.shape, "f8")
    else:
        lazy = dask.array.from_zarr(zarr.open_array(name, path="A", mode="r"))
    with pytest.raises(StorageError, match=DIFFERENT):
        solve(lazy, B, client=client)


def test_a_handle_that_a_worker_kept_from_before_a_change(client, tmp_path):
    def store(path, order):
        """The order of the writes decides where each chunk lies in the file."""
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("A", A.shape, "f8", chunks=(600, 4))
            for start in order:
                dataset[start : start + 600] = A[start : start + 600]
                file.flush()

    def keep_open(path, dask_worker):
        dask_worker.kept = h5py.File(path, "r", locking=False)["A"]
        dask_worker.kept[...]

    store(path := tmp_path / "a.h5", (0, 600))
    client.run(keep_open, path)
    assert error(solve(f"{path}::A", B, client=client).x, dense_answer(A, B)) < 1e-12
    store(tmp_path / "new.h5", (600, 0))
    shutil.copyfile(tmp_path / "new.h5", path)
    with pytest.raises(StorageError, match=DIFFERENT):
        solve(f"{path}::A", B, client=client)


def test_a_handle_to_unchanged_data_costs_no_pass(client, tmp_path):
    write(tmp_path / "a.nc", A)
    with xarray.open_dataarray(tmp_path / "a.nc", chunks={"row": 300}) as array:
        results = [solve(array, B, client=client) for _ in range(2)]
    assert [result.io.passes for result in results] == [1, 1]
    assert error(results[1].x, dense_answer(A, B)) < 1e-12


def test_remote_data(client, tmp_path):
    write(tmp_path / "a.zarr", A)
    with http_server(tmp_path) as site:
        result = solve(f"{site.url}/a.zarr::A", B, client=client)
    assert error(result.x, dense_answer(A, B)) < 1e-12
    assert result.io.passes == 1
