"""Answers that HTTP allows: requests to wait, other ranges than were asked for, and bodies of unstated length."""

import itertools
import time
from email.utils import formatdate

import numpy as np
import pytest
from reading import everything, sample
from servers import http_server, isolated_aws
from systems import store

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import StorageError
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.stores import remote
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.connection import connect
from oocsolve.storage.stores.pauses import checking_during_pauses

VALUES = sample((300, 6))
ADDRESSES = ["a.npy", "a.h5::A", "a.zarr::A", "sharded.zarr::A"]
NOON = "Sun, 06 Nov 1994 12:00:00 GMT"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    np.save(folder / "a.npy", VALUES)
    store(folder / "a.h5", VALUES, VALUES[:, 0], chunks=(100, 6), compression="gzip")
    store(folder / "a.zarr", VALUES, VALUES[:, 0], chunks=(100, 6))
    store(folder / "sharded.zarr", VALUES, VALUES[:, 0], chunks=(50, 6), shards=(150, 6))
    return folder


@pytest.fixture
def site(folder):
    with http_server(folder) as site:
        yield site


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The list of the pauses between attempts, which are recorded instead of slept."""
    noted = []
    monkeypatch.setattr(remote, "sleep", noted.append)
    return noted


def read(source, **options):
    with open_matrix(source, **options) as matrix:
        return everything(matrix)


def s3_options(site):
    return {"storage_options": {"key": "dummy-key-id", "secret": "dummy-secret-key", "endpoint_url": site.url}}


@pytest.fixture
def no_aws_settings():
    with isolated_aws():
        yield


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "8"}, 8),
        ({"Retry-After": "60"}, 60),
        ({"Retry-After": "Sun, 06 Nov 1994 12:00:30 GMT", "Date": NOON}, 30),
        ({"Retry-After": "Sunday, 06-Nov-94 12:00:30 GMT", "Date": NOON}, 30),
        ({"Retry-After": "Sun Nov  6 12:00:30 1994", "Date": NOON}, 30),
        ({"Retry-After": NOON}, 0),
        *(({"Retry-After": text}, 0) for text in ("soon", "-5", "nan", "", "86400", "9" * 400)),
    ],
)
def test_the_pause_that_a_server_asks_for_is_made(site, pauses, status, headers, seconds):
    site.rule, site.fault_headers = lambda path, _: None if pauses else status, headers
    np.testing.assert_array_equal(read(f"{site.url}/a.npy"), VALUES)
    assert len(pauses) == 1
    assert seconds <= pauses[0] <= seconds + remote.FIRST_PAUSE


def test_a_date_without_the_servers_own_is_taken_by_this_clock(site, pauses):
    site.rule = lambda path, _: None if pauses else 429
    site.fault_headers = {"Retry-After": formatdate(time.time() + 55, usegmt=True), "Date": ""}
    np.testing.assert_array_equal(read(f"{site.url}/a.npy"), VALUES)
    assert 1 < pauses[0] < 56


@pytest.mark.parametrize(("asked", "granted"), [(25, 50), (86400, 0)])
def test_pauses_are_bounded(site, pauses, asked, granted):
    site.rule, site.fault_headers = lambda path, _: 429, {"Retry-After": asked}
    with pytest.raises(StorageError, match=f"429. The server asks for a pause of {asked} s"):
        read(f"{site.url}/a.npy")
    assert granted < sum(pauses) < granted + 7


@pytest.mark.slow
@pytest.mark.usefixtures("no_aws_settings")
@pytest.mark.parametrize(("status", "code"), [(503, "SlowDown"), (400, "RequestTimeout"), ("short", "")])
def test_the_s3_client_adds_no_attempts_of_its_own(site, status, code):
    with open_matrix("s3://a.zarr/A/", **s3_options(site)) as matrix:
        site.fault_body = f"<Error><Code>{code}</Code><Message>m</Message></Error>".encode()
        site.rule, before = lambda path, _: status, site.requests
        with pytest.raises(StorageError, match=f"in {remote.ATTEMPTS} attempts"):
            matrix.read_rows(0, 1)
    assert site.requests - before == remote.ATTEMPTS


@pytest.mark.slow
@pytest.mark.usefixtures("no_aws_settings")
def test_a_bucket_may_ask_for_a_pause(site, pauses):
    site.rule, site.fault_headers = lambda path, _: None if pauses else 503, {"Retry-After": 9}
    np.testing.assert_array_equal(read("s3://a.zarr/A/", **s3_options(site)), VALUES)
    assert [int(pause) for pause in pauses] == [9]


@pytest.mark.slow
@pytest.mark.parametrize("address", ADDRESSES)
@pytest.mark.parametrize(
    "manner",
    [
        {"longest_range": 700},
        {"block": 1000},
        {"lengths": False},
        {"lengths": False, "ranges": False},
        {"lengths": False, "longest_range": 700, "block": 100},
    ],
    ids=str,
)
@pytest.mark.parametrize("failure_rate", [0, 0.2])
def test_ranges_and_bodies_in_any_lawful_manner(folder, address, manner, failure_rate):
    with http_server(folder, failure_rate=failure_rate, **manner) as site:
        np.testing.assert_array_equal(read(f"{site.url}/{address}"), VALUES)


def test_a_range_that_lacks_the_first_byte_is_refused(site):
    with open_matrix(f"{site.url}/a.npy") as matrix:
        site.block, site.longest_range = 1000, 10
        with pytest.raises(StorageError, match="another range"):
            everything(matrix)


def test_a_large_body_of_untold_length_without_ranges_is_refused(tmp_path):
    np.save(tmp_path / "large.npy", np.zeros((1000, 1000)))
    with http_server(tmp_path, lengths=False, ranges=False) as site, pytest.raises(StorageError, match="ignores"):
        read(f"{site.url}/large.npy")


def test_a_folders_page_is_not_taken_for_a_file(site):
    visits = itertools.count()
    site.lengths, site.folder_page = False, lambda: b"\n<html>" + b"visit " * next(visits)
    np.testing.assert_array_equal(read(f"{site.url}/a.zarr/A"), VALUES)


def test_an_untold_size_is_stamped_as_zero(site, folder):
    """Checkpoints hold digests of the stamp, so its text must never change."""
    site.lengths = site.ranges = False
    stamp = connect(Address(site.url), OpenOptions()).stamp("a.npy", ["a.npy"])
    assert stamp == f"{site.url}/a.npy [Status(size=0, version='\"{(folder / 'a.npy').stat().st_mtime_ns}\"')]"


def test_a_run_can_end_the_pause_that_a_server_asks_for(site, pauses):
    def check():
        if sum(pauses) >= 1:
            raise InterruptedError

    ours, other = IOCounter(), IOCounter()
    store = connect(Address(site.url), OpenOptions())
    site.fault_headers = {"Retry-After": "50"}
    with checking_during_pauses(ours, check):
        site.rule = lambda path, headers: None if pauses else 429
        assert store.open("a.npy", other, 2**20, whole=True) is not None
        assert sum(pauses) >= 50
        pauses.clear()
        with pytest.raises(InterruptedError):
            store.open("a.npy", ours, 2**20, whole=True)
    assert sum(pauses) == 1
