import os
import subprocess
import sys
import threading
import zlib
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from reading import check_matrix, everything, leave_edges_unfiltered, reader, sample
from servers import http_server

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.formats.hdf5 import index
from oocsolve.storage.opening.sources import open_matrix

# Importing netCDF4 offers h5py plugins that were built for another HDF5, and cannot write.
hdf5plugin.register(force=True)

LAYOUTS = {
    "contiguous": {},
    "rows": {"chunks": (8, 23)},
    "columns": {"chunks": (61, 1)},
    "squares": {"chunks": (7, 5)},
    "beyond the edge": {"chunks": (100, 40), "maxshape": (None, None)},
    "gzip": {"chunks": (8, 23), "compression": "gzip"},
    "one chunk": {"chunks": (61, 23), "compression": "gzip", "shuffle": True, "fletcher32": True},
    "shuffle alone": {"chunks": (7, 5), "shuffle": True},
    "lzf": {"chunks": (7, 5), "compression": "lzf"},
    "zstd": {"chunks": (16, 16), **hdf5plugin.Zstd()},
    "blosc": {"chunks": (16, 16), **hdf5plugin.Blosc()},
    "snappy": {"chunks": (16, 16), **hdf5plugin.Blosc("snappy")},
    "bitshuffle": {"chunks": (16, 16), **hdf5plugin.Bitshuffle()},
}


def write(path, values, userblock=None, **options):
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file.create_dataset("A", data=values, **options)
    return f"{path}::A"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["f8", ">i2"])
def test_layouts(tmp_path, layout, dtype):
    values = sample((61, 23), dtype)
    with open_matrix(write(tmp_path / "a.h5", values, **LAYOUTS[layout])) as matrix:
        check_matrix(matrix, values)
        assert matrix.paths == (tmp_path / "a.h5",)


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "u8", "f2", "f4", ">f8", "g", "c8", "c16", ">c16"])
@pytest.mark.parametrize("shape", [(20,), (20, 3)])
def test_types_and_vectors(tmp_path, dtype, shape):
    values = sample(shape, dtype)
    for options in ({}, {"chunks": (6, 2)[: len(shape)], "compression": "gzip"}):
        with open_matrix(write(tmp_path / "a.h5", values, userblock=8192, **options)) as matrix:
            check_matrix(matrix, values)


@pytest.mark.parametrize("options", [{}, {"chunks": (300, 500)}, {"chunks": (300, 400), "compression": 1}])
def test_requests_of_many_pieces(tmp_path, options):
    values = sample((700, 500), "f4")
    with open_matrix(write(tmp_path / "a.h5", values, **options)) as matrix:
        check_matrix(matrix, values)
        assert matrix.workspace(700) < (1_600_000 if "compression" in options else 300_000)


def test_long_rows_are_read_in_segments(tmp_path):
    values = sample((20, 70_000), "f4")
    for options in ({}, {"chunks": (7, 40_000)}):
        with open_matrix(write(tmp_path / "a.h5", values, **options)) as matrix:
            check_matrix(matrix, values, pickles=False)


def test_a_tiny_matrix_needs_a_tiny_workspace(tmp_path):
    with open_matrix(write(tmp_path / "a.h5", sample((100, 10)))) as matrix:
        assert matrix.workspace(10) < 8000


def test_an_integer_with_padding_bits_is_converted(tmp_path):
    padded = h5py.h5t.STD_I32LE.copy()
    padded.set_precision(12)
    padded.set_offset(4)
    values = sample((5, 4), "i4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"A", padded, h5py.h5s.create_simple((5, 4)))
        file["A"][...] = values
    with open_matrix(tmp_path / "a.h5") as matrix:
        check_matrix(matrix, values)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("most_rows", [40, 95])
@pytest.mark.parametrize("written", [np.s_[:], np.s_[:, :2], np.s_[:10, :4], np.s_[10:20, :2]])
def test_only_the_columns_are_unlimited(tmp_path, libver, most_rows, written):
    """With few chunks written, the wrong corners that HDF5 lists all lie inside the grid."""
    values = np.zeros((40, 30))
    values[written] = sample(values[written].shape)
    with h5py.File(tmp_path / "a.h5", "w", libver=libver) as file:
        options = {"chunks": (10, 2), "maxshape": (most_rows, None), "compression": 1}
        file.create_dataset("A", values.shape, "f8", **options)[written] = values[written]
    with open_matrix(tmp_path / "a.h5") as matrix:
        check_matrix(matrix, values, pickles=False)


@pytest.mark.parametrize("maxshape", [(40, None), (None, 6)])
def test_a_listing_that_makes_no_sense_is_left_to_h5py(tmp_path, monkeypatch, maxshape):
    def misplace(dataset, note):
        dataset.id.chunk_iter(lambda info: note(info._replace(chunk_offset=(10, 2))))

    values = np.vstack([sample((30, 6)), np.zeros((10, 6))])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (40, 6), "f8", chunks=(10, 2), maxshape=maxshape)[:30] = values[:30]
    monkeypatch.setattr(index, "_each_listed", misplace)
    with open_matrix(tmp_path / "a.h5") as matrix:
        check_matrix(matrix, values)
        assert "3 of 12 chunks are missing" in matrix.warnings()[0]
        counter = IOCounter()
        reader(matrix, 0, 40, counter)()
        assert counter.bytes_read == values[:30].nbytes


@pytest.mark.parametrize("options", [{"compression": 4}, {"fletcher32": True}, {"compression": 4, "shuffle": True}])
@pytest.mark.parametrize("shape", [(7, 5), (8, 5), (7, 8)])
def test_edge_chunks_that_are_not_filtered(tmp_path, options, shape):
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_chunk((4, 4))
    if not leave_edges_unfiltered(plist):
        pytest.skip("needs HDF5's own interface")
    with open_matrix(write(tmp_path / "a.h5", sample(shape), chunks=(4, 4), dcpl=plist, **options)) as matrix:
        check_matrix(matrix, sample(shape))


@pytest.mark.parametrize("userblock", [4096, 2**20])
def test_a_long_user_block_by_url(tmp_path, userblock):
    write(tmp_path / "a.h5", sample((7, 5)), userblock)
    with http_server(tmp_path) as site, open_matrix(f"{site.url}/a.h5::A") as matrix:
        np.testing.assert_array_equal(everything(matrix), sample((7, 5)))


def test_other_files_are_found_beside_the_target_of_a_symbolic_link(tmp_path):
    values = sample((7, 5))
    write(tmp_path / "source.h5", values)
    values.tofile(tmp_path / "source.raw")
    layout = h5py.VirtualLayout(values.shape, "f8")
    layout[:] = h5py.VirtualSource("source.h5", "A", values.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("external", values.shape, "f8", external=[("source.raw", 0, values.nbytes)])
    (tmp_path / "job").mkdir()
    (tmp_path / "job/a.h5").symlink_to("../a.h5")
    for key in ("virtual", "external"):
        with open_matrix(f"{tmp_path}/job/a.h5::{key}") as matrix:
            check_matrix(matrix, values, workspace=False)


class TestLinksToAnotherFile:
    """Each file has other values under the same keys, so that reading the wrong file gives wrong values."""

    VALUES = sample((3, 2))
    KEYS = ("external", "soft", "chain", "group/raw", "through", "soft group/raw", "inner/relative", "onward")

    @pytest.fixture
    def path(self, tmp_path):
        with h5py.File(tmp_path / "run.h5", "w") as file:
            file["data/raw"] = self.VALUES
            for key in (*self.KEYS[:-1], "raw"):
                file[key] = np.full((3, 2), 7.0)
            file["onward"] = h5py.SoftLink("/data/raw")
        with h5py.File(tmp_path / "top.h5", "w") as file:
            file["data/raw"] = np.full((3, 2), 9.0)
            for key, target in {"external": "/data/raw", "group": "/data", "inner/out": "/data"}.items():
                file[key] = h5py.ExternalLink("run.h5", target)
            file["onward"] = h5py.ExternalLink("run.h5", "/onward")
            soft = {"soft": "/external", "chain": "soft", "through": "/group/raw", "soft group": "/group"}
            for key, target in {**soft, "inner/relative": "./out/raw", "near": "data/raw", "loop": "/loop"}.items():
                file[key] = h5py.SoftLink(target)
        return tmp_path / "top.h5"

    @pytest.mark.parametrize("key", KEYS)
    def test_another_process_opens_the_same_dataset(self, path, key):
        with h5py.File(path) as file:
            for source in (file[key], f"{path}::{key}"):
                with open_matrix(source) as matrix:
                    check_matrix(matrix, self.VALUES)

    def test_a_group(self, path):
        with h5py.File(path) as file, open_matrix(file["soft group"]) as matrix:
            check_matrix(matrix, self.VALUES)

    def test_a_url_cannot_reach_the_other_file(self, path):
        with http_server(path.parent) as site:
            for key in self.KEYS:
                with pytest.raises(InputError, match=r"link to another file, run\.h5"):
                    open_matrix(f"{site.url}/top.h5::{key}")
            with pytest.raises(StorageError):
                open_matrix(f"{site.url}/top.h5::loop")
            with open_matrix(f"{site.url}/top.h5::near") as matrix:
                np.testing.assert_array_equal(everything(matrix), np.full((3, 2), 9.0))

    def test_a_virtual_dataset_depends_on_the_other_file(self, path):
        layout = h5py.VirtualLayout((3, 2), "f8")
        layout[:] = h5py.VirtualSource("top.h5", "soft", (3, 2))
        with h5py.File(path.with_name("virtual.h5"), "w") as file:
            file.create_virtual_dataset("A", layout)
        with open_matrix(path.with_name("virtual.h5")) as matrix:
            check_matrix(matrix, self.VALUES)
            assert path.with_name("run.h5") in matrix.paths
        refusal = pytest.raises(InputError, match="file object cannot reach")
        with open(path.with_name("virtual.h5"), "rb") as stream, h5py.File(stream) as file, refusal:
            open_matrix(file["A"])


def test_a_chunk_that_skipped_its_filter(tmp_path):
    values = sample((4, 3))
    address = write(tmp_path / "a.h5", None, shape=(4, 3), dtype="f8", chunks=(2, 3), compression=1, shuffle=True)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["A"].id.write_direct_chunk((0, 0), zlib.compress(values[:2].tobytes()), filter_mask=1)
        file["A"].id.write_direct_chunk((2, 0), values[2:].tobytes(), filter_mask=3)
    with open_matrix(address) as matrix:
        check_matrix(matrix, values)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs the system's count of bytes read")
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"chunks": (64, 256)}, {"chunks": (512, 8)}, {"chunks": (128, 64), "compression": "gzip"}]
)
def test_counted_and_predicted_bytes_are_the_real_ones(tmp_path, options, transpose):
    def system_count():
        return int(Path("/proc/self/io").read_text().split()[1])

    with open_matrix(write(tmp_path / "a.h5", sample((512, 256)), **options), transpose=transpose) as matrix:
        whole, part = IOCounter(), IOCounter()
        reader(matrix, 0, matrix.shape[0], whole)()
        cuts = [(start, min(start + 50, matrix.shape[0])) for start in range(0, matrix.shape[0], 50)]
        before = system_count()
        for start, stop in cuts:
            reader(matrix, start, stop, part)()
        assert part.bytes_read == pytest.approx(system_count() - before, rel=0.01)
        assert part.bytes_read / whole.bytes_read == pytest.approx(sum(matrix.share(*cut) for cut in cuts), rel=0.02)


def test_reads_do_not_wait_for_h5py(tmp_path):
    values = sample((40, 8))
    with open_matrix(write(tmp_path / "a.h5", values, chunks=(8, 8), compression="gzip")) as matrix:
        found = []
        thread = threading.Thread(target=lambda: found.append(everything(matrix)))
        with h5py._objects.phil:
            thread.start()
            thread.join(10)
            assert found
    np.testing.assert_array_equal(found[0], values)


def test_a_small_read_imports_no_other_library(tmp_path):
    address = write(tmp_path / "a.h5", sample((4, 3)), compression="gzip")
    script = (
        "import sys; from oocsolve.storage.opening.sources import open_matrix\n"
        f"open_matrix({address!r}).read_rows(0, 4)\n"
        "print({'zarr', 'dask', 'fsspec', 'pyarrow', 'numcodecs', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_missing_plugin_gives_the_install_line(tmp_path):
    address = write(tmp_path / "a.h5", sample((40, 40)), **hdf5plugin.LZ4())
    script = (
        "import sys; sys.modules['hdf5plugin'] = None\n"
        f"from oocsolve.storage.opening.sources import open_matrix; open_matrix({address!r})"
    )
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    stderr = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment).stderr
    assert "lz4" in stderr
    assert "pip install 'oocsolve[filters]'" in stderr


class TestKeys:
    @pytest.fixture
    def path(self, tmp_path):
        with h5py.File(tmp_path / "a.data", "w") as file:
            file["A"], file["only/b"], file["only/title"] = np.eye(2), [1.0, 2.0], "text"
            file["cube"], file["scalar"], file["words"] = np.zeros((2, 2, 2)), 1.0, [b"a", b"b"]
            file["only/loop"] = file["only"]
        return tmp_path / "a.data"

    def test_a_group_with_one_array_stands_for_it(self, path):
        with open_matrix(f"{path}::only") as matrix:
            assert matrix.name == f"{path}::only/b"

    @pytest.mark.parametrize(
        ("key", "message"),
        [
            ("", "several arrays. Its keys are: A, cube, only/b\\."),
            ("::B", "no key 'B'. Its keys are: A, cube, only/b\\."),
            ("::A/deeper", "no key"),
            ("::scalar", "single value"),
            ("::words", "text"),
            ("x::A", "does not exist"),
        ],
    )
    def test_refusals(self, path, key, message):
        with pytest.raises(InputError, match=message):
            open_matrix(f"{path}{key}")
        h5py.File(path, "r+").close()  # It would still be open for reading if the refusal had leaked it.

    def test_links(self, path):
        with h5py.File(path.with_name("links.h5"), "w") as file:
            file["good"], file["bad"] = h5py.ExternalLink(path.name, "A"), h5py.ExternalLink("gone.h5", "A")
        with open_matrix(f"{path.with_name('links.h5')}::good") as matrix:
            check_matrix(matrix, np.eye(2))
            assert path in matrix.paths
        with pytest.raises(StorageError, match=r"link to gone\.h5"):
            open_matrix(f"{path.with_name('links.h5')}::bad")


class TestObjects:
    def test_a_dataset_stays_open_and_pickles_by_address(self, tmp_path, monkeypatch):
        values = sample((9, 4))
        monkeypatch.chdir(tmp_path)
        write("a.h5", values)
        with h5py.File("a.h5") as file:
            with open_matrix(file["A"]) as matrix, open_matrix(file) as by_group:
                monkeypatch.chdir(tmp_path.parent)
                check_matrix(matrix, values)
                check_matrix(by_group, values)
            assert file["A"][0, 0] == values[0, 0]

    @pytest.mark.parametrize("options", [{}, {"driver": "core", "backing_store": False}])
    @pytest.mark.parametrize("chunks", [None, (4, 4)])
    def test_what_is_not_flushed_is_seen(self, tmp_path, options, chunks):
        values = sample((9, 4))
        with h5py.File(tmp_path / "a.h5", "w", **options) as file:
            dataset = file.create_dataset("A", data=values, chunks=chunks)
            matrix = open_matrix(dataset)
            before = matrix.fingerprint()
            dataset[3, 3] = values[3, 3] = 5
            check_matrix(matrix, values, pickles=False)
            assert matrix.fingerprint() != before
            if not options:
                with open_matrix(tmp_path / "a.h5") as by_address:
                    check_matrix(by_address, values)
        with pytest.raises(StorageError, match="closed"):
            everything(matrix)
        with pytest.raises(InputError, match="closed"):
            open_matrix(dataset)

    def test_a_file_that_is_open_without_locking(self, tmp_path):
        address = write(tmp_path / "a.h5", np.eye(2))
        with h5py.File(tmp_path / "a.h5", locking=False), open_matrix(address) as matrix:
            check_matrix(matrix, np.eye(2))


def test_closing_a_transpose_closes_the_file(tmp_path):
    address = write(tmp_path / "a.h5", np.eye(2))
    matrix = open_matrix(address)
    assert open_matrix(matrix) is matrix
    before = matrix.fingerprint()
    assert matrix.transposed().fingerprint() != before
    open_matrix(matrix, transpose=True).close()
    with pytest.raises(StorageError, match="closed"):
        everything(matrix)
    os.utime(tmp_path / "a.h5", (1, 1))
    h5py.File(tmp_path / "a.h5", "r+").close()
    with open_matrix(address) as again:
        assert again.fingerprint() != before
