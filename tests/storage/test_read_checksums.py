"""The CRC-32 of a zip archive's members: damage is an error, and the check costs no second pass."""

import pickle
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import zarr
from reading import everything, peak_of, reader, sample
from servers import http_server

import oocsolve
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import StorageError
from oocsolve.storage.opening.sources import open_matrix, open_source
from oocsolve.storage.stack import pool
from oocsolve.storage.stores import checksum

VALUES = sample((6000, 20))


def damage(path, value):
    """Change the lowest bit of this value where the file holds it."""
    data = bytearray(path.read_bytes())
    data[data.index(value.tobytes())] ^= 1
    path.write_bytes(data)
    return path


def saved(folder, order="C", damaged=True):
    np.savez(folder / "a.npz", A=np.asarray(VALUES, order=order))
    return damage(folder / "a.npz", VALUES[3000, 7]) if damaged else folder / "a.npz"


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("error", [0, 1])
def test_overlapping_reads_in_any_order_give_the_crc(seed, error):
    rng = np.random.default_rng(seed)
    data, seen = rng.integers(256, size=3000, dtype="u1"), np.zeros(3000, bool)
    crc = checksum.RunningCrc(data.size, zlib.crc32(data) ^ error)
    while not seen.all():
        assert (crc.matches, crc.first_gap().start) == (None, seen.argmin())
        start, stop = np.clip(rng.integers(-100, 3000) + np.array([0, rng.integers(300)]), 0, None).tolist()
        crc.add(data[start:stop], start)
        seen[start:stop] = True
    assert crc.matches == (not error)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_pass_in_any_order_checks_the_member_and_reads_it_once(tmp_path, order):
    def one_pass(matrix, counter):
        starts = np.random.default_rng(0).permutation(range(0, 6000, 250)).tolist()
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(lambda start: reader(matrix, start, start + 250, counter)(), starts))
        return counter.bytes_read

    with open_matrix(saved(tmp_path, order, damaged=False)) as matrix:
        assert one_pass(matrix, IOCounter()) == VALUES.nbytes
    with open_matrix(saved(tmp_path, order)) as matrix:
        with pytest.raises(StorageError, match=r"A\.npy in .*a\.npz is corrupt"):
            one_pass(matrix, IOCounter())
        with pytest.raises(StorageError, match="checksum"):
            matrix.read_rows(0, 1)


def test_scattered_reads_fetch_the_rest_within_the_workspace(tmp_path, monkeypatch):
    monkeypatch.setattr(checksum, "_MOST_SPANS", 8)
    with open_matrix(saved(tmp_path, "F", damaged=False)) as matrix:
        counter = IOCounter()
        assert peak_of(reader(matrix, 1000, 1010, counter)) <= matrix.workspace(10)
        assert counter.bytes_read == pytest.approx(VALUES.nbytes, rel=0.01)
        np.testing.assert_array_equal(everything(matrix), VALUES)
    with open_matrix(saved(tmp_path, "F")) as matrix, pytest.raises(StorageError, match="checksum"):
        matrix.read_rows(1000, 1010)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("method", ["auto", "lsqr", "kaczmarz"])
def test_a_solve_fails_on_a_damaged_member(tmp_path, order, method):
    x, options = np.arange(20.0), {"method": method, "memory": "2MB"}
    np.save(tmp_path / "a.npy", np.asarray(VALUES, order=order))
    plain = oocsolve.solve(tmp_path / "a.npy", VALUES @ x, **options)
    result = oocsolve.solve(saved(tmp_path, order, damaged=False), VALUES @ x, **options)
    np.testing.assert_allclose(result.x, x, atol=1e-5)
    assert result.io.passes < 1.1 * plain.io.passes + 0.1
    with pytest.raises(StorageError, match="checksum"):
        oocsolve.solve(saved(tmp_path, order), VALUES @ x, **options)


def test_a_damaged_member_by_url(tmp_path):
    saved(tmp_path)
    with http_server(tmp_path) as site, pytest.raises(StorageError, match="checksum"):
        oocsolve.solve(f"{site.url}/a.npz", VALUES.sum(1))


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_damaged_sparse_member(tmp_path, form):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(VALUES).asformat(form), compressed=False)
    with pytest.raises(StorageError, match=r"data\.npy in .*checksum"):
        oocsolve.solve(damage(tmp_path / "a.npz", VALUES[3000, 7]), VALUES.sum(1))


def test_a_damaged_compressed_member_that_still_inflates(tmp_path):
    np.save(tmp_path / "A.npy", VALUES)
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        archive.write(tmp_path / "A.npy", "A.npy")
    with pytest.raises(StorageError, match="checksum"):
        oocsolve.solve(damage(tmp_path / "a.npz", VALUES[3000, 7]), VALUES.sum(1))


def test_a_header_that_hides_the_end_of_its_member(tmp_path):
    path = saved(tmp_path, damaged=False)
    path.write_bytes(path.read_bytes().replace(b"(6000, 20)", b"(4000, 20)"))
    with pytest.raises(StorageError, match="checksum"):
        open_matrix(path)


def test_strict_checks_on_opening_and_counts_the_bytes(tmp_path):
    open_options = OpenOptions(strict=True, memory=100_000)
    path = saved(tmp_path, damaged=False)
    open_matrix(path).close()
    assert peak_of(lambda: open_source(path, open_options).close()) < open_options.memory
    assert open_options.counter.bytes_read == pytest.approx(VALUES.nbytes, rel=0.01)
    with pytest.raises(StorageError, match="checksum"):
        open_matrix(saved(tmp_path), strict=True)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_member_is_checked_before_it_goes_to_workers(tmp_path, transpose):
    with open_matrix(saved(tmp_path), transpose=transpose) as matrix, pytest.raises(StorageError, match="checksum"):
        pickle.dumps(matrix)


@pytest.mark.parametrize("transpose", [False, True])
def test_every_part_of_a_stack_is_checked_once_before_it_goes_to_workers(tmp_path, monkeypatch, transpose):
    monkeypatch.setattr(pool, "_MOST_OPEN", 1)
    np.savez(tmp_path / "b.npz", A=VALUES)
    open_options, sources = OpenOptions(), [saved(tmp_path, damaged=False), tmp_path / "b.npz"]
    with open_source(sources, open_options, transpose=transpose) as matrix:
        assert pickle.dumps(matrix) == pickle.dumps(matrix)
        assert open_options.counter.bytes_read == pytest.approx(2 * VALUES.nbytes, rel=0.02)
    saved(tmp_path)
    with open_matrix(sources, transpose=transpose) as matrix, pytest.raises(StorageError, match=r"a\.npz is corrupt"):
        pickle.dumps(matrix)


def test_the_check_outlasts_the_reopening_of_a_part_of_a_stack(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_OPEN", 1)
    np.savez(tmp_path / "b.npz", A=VALUES)
    with open_matrix([saved(tmp_path), tmp_path / "b.npz"]) as matrix:
        matrix.read_rows(0, 4000)
        matrix.read_rows(6000, 12000)
        with pytest.raises(StorageError, match=r"a\.npz is corrupt"):
            matrix.read_rows(4000, 6000)


def test_a_damaged_chunk_in_a_zipped_zarr_store(tmp_path):
    zarr.create_array(tmp_path / "a", data=VALUES, chunks=(1000, 20), compressors=None)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for member in (tmp_path / "a").rglob("*"):
            archive.write(member, member.relative_to(tmp_path / "a"))
    with open_matrix(damage(tmp_path / "a.zip", VALUES[3000, 7])) as matrix:
        np.testing.assert_array_equal(matrix.read_rows(0, 3000), VALUES[:3000])
        with pytest.raises(StorageError, match=r"c/3/0 in .*checksum"):
            everything(matrix)
