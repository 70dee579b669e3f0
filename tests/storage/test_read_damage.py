"""Data that is missing, damaged or absurd must never be read as numbers in silence."""

import json
import os
import subprocess
import sys
import zlib

import h5py
import numcodecs
import numpy as np
import pytest
import zarr
from reading import check_matrix, everything, peak_of, sample

from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.arrays import codecs
from oocsolve.storage.opening.sources import open_matrix

VALUES = sample((12, 4))


def read(source, **options):
    with open_matrix(source, **options) as matrix:
        return everything(matrix)


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize("options", [{}, {"chunks": (4, 4)}, {"chunks": (4, 4), "compression": "lzf"}])
@pytest.mark.parametrize("userblock", [None, 512])
def test_never_written(tmp_path, options, userblock):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=userblock) as file:
        file.create_dataset("A", (12, 4), "f8", **options)
    with pytest.raises(StorageError, match="never written"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
def test_missing_hdf5_chunks(tmp_path, compression):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for key, fill in {"A": {"fillvalue": 7}, "N": {"fill_time": "never"}}.items():
            file.create_dataset(key, (12, 4), "f8", chunks=(4, 4), compression=compression, **fill)[:4] = VALUES[:4]
    with open_matrix(f"{tmp_path}/a.h5::A") as matrix:
        assert "2 of 3 chunks are missing" in matrix.warnings()[0]
        check_matrix(matrix, np.vstack([VALUES[:4], np.full((8, 4), 7)]))
    with pytest.raises(StorageError, match="lacks 2 of its 3 chunks"):
        read(f"{tmp_path}/a.h5::A", strict=True)
    with pytest.raises(StorageError, match="never written, the first at row 4"):
        read(f"{tmp_path}/a.h5::N")


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (4, 4)}])
def test_missing_zarr_chunks(tmp_path, options):
    zarr.create_array(tmp_path / "a", shape=(12, 4), dtype="f8", chunks=(2, 4), fill_value=7, **options)[:6] = VALUES[
        :6
    ]
    with open_matrix(tmp_path / "a") as matrix:
        check_matrix(matrix, np.vstack([VALUES[:6], np.full((6, 4), 7)]))
        assert "3 of 6 chunks are missing" in matrix.warnings()[0]
    with open_matrix(tmp_path / "a", strict=True) as matrix:
        matrix.read_rows(0, 6)
        with pytest.raises(StorageError, match=r"rows 6 to 7 of .*missing"):
            matrix.read_rows(6, 8)


def test_a_store_that_vanishes_is_not_zeros(tmp_path):
    zarr.create_array(tmp_path / "a", data=VALUES)
    matrix = open_matrix(tmp_path / "a")
    (tmp_path / "a").rename(tmp_path / "b")
    with pytest.raises(StorageError, match="gone"):
        everything(matrix)


@pytest.mark.parametrize(
    "options", [{"compression": "gzip"}, {"fletcher32": True}, {"compression": "lzf", "fletcher32": True}]
)
def test_a_corrupt_hdf5_chunk(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        offset = file.create_dataset("A", data=VALUES, chunks=(4, 4), **options).id.get_chunk_info(1).byte_offset
    flip(tmp_path / "a.h5", offset + 20)
    with open_matrix(tmp_path / "a.h5") as matrix:
        matrix.read_rows(0, 4)
        with pytest.raises(StorageError, match=r"rows 4 to 7 of .*a\.h5::A.*corrupt"):
            matrix.read_rows(4, 8)


@pytest.mark.parametrize("keep", [0, 0.5])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": zarr.codecs.BloscCodec()},
        {"compressors": zarr.codecs.GzipCodec()},
        {"shards": (12, 4)},
        {"zarr_format": 2, "compressors": numcodecs.BZ2(), "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    ],
)
def test_a_truncated_zarr_chunk(tmp_path, options, keep):
    zarr.create_array(tmp_path / "a", data=VALUES, chunks=(4, 4), **options)
    chunk = next(path for path in (tmp_path / "a").rglob("0/0") if path.is_file())
    os.truncate(chunk, int(keep * chunk.stat().st_size))
    with pytest.raises(StorageError, match=r"rows 0 to 11 of .*0/0.*(corrupt|truncated)"):
        read(tmp_path / "a")


def streamed_zstd(data):
    """A zstd frame that holds one raw block and does not state its size."""
    return b"\x28\xb5\x2f\xfd\x00\x58" + (len(data) << 3 | 1).to_bytes(3, "little") + data


def two_zstd_frames(data):
    return b"".join(bytes(numcodecs.Zstd().encode(half)) for half in (data[:40], data[40:]))


@pytest.mark.parametrize(
    ("codec", "encode"),
    [
        (codecs.GZIP, zlib.compress),
        (codecs.ZSTD, numcodecs.Zstd().encode),
        (codecs.ZSTD, streamed_zstd),
        (codecs.ZSTD, two_zstd_frames),
        (codecs.BLOSC, numcodecs.Blosc().encode),
        (codecs.LZ4, numcodecs.LZ4().encode),
    ],
)
def test_a_valid_stream_of_the_wrong_length_is_refused(codec, encode):
    data = bytes(range(66, 166))
    stored, out = np.frombuffer(encode(data), "u1"), np.zeros(100, "u1")
    codecs.decode([codec], stored, out)
    assert out.tobytes() == data
    for length in (99, 101):
        with pytest.raises((ValueError, RuntimeError)):
            codecs.decode([codec], stored, np.zeros(length, "u1"))


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz"])
def test_truncated_files(tmp_path, name):
    values = sample((100, 40))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = values
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", A=values)
    with open_matrix(tmp_path / name) as matrix:
        os.truncate(tmp_path / name, 20_000)
        with pytest.raises(StorageError, match=rf"rows 0 to 99 of .*{name}.*truncated"):
            everything(matrix)
    with pytest.raises(StorageError, match=rf"{name}.* truncated"):
        read(tmp_path / name)


def test_a_corrupt_compressed_npz(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", A=sample((100, 40)))
    flip(tmp_path / "a.npz", 20_000)
    with pytest.raises(StorageError, match="corrupt"):
        read(tmp_path / "a.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.zarr/zarr.json"])
def test_any_damaged_byte_gives_values_or_our_error(tmp_path, name):
    np.save(tmp_path / "a.npy", np.eye(2))
    np.savez_compressed(tmp_path / "a.npz", A=np.eye(2))
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(2), chunks=(1, 2), shards=(2, 2))
    path, refused = tmp_path / name, 0
    intact = path.read_bytes()
    for offset in range(6, len(intact)):
        path.write_bytes(intact[:offset] + bytes([intact[offset] ^ 1]) + intact[offset + 1 :])
        try:
            read(tmp_path / name.partition("/")[0])
        except OocsolveError:
            refused += 1
    assert refused > 50


def test_a_file_locked_by_a_writer(tmp_path):
    script = "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f.flush(); print(flush=True); input()"
    command = [sys.executable, "-c", script, tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        try:
            with pytest.raises(StorageError, match=r"a\.h5 is locked"):
                read(tmp_path / "a.h5")
        finally:
            writer.communicate(b"\n")


class TestVirtual:
    def build(self, folder, rows=12, **options):
        layout = h5py.VirtualLayout((rows, 4), "f8")
        for part in range(3):
            with h5py.File(folder / f"part{part}.h5", "w") as file:
                file.create_dataset("A", data=VALUES[4 * part : 4 * part + 4], **options)
            layout[4 * part : 4 * part + 4] = h5py.VirtualSource(f"part{part}.h5", "A", (4, 4))
        with h5py.File(folder / "all.h5", "w") as file:
            file.create_virtual_dataset("A", layout)
        return folder / "all.h5"

    @pytest.mark.parametrize("options", [{}, {"compression": "gzip", "chunks": (2, 4)}])
    def test_whole(self, tmp_path, options):
        with open_matrix(self.build(tmp_path, **options)) as matrix:
            check_matrix(matrix, VALUES)
            assert tmp_path / "part2.h5" in matrix.paths

    def test_a_missing_file(self, tmp_path):
        path = self.build(tmp_path)
        (tmp_path / "part1.h5").unlink()
        with pytest.raises(StorageError, match=r"part1\.h5 does not exist"):
            read(path)

    def test_a_file_that_goes_after_opening(self, tmp_path):
        with open_matrix(self.build(tmp_path)) as matrix:
            (tmp_path / "part1.h5").unlink()
            with pytest.raises(StorageError, match=r"part1\.h5"):
                everything(matrix)

    @pytest.mark.parametrize(
        ("key", "options", "message"),
        [
            ("B", {"data": VALUES[:4]}, "missing"),
            ("A", {"data": VALUES[:3]}, "shape"),
            ("A", {"shape": (4, 4), "dtype": "f8"}, "never written"),
        ],
    )
    def test_a_source_that_is_not_as_mapped(self, tmp_path, key, options, message):
        path = self.build(tmp_path)
        with h5py.File(tmp_path / "part1.h5", "w") as file:
            file.create_dataset(key, **options)
        with pytest.raises(StorageError, match=rf"part1\.h5::A.*{message}"):
            read(path)

    def test_an_unmapped_region(self, tmp_path):
        with pytest.raises(StorageError, match="4 cells that no source covers"):
            read(self.build(tmp_path, rows=13))

    def test_too_few_descriptors(self, tmp_path, monkeypatch):
        monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (20, 20))
        with pytest.raises(StorageError, match="ulimit -n"):
            read(self.build(tmp_path))


def test_external_storage(tmp_path):
    (tmp_path / "one.raw").write_bytes(b"skip" + VALUES.tobytes()[:100])
    (tmp_path / "two.raw").write_bytes(VALUES.tobytes()[100:])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (12, 4), "f8", external=[("one.raw", 4, 100), ("two.raw", 0, h5py.h5f.UNLIMITED)])
    with open_matrix(tmp_path / "a.h5") as matrix:
        check_matrix(matrix, VALUES, workspace=False)
    os.truncate(tmp_path / "two.raw", 200)
    with pytest.raises(StorageError, match=r"two\.raw, which is truncated"):
        read(tmp_path / "a.h5")
    (tmp_path / "one.raw").unlink()
    with pytest.raises(StorageError, match=r"one\.raw, which does not exist"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ([10**15, 10**15], [10, 10], "damaged"),
        ([10**7, 10**7], [10, 10], "the limit is"),
        ([10, 10], [10**6, 10**6], "a chunk must hold"),
        ([10, 10], [0, 10], "hold nothing"),
        ([-1, 10], [1, 1], "damaged"),
        ([10**6, 10**6], [1000, 1000], "never written"),
    ],
)
def test_absurd_declarations_are_refused_without_allocating(tmp_path, shape, chunks, message):
    document = {"zarr_format": 2, "shape": shape, "chunks": chunks, "dtype": "<f8", "order": "C"}
    (tmp_path / ".zarray").write_text(json.dumps(document))

    def attempt():
        with pytest.raises(OocsolveError, match=message):
            open_matrix(tmp_path)

    attempt()
    assert peak_of(attempt) < 1_000_000


def test_an_absurd_hdf5_shape(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (10**9, 10**5), "f8", chunks=(10, 10))[0, 0] = 1
    with pytest.raises(InputError, match="the limit is"):
        open_matrix(tmp_path / "a.h5")
