import base64
import gzip
import json
import os
import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from reading import check_matrix, everything, reader, sample
from zarr import codecs

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.sources import open_matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

V2, TRANSPOSE = {"zarr_format": 2}, codecs.TransposeCodec(order=(1, 0))
LAYOUTS = {
    "zstd": {},
    "raw": {"compressors": None},
    "gzip and a checksum": {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]},
    "blosc": {"compressors": codecs.BloscCodec(shuffle="bitshuffle")},
    "big-endian": {"serializer": codecs.BytesCodec(endian="big")},
    "by column": {"filters": [TRANSPOSE]},
    "other keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "sharded": {"shards": (16, 15)},
    "sharded, raw": {"shards": (16, 15), "compressors": None},
    "sharded, by column": {"shards": (16, 15), "filters": [TRANSPOSE]},
    "index first": {"shards": {"shape": (16, 15), "index_location": "start"}},
    "compressed twice": {"compressors": [codecs.GzipCodec(), codecs.ZstdCodec()]},
    "compressed shards": {"serializer": codecs.ShardingCodec(chunk_shape=(4, 5))},
    "v2": V2,
    "v2, F": {**V2, "order": "F", "compressors": numcodecs.Blosc()},
    "v2, F, raw": {**V2, "order": "F", "compressors": None},
    "v2, shuffle": {**V2, "filters": [numcodecs.Shuffle(4)], "compressors": numcodecs.Zlib()},
    "v2, lz4": {**V2, "compressors": numcodecs.LZ4()},
    "v2, F, delta": {**V2, "order": "F", "filters": [numcodecs.Delta("i4")]},
}
BY_LIBRARY = {"compressed twice", "compressed shards", "v2, F, delta"}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    values = sample((12, 7) if layout in BY_LIBRARY else (35, 17), "i4")
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 5), **LAYOUTS[layout])
    with open_matrix(tmp_path / "a") as matrix:
        check_matrix(matrix, values)
        assert matrix.layout.by_column == ("by column" in layout or layout in ("v2, F", "v2, F, raw"))
        assert not matrix.warnings()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "fill"), [("?", True), ("u8", 3), ("f2", np.inf), (">f8", np.nan), ("c8", 1 - 2j), ("c16", 0)]
)
def test_types_vectors_and_fill_values(tmp_path, version, dtype, fill):
    array = zarr.create_array(
        tmp_path / "a", shape=(11,), dtype=dtype, chunks=(4,), fill_value=fill, zarr_format=version
    )
    array[:8] = sample(8, dtype)
    with open_matrix(tmp_path / "a") as matrix:
        check_matrix(matrix, np.concatenate([sample(8, dtype), np.full(3, fill, dtype)]))


@pytest.mark.parametrize("options", [{}, {"shards": (400, 300)}, {"compressors": codecs.GzipCodec(level=1)}])
def test_large_chunks(tmp_path, options):
    values = sample((500, 300))
    zarr.create_array(tmp_path / "a", data=values, chunks=(200, 300), **options)
    with open_matrix(tmp_path / "a") as matrix:
        check_matrix(matrix, values, pickles=False)
        assert matrix.workspace(200) < 3 * values[:200].nbytes


def test_only_the_inner_chunks_of_a_shard_are_fetched(tmp_path):
    zarr.create_array(tmp_path / "a", data=sample((400, 50)), chunks=(100, 50), shards=(400, 50))
    with open_matrix(tmp_path / "a") as matrix:
        counter = IOCounter()
        reader(matrix, 110, 120, counter)()
        assert (matrix.band(110), matrix.share(110, 120)) == ((100, 200), 0.25)
        assert counter.bytes_read == pytest.approx((tmp_path / "a/c/0/0").stat().st_size / 4, rel=0.02)


@pytest.mark.parametrize("shards", [None, (8, 4)])
def test_zip_archives(tmp_path, shards):
    values = sample((14, 4))
    with zarr.storage.ZipStore(tmp_path / "stored.zip", mode="w") as store:
        array = zarr.create_array(store, name="A", data=values, chunks=(4, 4), shards=shards)
        check_matrix(open_matrix(array), values, pickles=False)
    zarr.open_group(tmp_path / "a.zarr").create_array("A", data=values, chunks=(4, 4), shards=shards)
    shutil.make_archive(tmp_path / "deflated", "zip", tmp_path, "a.zarr")
    with zarr.storage.ZipStore(tmp_path / "stored.zip", mode="r") as store:
        for source in (
            tmp_path / "stored.zip",
            f"{tmp_path}/deflated.zip::A",
            zarr.open_array(store, path="A", mode="r"),
        ):
            with open_matrix(source) as matrix:
                check_matrix(matrix, values)


@pytest.mark.parametrize("in_memory", [False, True])
def test_objects(tmp_path, in_memory):
    values = sample((14, 4))
    group = zarr.open_group({} if in_memory else tmp_path / "a.zarr")
    array = group.create_array("inner/A", data=values, chunks=(4, 4), shards=(8, 4))
    for source in (array, group):
        check_matrix(open_matrix(source), values)
    before = open_matrix(array).fingerprint()
    array[0, 0] = 5
    assert open_matrix(array).fingerprint() != before


def test_stale_consolidated_metadata_is_not_believed(tmp_path):
    array = zarr.open_group(tmp_path / "a").create_array("A", data=np.eye(4))
    zarr.consolidate_metadata(tmp_path / "a")
    array.append(np.eye(4))
    check_matrix(open_matrix(f"{tmp_path}/a::A"), np.vstack([np.eye(4)] * 2))


def test_a_nested_store_that_does_not_say_so(tmp_path):
    values = sample((6, 6))
    zarr.create_array(tmp_path, data=values, chunks=(3, 3), chunk_key_encoding={"name": "v2", "separator": "/"}, **V2)
    document = json.loads((tmp_path / ".zarray").read_text())
    del document["dimension_separator"]
    (tmp_path / ".zarray").write_text(json.dumps(document))
    check_matrix(open_matrix(tmp_path), values)


@pytest.mark.parametrize(("codec", "message"), [("pickle", "could run any code"), ("unheard-of", "cannot decode")])
def test_codecs_that_are_refused(tmp_path, codec, message):
    document = {"zarr_format": 2, "shape": [2], "chunks": [2], "dtype": "<f8", "order": "C", "fill_value": 0}
    (tmp_path / ".zarray").write_text(json.dumps({**document, "compressor": {"id": codec}, "filters": None}))
    with pytest.raises(InputError, match=message):
        open_matrix(tmp_path)


def edit(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"serializer": codecs.ShardingCodec(chunk_shape=(10, 4))},
        {"serializer": codecs.ShardingCodec(chunk_shape=(4, 10)), "filters": [TRANSPOSE], "chunks": (40, 20)},
        {
            "serializer": codecs.ShardingCodec(chunk_shape=(20, 4), codecs=[codecs.ShardingCodec(chunk_shape=(10, 4))]),
            "compressors": None,
        },
    ],
)
@pytest.mark.parametrize("fill", [0, np.nan])
def test_gaps_in_compressed_and_nested_shards(tmp_path, options, fill):
    """A chunk of fill values that was stored is no gap, and neither is one beyond the edge of the array."""
    values = np.full((45, 4), fill, "f8")
    values[:10] = sample((10, 4))
    options = {"chunks": (40, 4), "fill_value": fill, "config": {"write_empty_chunks": True}, **options}
    zarr.create_array(tmp_path / "whole", data=values, **options)
    with open_matrix(tmp_path / "whole", strict=True) as matrix:
        check_matrix(matrix, values, pickles=False)
        assert not matrix.warnings()
    zarr.create_array(tmp_path / "part", data=values, **options | {"config": {"write_empty_chunks": False}})
    with open_matrix(tmp_path / "part") as matrix:
        check_matrix(matrix, values, pickles=False)
        assert "4 of 5 chunks are missing" in matrix.warnings()[0]
    with open_matrix(tmp_path / "part", strict=True) as matrix:
        np.testing.assert_array_equal(matrix.read_rows(0, 10), values[:10])
        with pytest.raises(StorageError, match=r"rows 9 to 10 of .*missing"):
            matrix.read_rows(9, 11)


@pytest.mark.parametrize("compressors", [None, codecs.GzipCodec()])
def test_shards_of_the_transpose(tmp_path, compressors):
    """zarr cannot write this layout, but its shards are those of the transposed array, under transposed keys."""
    values, shard = sample((20, 9)), codecs.ShardingCodec(chunk_shape=(2, 5))
    zarr.create_array(tmp_path / "t", data=values.T, chunks=(6, 15), serializer=shard, compressors=compressors)
    for old in (tmp_path / "t/c").glob("*/*"):
        (tmp_path / "a/c" / old.name).mkdir(parents=True, exist_ok=True)
        old.rename(tmp_path / "a/c" / old.name / old.parent.name)
    document = json.loads((tmp_path / "t/zarr.json").read_text())
    document["shape"], document["chunk_grid"]["configuration"]["chunk_shape"] = [20, 9], [15, 6]
    document["codecs"].insert(0, TRANSPOSE.to_dict())
    (tmp_path / "a/zarr.json").write_text(json.dumps(document))
    with open_matrix(tmp_path / "a", strict=True) as matrix:
        check_matrix(matrix, values)


@pytest.mark.parametrize("layout", ["zstd", "raw", "big-endian", "sharded, by column", "compressed shards", "v2, F"])
@pytest.mark.parametrize(("fill", "value"), [(-1.5, -1.5), ("NaN", np.nan), ("0x4040", 3.0)])
def test_bfloat16(tmp_path, layout, fill, value):
    values = sample((20, 7), "i1") * np.float32(2.0**100)
    array = zarr.create_array(tmp_path, shape=(20, 7), dtype="<u2", chunks=(8, 5), **LAYOUTS[layout])
    array[:16], values[16:] = values[:16].view("u4") >> 16, value
    name, field = (".zarray", "dtype") if "v2" in layout else ("zarr.json", "data_type")
    edit(tmp_path / name, fill_value=fill, **{field: "bfloat16"})
    with open_matrix(tmp_path) as matrix:
        check_matrix(matrix, values, pickles=False)
        assert f"fill value {value}." in matrix.warnings()[0]


@pytest.mark.parametrize(("version", "name", "field"), [(2, ".zarray", "dtype"), (3, "zarr.json", "data_type")])
def test_a_type_that_numpy_lacks_is_named(tmp_path, version, name, field):
    zarr.create_array(tmp_path, data=sample((4, 3), "u1"), zarr_format=version)
    edit(tmp_path / name, **{field: "float8_e4m3fn"})
    with pytest.raises(InputError, match="type float8_e4m3fn"):
        open_matrix(tmp_path)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"origin": {"name": "origin", "must_understand": True}}, "field 'origin'"),
        ({"origin": {"name": "origin"}}, "field 'origin'"),
        ({"origin": [1, 1]}, "field 'origin'"),
        ({"codecs": [{"name": "bytes", "configuration": {"endian": "little", "skip": 8}}]}, "option skip"),
        ({"codecs": [{"name": "bytes", "configuration": {"endian": "middle"}}]}, "option endian"),
        ({"zarr_format": 4}, "format 4"),
    ],
)
def test_extensions_that_must_be_understood(tmp_path, fields, message):
    zarr.create_array(tmp_path, data=np.eye(2), compressors=None)
    edit(tmp_path / "zarr.json", remark={"name": "remark", "must_understand": False})
    check_matrix(open_matrix(tmp_path), np.eye(2))
    edit(tmp_path / "zarr.json", **fields)
    with pytest.raises(InputError, match=message):
        open_matrix(tmp_path)


def test_a_group_with_an_extension_that_must_be_understood(tmp_path):
    zarr.open_group(tmp_path).create_array("A", data=np.eye(2))
    edit(tmp_path / "zarr.json", mounts={"name": "mounts", "must_understand": True})
    with pytest.raises(InputError, match="field 'mounts'"):
        open_matrix(f"{tmp_path}::A")


@pytest.mark.parametrize("padding", [b"", b"\0" * 3])
@pytest.mark.parametrize("cuts", [[0], [7, 7, 900], [65_536, 150_000], [240_000]])
def test_a_gzip_chunk_of_several_members(tmp_path, cuts, padding):
    values = sample((300, 100))
    array = zarr.create_array(tmp_path, data=values, chunks=values.shape, compressors=codecs.GzipCodec())
    members = [gzip.compress(part) + padding for part in np.split(values.ravel().view("u1"), cuts)]
    (tmp_path / "c/0/0").write_bytes(b"".join(members))
    check_matrix(open_matrix(tmp_path), array[...], pickles=False)
    (tmp_path / "c/0/0").write_bytes(b"".join(members) + gzip.compress(b"more"))
    with pytest.raises(StorageError, match="holds more than"):
        everything(open_matrix(tmp_path))


def test_a_zstd_chunk_that_starts_with_a_skippable_frame(tmp_path):
    zarr.create_array(tmp_path, data=sample((4, 3)))
    chunk = tmp_path / "c/0/0"
    chunk.write_bytes(b"\x53\x2a\x4d\x18\x04\0\0\0note" + chunk.read_bytes())
    check_matrix(open_matrix(tmp_path), sample((4, 3)))


@pytest.mark.parametrize("options", [{"dimension_names": ["r", "c"]}, {}, V2])
@pytest.mark.parametrize(
    ("marker", "masks"),
    [
        *((text, False) for text in ("NaN", "-Infinity", "Infinity", ["NaN"], "0x7ff8000000000000")),
        *((text, True) for text in ("5", "5.0", "0x4014000000000000", [5.0])),
        *((base64.b64encode(np.array(5, dtype).tobytes()).decode(), True) for dtype in ("<f4", "<f8")),
    ],
)
def test_the_spellings_of_a_fill_value_attribute(tmp_path, options, marker, masks):
    values = np.arange(12.0).reshape(4, 3)
    zarr.create_array(tmp_path, data=values, attributes={"_FillValue": marker}, **options)
    np.testing.assert_array_equal(everything(open_matrix(tmp_path)), np.where(masks & (values == 5), np.nan, values))


def test_a_wrong_address_creates_nothing(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr")
    for key in "Ab":
        group.create_array(key, data=np.ones(2))
    (tmp_path / "empty").mkdir()
    for address, message in {"a.zarr::B": "keys are: A, b", "b.zarr": "does not exist", "empty": "not a Zarr"}.items():
        with pytest.raises(InputError, match=message):
            open_matrix(f"{tmp_path}/{address}")
    assert sorted(os.listdir(tmp_path)) == ["a.zarr", "empty"]
    assert not os.listdir(tmp_path / "empty")
