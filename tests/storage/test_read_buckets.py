"""File systems other than S3 and HTTP: Google's, against an imitation of its server, and any that fsspec knows."""

import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from reading import everything, sample

from oocsolve import StorageError, open_matrix
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.stores import buckets
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.remote import Denied

VALUES = sample((30, 4))


def npy(values):
    np.save(stream := io.BytesIO(), values)
    return stream.getvalue()


class Caching(MemoryFileSystem):
    """A file system that remembers what it was told of each file, as fsspec's FTP and Azure ones do."""

    protocol = "caching"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("caching://"))

    def info(self, path, **options):
        return self.dircache.setdefault(path, super().info(path, **options))

    def invalidate_cache(self, path=None):
        self.dircache.clear()


@pytest.fixture
def files():
    fsspec.register_implementation("caching", Caching, clobber=True)
    yield (files := fsspec.filesystem("memory"))
    files.rm("/bucket", recursive=True)


def test_a_replaced_object_is_noticed(files):
    files.pipe("/bucket/a.npy", npy(VALUES))
    with open_matrix("memory://bucket/a.npy") as matrix:
        assert np.array_equal(everything(matrix), VALUES)
        files.pipe("/bucket/a.npy", npy(-VALUES))
        with pytest.raises(StorageError, match="changed while"):
            everything(matrix)


def test_a_size_that_fsspec_has_cached_is_not_believed(files):
    for values in (VALUES[:10], VALUES):
        files.pipe("/bucket/a.npy", npy(values))
        with open_matrix("caching://bucket/a.npy") as matrix:
            assert np.array_equal(everything(matrix), values)


def test_a_file_system_with_one_connection_is_used_in_turn(files, monkeypatch):
    files.pipe("/bucket/a.npy", npy(VALUES))
    locked, cat_file = [], Caching.cat_file
    monkeypatch.setattr(buckets, "_ONE_CONNECTION", ("caching",))
    monkeypatch.setattr(
        Caching, "cat_file", lambda *given, **range: locked.append(buckets._turns.locked()) or cat_file(*given, **range)
    )
    with open_matrix("caching://bucket/a.npy") as matrix:
        assert np.array_equal(everything(matrix), VALUES)
    assert set(locked) == {True}


def test_a_refusal_in_the_words_of_gcsfs(files, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError("Forbidden: b/bucket/o\nThe caller has no access.")

    files.pipe("/bucket/a.npy", npy(VALUES))
    for method in ("ls", "find", "cat_file"):
        monkeypatch.setattr(MemoryFileSystem, method, refuse)
    store = buckets.BucketStore(Address("memory://bucket"), OpenOptions())
    assert (store.children(""), store.sizes()) == (None, {})
    with pytest.raises(Denied):
        store.open("a.npy", IOCounter(), 2**20, whole=True)


class Google(BaseHTTPRequestHandler):
    """The part of the JSON API of Google Cloud Storage that reads objects, for a bucket that may not be listed."""

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        path = urlsplit(self.path).path
        name = unquote(path.partition("/o/")[2])
        if (data := self.server.objects.get(name)) is None:
            return self.answer(404 if name else 403, b'{"error": {"message": "No."}}')
        if not path.startswith("/download"):
            return self.answer(200, json.dumps({"name": name, "size": len(data), "etag": str(hash(data))}).encode())
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        return self.answer(206 if first < len(data) else 416, data[first : last + 1])

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def google(monkeypatch):
    """The objects of the bucket by name, and the storage options that lead gcsfs to them."""
    # With this feature, gcsfs would ask Google itself for the type of the bucket.
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    gcsfs = pytest.importorskip("gcsfs")
    assert gcsfs.GCSFileSystem is gcsfs.core.GCSFileSystem
    with ThreadingHTTPServer(("127.0.0.1", 0), Google) as server:
        server.objects = {"a.npy": npy(VALUES), "empty": b""}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.objects, {"token": "anon", "endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        server.shutdown()


@pytest.mark.parametrize("replacement", [-VALUES, VALUES[:1]])
def test_a_replaced_object_of_google_is_noticed(google, replacement):
    objects, options = google
    with open_matrix("gs://bucket/a.npy", storage_options=options) as matrix:
        assert np.array_equal(everything(matrix), VALUES)
        objects["a.npy"] = npy(replacement)
        with pytest.raises(StorageError, match="changed while"):
            matrix.read_rows(10, 20)


def test_an_empty_object_an_absent_one_and_a_forbidden_listing_of_google(google):
    store = buckets.BucketStore(Address("gs://bucket"), OpenOptions(storage_options=google[1]))
    empty, absent = (store.open(key, IOCounter(), 100, whole=True) for key in ("empty", "absent"))
    assert (empty.size, absent, store.children("")) == (0, None, None)
