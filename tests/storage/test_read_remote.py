import base64
import gc
import logging
import os
import pickle
import shutil
import traceback
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import zarr
from reading import check_matrix, everything, peak_of, reader, sample
from servers import http_server, s3_server

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.opening.listing import list_arrays
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.stores import remote

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
VALUES = sample((64, 6))
ADDRESSES = [
    "a.h5::plain",
    "a.h5::raw",
    "a.h5::gzip",
    "a.h5::lzf",
    "a.zarr::A",
    "a.zarr::g/sharded",
    "v2",
    "a.npy",
    "a.zip::A",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served") / "data"
    folder.mkdir()
    with h5py.File(folder / "a.h5", "w") as file:
        file["plain"] = VALUES
        for compression in (None, "gzip", "lzf"):
            file.create_dataset(compression or "raw", data=VALUES, chunks=(16, 6), compression=compression)
    group = zarr.open_group(folder / "a.zarr")
    group.create_array("A", data=VALUES, chunks=(16, 6))
    group.create_array("g/sharded", data=VALUES, chunks=(16, 3), shards=(32, 6))
    group.create_array("gaps", shape=(4, 2), dtype="f8", chunks=(2, 2))[:2] = 1
    zarr.create_array(folder / "v2", data=VALUES, chunks=(16, 6), zarr_format=2, compressors=None)
    np.save(folder / "a.npy", np.asfortranarray(VALUES))
    shutil.make_archive(folder / "a", "zip", folder / "a.zarr")
    return folder


@pytest.fixture
def site(folder):
    with http_server(folder) as site:
        yield site


@pytest.fixture(scope="module")
def bucket(folder):
    with s3_server() as bucket:
        bucket.upload(folder)
        yield bucket


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE", 1e-4)


def read(source, **options):
    with open_matrix(source, **options) as matrix:
        return everything(matrix)


@pytest.mark.parametrize("address", ADDRESSES)
def test_http(site, address):
    with open_matrix(f"{site.url}/{address}") as matrix:
        check_matrix(matrix, VALUES, workspace=False)
        assert (matrix.layout.reads_in_flight, matrix.paths) == (16, ())
        counter, before = IOCounter(), site.bytes_sent
        reader(matrix, 16, 32, counter)()
        assert counter.bytes_read == pytest.approx(site.bytes_sent - before, abs=1)
    assert gc.isenabled()


@pytest.mark.slow
@pytest.mark.parametrize("address", ADDRESSES)
def test_s3(bucket, address):
    with open_matrix(f"{bucket.url}/data/{address}", storage_options=bucket.storage_options) as matrix:
        np.testing.assert_array_equal(matrix.read_rows(5, 50), VALUES[5:50])
        with pickle.loads(pickle.dumps(matrix.transposed())) as copy:
            np.testing.assert_array_equal(everything(copy), VALUES.T)


@pytest.mark.parametrize("replacement", [-VALUES, VALUES[:2]], ids=["as long", "shorter"])
def test_an_object_in_s3_that_is_replaced_while_it_is_read_is_noticed(bucket, tmp_path, replacement):
    np.save(tmp_path / "replaced.npy", VALUES)
    with open_matrix(bucket.upload(tmp_path / "replaced.npy"), storage_options=bucket.storage_options) as matrix:
        bucket.upload(tmp_path / "replaced.npy")  # The same bytes again are no change.
        np.testing.assert_array_equal(matrix.read_rows(0, 30), VALUES[:30])
        np.save(tmp_path / "replaced.npy", replacement)
        bucket.upload(tmp_path / "replaced.npy")
        with pytest.raises(StorageError, match="changed while it was being read"):
            matrix.read_rows(30, 64)


@pytest.mark.slow
def test_s3_listing_globs_objects_and_mistakes(bucket):
    options = {"storage_options": bucket.storage_options}
    entries = list_arrays(f"{bucket.url}/data/a.zarr", OpenOptions())
    assert [entry.shape for entry in entries] == [(64, 6), (64, 6), (4, 2)]
    np.testing.assert_array_equal(read(f"{bucket.url}/data/*.npy", **options), VALUES)
    for key in ("A", "g/sharded"):
        array = zarr.open_array(f"{bucket.url}/data/a.zarr", path=key, mode="r", **options)
        np.testing.assert_array_equal(read(array), VALUES)
    with open_matrix(f"{bucket.url}/data/a.zarr::gaps", **options) as matrix:
        assert everything(matrix).sum() == 4
        assert "1 of 2 chunks" in matrix.warnings()[0]
    mistakes = {"/data/b.h5": "does not exist", "/data/a.zarr::B": "keys are: A, g/sharded", "-none/a.zarr": "bucket"}
    for tail, message in mistakes.items():
        with pytest.raises(OocsolveError, match=message):
            open_matrix(bucket.url + tail, **options)


@pytest.mark.slow
@pytest.mark.parametrize("address", ADDRESSES)
def test_passing_faults_change_nothing(site, address):
    site.failure_rate = 0.25
    while site.failures < 10:
        np.testing.assert_array_equal(read(f"{site.url}/{address}"), VALUES)


@pytest.mark.parametrize("address", ["a.h5::plain", "a.h5::lzf", "a.zarr::A", "a.zarr::g/sharded"])
@pytest.mark.parametrize(("fault", "attempts"), [(403, 1), (500, remote.ATTEMPTS), ("short", remote.ATTEMPTS)])
def test_a_lasting_fault_is_an_error_after_bounded_attempts(site, address, fault, attempts):
    with open_matrix(f"{site.url}/{address}") as matrix:
        site.rule, before = lambda path, headers: fault, site.requests
        with pytest.raises(StorageError, match=r"rows 0 to 63 of http://.*(403|500|Payload)"):
            everything(matrix)
        assert site.requests - before == attempts
    if fault != "short":
        with pytest.raises(StorageError, match=str(fault)):
            open_matrix(f"{site.url}/{address}")


@pytest.mark.parametrize("fault", [403, 500])
def test_faults_through_the_s3_client(bucket, site, fault):
    """A plain file server is enough of an S3 endpoint for reading objects."""
    options = {**bucket.storage_options, "endpoint_url": site.url}
    site.failure_rate, site.faults = 0.2, (500, 503, 429, "short")
    with open_matrix("s3://a.zarr/A/", storage_options=options) as matrix:
        np.testing.assert_array_equal(everything(matrix), VALUES)
        site.rule = lambda path, headers: fault
        with pytest.raises(StorageError, match=str(fault)):
            everything(matrix)


def test_a_missing_chunk_is_only_a_404(site):
    with open_matrix(f"{site.url}/a.zarr::gaps") as matrix:
        assert everything(matrix).sum() == 4
        assert "1 of 2 chunks" in matrix.warnings()[0]
    with open_matrix(f"{site.url}/a.h5::plain") as matrix:
        site.rule = lambda path, headers: 404
        with pytest.raises(StorageError, match="no longer there"):
            everything(matrix)


def test_a_server_that_denies_what_it_does_not_have(site, folder):
    site.rule = lambda path, headers: None if (folder / path[1:]).is_file() else 403
    np.testing.assert_array_equal(read(f"{site.url}/v2"), VALUES)
    with pytest.raises(StorageError, match="403"):
        read(f"{site.url}/a.zarr::gaps")


def test_mistakes(site):
    mistakes = {"b.h5": "does not exist", "a.h5::B": "keys are", "a.zarr": "URL::KEY", "v2/0.0": "reads HDF5"}
    for tail, message in mistakes.items():
        with pytest.raises(InputError, match=message):
            open_matrix(f"{site.url}/{tail}")
    with pytest.raises(InputError, match="scheme"):
        open_matrix("unheard-of://a/b")


def test_a_server_that_ignores_ranges(site, tmp_path):
    site.ranges = False
    for address in ADDRESSES:
        np.testing.assert_array_equal(read(f"{site.url}/{address}"), VALUES)
    np.save(tmp_path / "large.npy", np.zeros((1000, 1000)))
    with (
        http_server(tmp_path, ranges=False) as other,
        pytest.raises(StorageError, match="ignores requests for a range"),
    ):
        read(f"{other.url}/large.npy")


def test_a_file_that_changes_under_a_reader(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    with http_server(tmp_path) as site, open_matrix(f"{site.url}/a.npy") as matrix:
        before = matrix.fingerprint()
        os.utime(tmp_path / "a.npy", (1, 1))
        assert matrix.fingerprint() != before
        with pytest.raises(StorageError, match="changed"):
            everything(matrix)


@pytest.mark.parametrize("address", ["a.h5::plain", "a.h5::gzip", "a.zarr::A"])
def test_reads_overlap(site, address):
    with open_matrix(f"{site.url}/{address}") as matrix, ThreadPoolExecutor(16) as pool:
        site.latency = 0.2
        parts = list(pool.map(lambda start: matrix.read_rows(start, start + 4), range(0, 64, 4)))
    np.testing.assert_array_equal(np.vstack(parts), VALUES)
    assert site.most_at_once >= 12


def test_neighbouring_chunks_share_a_request(site):
    with open_matrix(f"{site.url}/a.h5::gzip") as matrix:
        before = site.requests
        everything(matrix)
        assert site.requests - before == 1


@pytest.mark.parametrize("options", [{}, {"chunks": (50, 500), "compression": 1}])
def test_nothing_is_read_ahead_or_kept(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=sample((2000, 500)), **options)
    with http_server(tmp_path) as site, open_matrix(f"{site.url}/a.h5") as matrix:
        assert site.bytes_sent < 200_000
        # The server runs in this process, and holds the body that it sends.
        assert peak_of(reader(matrix, 0, 200)) <= matrix.workspace(200) + 800_000
        assert site.bytes_sent < 1_000_000


@pytest.mark.parametrize("address", ["a.h5", "a.zarr"])
@pytest.mark.parametrize("fault", [403, 500, "reset", "short"])
def test_credentials_are_sent_and_never_shown(site, caplog, address, fault):
    caplog.set_level(logging.DEBUG)
    secret = "hunter" + "2"
    login = "Basic " + base64.b64encode(f"me:{secret}".encode()).decode()

    def guard(path, headers):
        given = (path.partition("?")[2], headers.get("Authorization"), headers.get("X-Token"))
        return None if given == (f"sig={secret}%2F", login, secret) else 401

    site.rule = guard
    key = "A" if "zarr" in address else "gzip"
    url = f"{site.url.replace('//', f'//me:{secret}@')}/{address}?sig={secret}%2F::{key}"
    with open_matrix(url, storage_options={"headers": {"X-Token": secret}}) as matrix:
        np.testing.assert_array_equal(everything(matrix), VALUES)
        shown = [matrix.name, repr(matrix), matrix.fingerprint()]
        site.rule = lambda path, headers: fault
        with pytest.raises(StorageError) as caught:
            everything(matrix)
    error = caught.value
    while error is not None:
        shown += [repr(error), *traceback.format_exception(error)]
        error = error.__cause__ or error.__context__
    assert secret not in " ".join(shown) + caplog.text


def test_options_that_a_client_rejects_are_not_quoted(bucket):
    secret = "hunter" + "2"
    for url, options in [(bucket.url.replace("//", f"//me:{secret}@"), {}), (bucket.url, {"nonsense": secret})]:
        with pytest.raises(OocsolveError) as caught:
            open_matrix(f"{url}/data/a.npy", storage_options={**bucket.storage_options, **options})
        assert secret not in "".join(traceback.format_exception(caught.value))
