"""Rechunking real files, and reading our own output, through the real readers."""

from dataclasses import replace

import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from test_rechunk import random, rechunked, skewed

from oocsolve.core.counter import IOCounter
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.output import Destination
from oocsolve.storage.rechunk import rechunk_memory, rechunk_passes, rechunk_scratch

VALUES = random((3000, 150))


@pytest.mark.parametrize("chunks", [(3000, 1), (100, 100), True, (3000, 150)])
@pytest.mark.parametrize("transpose", [False, True])
def test_compressed_hdf5_is_fetched_once(tmp_path, chunks, transpose):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stored = file.create_dataset("A", data=VALUES, chunks=chunks, compression=1).id.get_storage_size()
    with open_matrix(tmp_path / "a.h5", transpose=transpose) as source:
        counter, memory = IOCounter(), rechunk_memory(source) + 500_000
        source.read_rows(0, 1)
        with rechunked(source, memory, counter) as copy:
            assert np.array_equal(copy.read_rows(0, 3000), VALUES.T if transpose else VALUES)
            assert copy.fingerprint() == source.fingerprint()
        from_scratch = (rechunk_passes(source, memory) - 1) * VALUES.nbytes
    assert counter.bytes_read - from_scratch == pytest.approx(stored, rel=0.01)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("transpose", [False, True])
def test_npy_is_fetched_once(tmp_path, order, transpose):
    np.save(tmp_path / "a.npy", np.asarray(VALUES, order=order))
    with open_matrix(tmp_path / "a.npy", transpose=transpose) as source:
        counter, memory = IOCounter(), rechunk_memory(source) + 500_000
        with rechunked(source, memory, counter) as copy:
            assert np.array_equal(copy.read_rows(0, 3000), VALUES.T if transpose else VALUES)
        assert counter.bytes_read == rechunk_passes(source, memory) * VALUES.nbytes


def test_packed_data_is_known_to_need_wide_scratch(tmp_path):
    raw, counter = VALUES.astype("i2"), IOCounter()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=raw, chunks=(3000, 5), compression=1).attrs["scale_factor"] = 0.1
    with open_matrix(tmp_path / "a.h5") as source, rechunked(source, 10**8, counter) as copy:
        assert np.array_equal(copy.read_rows(0, 3000), raw * 0.1)
        assert counter.scratch_bytes == rechunk_scratch(source) == VALUES.nbytes


def test_packing_is_known_through_stacks_and_transposes_whatever_the_format_is_called(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["plain"] = file["scaled"] = VALUES.astype("i2")
        file["scaled"].attrs["scale_factor"] = 0.1
    for key, size in (("plain", 2), ("scaled", 8)):
        with open_matrix([f"{tmp_path}/a.h5::plain", f"{tmp_path}/a.h5::{key}"], transpose=True) as source:
            source.layout = replace(source.layout, format="packed" if key == "plain" else "HDF5")
            assert rechunk_scratch(source) == 2 * VALUES.size * size


def test_irregular_dask_blocks_are_computed_once():
    computed = []

    def note(block, block_id=None):
        computed.append(block_id)
        return block

    array = dask.array.from_array(VALUES, chunks=((700, 2000, 300), (10, 40, 25, 35, 40)))
    with open_matrix(array.map_blocks(note, meta=VALUES[:0, :0])) as source:
        source.read_rows(0, 1)
        computed.clear()
        with rechunked(source, rechunk_memory(source)) as copy:
            assert np.array_equal(copy.read_rows(0, 3000), VALUES)
    assert len(computed) == len(set(computed)) == 15


def test_csc_in_single_chunks_is_fetched_once(tmp_path):
    array, counter = skewed("f8").tocsc(), IOCounter()
    group = zarr.create_group(tmp_path / "a.zarr").create_group("X")
    group.attrs.update({"encoding-type": "csc_matrix", "shape": array.shape})
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(array, name), chunks=getattr(array, name).shape)
    stored = sum(file.stat().st_size for file in tmp_path.rglob("0"))
    with open_matrix(f"{tmp_path}/a.zarr::X") as source:
        source.read_rows(0, 1)
        with rechunked(source, rechunk_memory(source) + 500_000, counter) as copy:
            assert (copy.read_rows(0, 60_000) != array).nnz == 0
    assert counter.bytes_read == pytest.approx(stored + 16 * array.nnz, rel=0.01)


@pytest.mark.parametrize("name", ["out.h5", "out.zarr"])
def test_our_own_output_reads_without_warnings(tmp_path, name):
    sparse = scipy.sparse.eye_array(70_000, 90, format="csr")
    with Destination.parse(tmp_path / name).writing() as out:
        out.dense((70_000,), "f8", "b", compression="gzip").write(0, np.zeros(70_000))
        out.sparse(sparse.shape, "f8", "A").append(sparse)
    with open_matrix(f"{tmp_path / name}::A") as matrix, open_matrix(f"{tmp_path / name}::b") as b:
        assert (matrix.read_rows(0, 70_000) != sparse).nnz == 0
        assert not b.read_rows(0, 70_000).any()
        assert matrix.warnings() == b.warnings() == ()


@pytest.mark.parametrize("forms", [("csc", "csc"), ("csr", "csc"), ("csr", "csr")])
def test_stack_of_sparse_files(tmp_path, forms):
    parts = [scipy.sparse.random_array((400, 300), density=0.1, format=form, random_state=0) for form in forms]
    for number, part in enumerate(parts):
        scipy.sparse.save_npz(tmp_path / f"{number}.npz", part, compressed=False)
    with open_matrix([tmp_path / "0.npz", tmp_path / "1.npz"]) as source, rechunked(source, 10**7) as copy:
        assert (copy.read_rows(0, 800) != scipy.sparse.vstack(parts)).nnz == 0
