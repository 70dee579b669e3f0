import pickle
import subprocess
import sys
import threading
import zipfile
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reading import check_matrix, everything, peak_of, reader, sample

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.sources import open_matrix, open_source


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((9, 4), "f8"), ((9,), ">i4"), ((1, 5), "?"), ((9, 4), "c8"), ((5000, 30), "f8"), ((0, 0), "f8")],
)
def test_npy_files_arrays_and_memory_maps(tmp_path, order, shape, dtype):
    values = np.asarray(sample(shape, dtype), order=order)
    np.save(tmp_path / "a.npy", values)
    for source in (tmp_path / "a.npy", values, np.load(tmp_path / "a.npy", mmap_mode="r")):
        with open_matrix(source) as matrix:
            check_matrix(matrix, values)
            assert matrix.layout.by_column == (not values.flags.c_contiguous)
            assert matrix.paths == (() if source is values else (tmp_path / "a.npy",))


def test_rows_of_a_fortran_file_cost_only_their_own_bytes(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(sample((1000, 40))))
    with open_matrix(tmp_path / "a.npy") as matrix:
        counter = IOCounter()
        reader(matrix, 100, 200, counter)()
        assert (counter.bytes_read, matrix.share(100, 200)) == (100 * 40 * 8, 0.1)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_members(tmp_path, save):
    values = np.asfortranarray(sample((900, 30)))
    save(tmp_path / "a.npz", A=values, b=values[:5, 0])
    open_options = OpenOptions(scratch=tmp_path)
    with open_source(f"{tmp_path}/a.npz::A", open_options) as matrix:
        assert (open_options.counter.scratch_bytes > values.nbytes) == (save is np.savez_compressed)
        check_matrix(matrix, values)
    with open_matrix(f"{tmp_path}/a.npz::b") as matrix:
        check_matrix(matrix, values[:5, 0])
    with pytest.raises(InputError, match="keys are: A, b"):
        open_matrix(tmp_path / "a.npz")


def test_files_that_are_refused(tmp_path):
    from scipy.io import netcdf_file, savemat

    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    np.save(tmp_path / "a.npy", np.eye(2))
    savemat(tmp_path / "old.mat", {"A": np.eye(2)})
    netcdf_file(tmp_path / "old.nc", "w").close()
    with zipfile.ZipFile(tmp_path / "sheet.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "")
    refusals = {
        "objects.npy": "not numbers",
        "a.npy::A": "Leave the key out",
        "old.mat": "-v7.3",
        "old.nc": "nccopy",
        "sheet.xlsx": "CSV",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            open_matrix(f"{tmp_path}/{name}")


def test_a_text_file_is_handed_to_the_table_reader(tmp_path):
    (tmp_path / "a.txt").write_text("1 2\n3 4\n")
    with open_matrix(tmp_path / "a.txt", transpose=True) as matrix:
        np.testing.assert_array_equal(everything(matrix), [[1, 3], [2, 4]])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak resident size from /proc")
@pytest.mark.parametrize("fortran", [False, True])
def test_a_memory_map_does_not_stay_resident(tmp_path, fortran):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", (20_000, 1000), fortran_order=fortran).flush()
    script = """if True:
        import sys, numpy as np
        from oocsolve import open_matrix
        peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
        matrix = open_matrix(np.load(sys.argv[1], mmap_mode="r"))
        before = peak()
        for start in range(0, 20_000, 1000):
            matrix.read_rows(start, start + 1000)
        print(peak() - before)"""
    assert int(subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.npy"])) < 40_000


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_changes_to_a_memory_map_survive_reading(tmp_path, mode):
    np.save(tmp_path / "a.npy", np.zeros((3000, 4)))
    mapped = np.load(tmp_path / "a.npy", mmap_mode=mode)
    mapped[:] = values = sample((3000, 4))
    check_matrix(open_matrix(mapped[::-2, 1:]), values[::-2, 1:], pickles=False)
    np.testing.assert_array_equal(mapped, values)


def test_a_content_hash_sees_every_cell_in_bounded_memory():
    values = sample((2000, 500))
    matrix = open_matrix(values)
    before = matrix.fingerprint()
    assert open_matrix(values.copy()).fingerprint() == before
    assert peak_of(matrix.fingerprint) < 600_000
    values[-1, -1] += 1
    assert matrix.fingerprint() != before


def test_masked_cells_are_nan():
    masked = np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]])
    for source in (masked, list(masked), da.from_array(masked, chunks=1)):
        check_matrix(open_matrix(source), [[1, np.nan], [3, 4]], workspace=False)
    assert np.isnan(np.asarray(open_matrix(da.from_array(masked)).array)[0, 1])
    assert "masked" in open_matrix(masked).warnings()[0]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ([[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        ([np.ones(2), np.zeros(2)], [[1, 1], [0, 0]]),
        ((1, 2j), [1, 2j]),
        ([Fraction(1, 2), 10**30], [0.5, 1e30]),
        (pd.Series([1, 2]), [1, 2]),
        (pd.DataFrame({"a": [1, 2], "b": pd.array([3, None]), "c": [True, False]}), [[1, 3, 1], [2, np.nan, 0]]),
        (sp.csr_array(np.eye(2)).todense(), np.eye(2)),
    ],
)
def test_python_and_pandas_objects(source, expected):
    check_matrix(open_matrix(source), expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.array(1.0), "single value"),
        (np.array([["a"]]), "text"),
        (np.array([["1", 2]], dtype=object), "text"),
        (np.array(["2020"], "M8[Y]"), "not numbers"),
        ([[1, 2], [3]], "rectangle"),
        ([1, None], "rectangle"),
        (None, "not a matrix"),
        ({"A": 1}, "not a matrix"),
        (pd.DataFrame({"a": [1], "city": ["x"]}), "'city'"),
        (da.ones(4)[da.ones(4) > 0], "compute_chunk_sizes"),
    ],
)
def test_objects_that_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        open_matrix(source)


def test_a_rectangle_outside_the_matrix_is_refused():
    with pytest.raises(InputError, match="outside"):
        open_matrix(np.eye(3)).read_into(np.empty((2, 3)), 2, 0, IOCounter())


class TestDask:
    def test_irregular_blocks(self):
        values = sample((20, 7), "f4")
        matrix = open_matrix(da.from_array(values, chunks=((3, 0, 12, 5), (4, 3))))
        check_matrix(matrix, values)
        assert [matrix.band(row) for row in (0, 3, 14, 19)] == [(0, 3), (3, 15), (3, 15), (15, 20)]
        assert matrix.transposed().band(5) == (4, 7)
        check_matrix(open_matrix(matrix.array[:, 0]), values[:, 0])

    def test_only_the_blocks_needed_are_computed_and_in_the_calling_thread(self):
        calls = []

        def note(block):
            calls.append(threading.get_ident())
            return block

        matrix = open_matrix(da.ones((30, 2), chunks=10).map_blocks(note, meta=np.empty((0, 0))))
        with dask.config.set(scheduler="threads"):
            matrix.read_rows(10, 20)
        assert calls == [threading.get_ident()]

    @pytest.mark.parametrize(
        ("function", "message"),
        [
            (lambda block: 1 // 0, "ZeroDivisionError"),
            (lambda block: block[:1], "shape"),
            (lambda block: block * 1j, "complex"),
        ],
    )
    def test_a_block_that_is_not_as_declared(self, function, message):
        matrix = open_matrix(da.ones((4, 2), chunks=2).map_blocks(function, meta=np.empty((0, 0))))
        with pytest.raises(StorageError, match=message):
            everything(matrix)

    def test_futures_are_computed_by_their_client(self):
        from distributed import Client

        values = sample((6, 2))
        options = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
        with Client(host="127.0.0.1", protocol="tcp://", **options) as client:
            matrix = open_matrix(client.persist(da.from_array(values, chunks=3) * 2))
            np.testing.assert_array_equal(everything(matrix), 2 * values)


def test_a_pickle_by_address_holds_no_data(tmp_path):
    np.save(tmp_path / "a.npy", sample((1000, 10)))
    with open_matrix(tmp_path / "a.npy", reads_in_flight=3) as matrix:
        pickled = pickle.dumps(matrix)
    assert len(pickled) < 1000
    with pickle.loads(pickled) as copy:
        assert copy.layout.reads_in_flight == 3
