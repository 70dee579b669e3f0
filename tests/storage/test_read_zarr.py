import json
import os
import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from reading import check_matrix, reader, sample
from zarr import codecs

from oocsolve.errors import InputError
from oocsolve.storage.base import Tally
from oocsolve.storage.open import open_matrix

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
        tally = Tally()
        reader(matrix, 110, 120, tally)()
        assert (matrix.band(110), matrix.share(110, 120)) == ((100, 200), 0.25)
        assert tally.bytes_read == pytest.approx((tmp_path / "a/c/0/0").stat().st_size / 4, rel=0.02)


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
