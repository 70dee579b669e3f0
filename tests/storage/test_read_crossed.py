"""Creation options of HDF5 and Zarr, crossed at random, against what h5py and zarr read from the same files.

OOCSOLVE_TEST_SEEDS=2000 tries more combinations than the default.
"""

import os
import zipfile

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import zarr
from reading import everything, leave_edges_unfiltered, sample
from zarr import codecs

from oocsolve.core.counter import IOCounter
from oocsolve.errors import StorageError
from oocsolve.storage.opening.sources import open_matrix

# Importing netCDF4 offers h5py plugins that were built for another HDF5, and cannot write.
hdf5plugin.register(force=True)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore:Combining a `sharding_indexed`")

SEEDS = int(os.environ.get("OOCSOLVE_TEST_SEEDS", 0))
DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "f8", "c8", "c16"]


def seeds(count):
    """The seeds of a crossed test. Only the first tenth of the usual count are in the quick tier."""
    return [pytest.param(seed, marks=() if seed < count // 10 else pytest.mark.slow) for seed in range(SEEDS or count)]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def lengths(rng, rank, most):
    return tuple(rng.integers(1, most + 1, rank).tolist())


def rectangle(rng, shape):
    return tuple(slice(*sorted(rng.choice(length + 1, 2, replace=False).tolist())) for length in shape)


def fill_for(rng, dtype):
    special = {"b": [True], "f": [np.nan, -np.inf, 2.5], "c": [1 - 2j, complex(np.nan, 1)], "i": [-7], "u": [107]}
    return pick(rng, None, *special[dtype.kind])


def write_parts(rng, array, written, whole):
    """Write all of the array or a few rectangles, and mark their cells."""
    places = [...] if whole else [rectangle(rng, array.shape) for _ in range(rng.integers(1, 4))]
    for place in places:
        array[place] = sample(written[place].shape, array.dtype, seed=rng.integers(2**32))
        written[place] = True


def resized(written, shape):
    kept = tuple(slice(min(old, new)) for old, new in zip(written.shape, shape, strict=True))
    marks = np.zeros(shape, bool)
    marks[kept] = written[kept]
    return marks


def compare(rng, matrix, expected, defined=None):
    """Whole reads and rectangles, of the matrix and its transpose, in the cells whose value is defined."""
    expected = expected.reshape(len(expected), -1).astype(matrix.dtype)
    defined = np.ones(expected.shape, bool) if defined is None else defined.reshape(expected.shape)
    for view, values, mask in ((matrix, expected, defined), (matrix.transposed(), expected.T, defined.T)):
        np.testing.assert_array_equal(everything(view)[mask], values[mask])
        for _ in range(2):
            place = rectangle(rng, values.shape)
            out = np.full(values[place].shape, 777, view.dtype, order=pick(rng, "C", "F"))
            view.read_into(out, place[0].start, place[1].start, IOCounter())
            np.testing.assert_array_equal(out[mask[place]], values[place][mask[place]])


def hdf5_options(rng, shape, dtype):
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options = {"dcpl": plist, "fillvalue": fill_for(rng, dtype), "fill_time": pick(rng, None, None, "alloc", "never")}
    if rng.random() < 0.25:
        plist.set_alloc_time(pick(rng, h5py.h5d.ALLOC_TIME_EARLY, h5py.h5d.ALLOC_TIME_LATE))
    if rng.random() < 0.15:
        if rng.random() < 0.3:
            plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plist.set_layout(h5py.h5d.COMPACT)
        return options
    limits = tuple(pick(rng, length, None, length + int(rng.integers(20))) for length in shape)
    chunks = tuple(min(n, limit or n) for n, limit in zip(lengths(rng, len(shape), 12), limits, strict=True))
    if rng.random() < 0.15:
        plist.set_chunk(chunks)
        leave_edges_unfiltered(plist)
    compressors = [{}, {}, {"compression": "gzip"}, {"compression": "lzf"}, hdf5plugin.Zstd(), hdf5plugin.LZ4()]
    compressors += [hdf5plugin.Blosc(pick(rng, "lz4", "zstd", "zlib"), shuffle=int(rng.integers(3)))]
    options |= {"maxshape": limits, "chunks": chunks, **pick(rng, *compressors)}
    if dtype.kind in "iu" and rng.random() < 0.1:
        return options | {"scaleoffset": 0}
    return options | {"shuffle": rng.random() < 0.3, "fletcher32": rng.random() < 0.3}


@pytest.mark.parametrize("seed", seeds(500))
def test_hdf5(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.h5"
    shape = lengths(rng, pick(rng, 1, 2, 2, 2, 2), 24)
    dtype = np.dtype(pick(rng, *DTYPES)).newbyteorder(pick(rng, "<", ">"))
    options, written = hdf5_options(rng, shape, dtype), np.zeros(shape, bool)
    libver = pick(rng, "earliest", "v108", "v110", "v114", "latest", "latest")
    with h5py.File(path, "w", libver=(libver, "latest"), userblock_size=pick(rng, 0, 0, 512, 8192)) as file:
        dataset = file.create_dataset("A", shape, dtype, **options)
        write_parts(rng, dataset, written, whole=rng.random() < 0.5)
        for _ in range(pick(rng, 0, 0, 1, 2) if dataset.chunks else 0):
            dataset.resize([int(rng.integers(1, (limit or 30) + 1)) for limit in dataset.maxshape])
            written = resized(written, dataset.shape)
            if rng.random() < 0.7:
                write_parts(rng, dataset, written, whole=rng.random() < 0.5)
    with h5py.File(path, pick(rng, "r", "r", "r", "r+")) as file:
        dataset, has_fill = file["A"], options["fill_time"] != "never"
        chunks = len(list(dataset.iter_chunks())) if dataset.chunks else 0
        missing = chunks - dataset.id.get_num_chunks() if chunks else 0
        source = pick(rng, dataset, f"{path}::A")
        if not dataset.id.get_storage_size() or (missing and not has_fill):
            with pytest.raises(StorageError, match="never written"):
                open_matrix(source)
            return
        with open_matrix(source) as matrix:
            compare(rng, matrix, dataset[...], None if has_fill else written)
            assert [f" {missing} of {chunks} chunks" in text for text in matrix.warnings()] == [True] * bool(missing)


def zarr_v2_options(rng, rank, dtype):
    compressors = [None, numcodecs.Zstd(), numcodecs.Zlib(), numcodecs.GZip(), numcodecs.LZ4(), numcodecs.BZ2()]
    compressors += [numcodecs.Blosc(pick(rng, "lz4", "zstd"), shuffle=int(rng.integers(3)))]
    filters = [None, None, [numcodecs.Shuffle(dtype.itemsize)], [numcodecs.Fletcher32()], [numcodecs.CRC32()]]
    filters += [[numcodecs.CRC32C()], *[[numcodecs.Delta(dtype.str)]] * (dtype.kind in "iu")]
    chunks = lengths(rng, rank, 9)
    return chunks, {
        "zarr_format": 2,
        "chunks": chunks,
        "order": pick(rng, "C", "F"),
        "compressors": pick(rng, *compressors),
        "filters": pick(rng, *filters),
        "chunk_key_encoding": {"name": "v2", "separator": pick(rng, ".", "/")},
    }


def zarr_v3_codecs(rng, innermost, depth):
    """The shape of a chunk that holds `depth` levels of shards, and its filters, serializer and compressors."""
    turned = len(innermost) == 2 and rng.random() < 0.3
    filters = [codecs.TransposeCodec(order=(1, 0))] * turned
    choices = [codecs.ZstdCodec(checksum=bool(rng.integers(2))), codecs.GzipCodec(), codecs.Crc32cCodec()]
    choices += [codecs.BloscCodec(shuffle=pick(rng, "noshuffle", "shuffle", "bitshuffle"))]
    compressors = [pick(rng, *choices) for _ in range(pick(rng, 0, 0, 0, 1) if depth else pick(rng, 0, 1, 1, 2))]
    if not depth:
        return innermost, filters, codecs.BytesCodec(endian=pick(rng, "little", "big")), compressors
    inner, before, serializer, after = zarr_v3_codecs(rng, innermost, depth - 1)
    shard = codecs.ShardingCodec(
        chunk_shape=inner[::-1] if turned else inner,
        codecs=[*before, serializer, *after],
        index_codecs=[codecs.BytesCodec(), *[codecs.Crc32cCodec()] * int(rng.integers(2))],
        index_location=pick(rng, "start", "end"),
    )
    return tuple(length * int(rng.integers(1, 3)) for length in inner), filters, shard, compressors


def zarr_v3_options(rng, rank):
    # zarr can only write a transposed shard whose chunks would also divide it untransposed, as square ones do.
    while True:
        innermost = lengths(rng, rank, 6) if rng.random() < 0.5 else lengths(rng, 1, 6) * rank
        chunks, filters, serializer, compressors = zarr_v3_codecs(rng, innermost, pick(rng, 0, 0, 1, 1, 2))
        if not np.any(np.mod(chunks, getattr(serializer, "chunk_shape", 1))):
            break
    keys = {"name": pick(rng, "default", "v2"), "separator": pick(rng, ".", "/")}
    options = {"filters": filters, "serializer": serializer, "compressors": compressors, "chunk_key_encoding": keys}
    return innermost, {"chunks": chunks, **options}


def count_blocks(marks, block):
    """How many blocks have every cell marked."""
    for axis, length in enumerate(block):
        marks = np.logical_and.reduceat(marks, np.arange(0, marks.shape[axis], length), axis)
    return int(marks.sum())


@pytest.mark.parametrize("seed", seeds(200))
def test_zarr(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.zarr"
    shape, dtype = lengths(rng, pick(rng, 1, 2, 2, 2, 2), 14), np.dtype(pick(rng, *DTYPES))
    if rng.random() < 0.35:
        dtype = dtype.newbyteorder(pick(rng, "<", ">"))
        innermost, options = zarr_v2_options(rng, len(shape), dtype)
    else:
        innermost, options = zarr_v3_options(rng, len(shape))
    array = zarr.create_array(path, shape=shape, dtype=dtype, fill_value=fill_for(rng, dtype), **options)
    write_parts(rng, array, np.zeros(shape, bool), whole=rng.random() < 0.5)
    expected = zarr.open_array(path, mode="r")[...]
    # zarr leaves out exactly the chunks that hold nothing but the fill value.
    fill = np.asarray(array.fill_value or 0, dtype)
    missing = count_blocks((expected == fill) | (np.isnan(expected) & np.isnan(fill)), innermost)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", pick(rng, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)) as archive:
        for member in path.rglob("*"):
            archive.write(member, member.relative_to(path))
    with open_matrix(pick(rng, path, array, tmp_path / "a.zip")) as matrix:
        compare(rng, matrix, expected)
        assert [f": {missing} of " in text for text in matrix.warnings()] == [True] * bool(missing)
    with open_matrix(path, strict=True) as matrix:
        if missing:
            with pytest.raises(StorageError, match="missing"):
                everything(matrix)
        else:
            np.testing.assert_array_equal(everything(matrix).reshape(shape), expected)
