"""Servers on the loopback interface, for tests and benchmarks of remote reading."""

import logging
import os
import random
import re
import socket
import struct
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock
from urllib.parse import unquote

PASSING_FAULTS = (500, 503, 429, "reset", "short")


@dataclass
class Site:
    """A running HTTP server. Its settings may be changed at any time.

    A fault is an HTTP status, "reset" (the connection is dropped) or "short" (half of the body is sent).
    """

    url: str = ""
    failure_rate: float = 0.0
    faults: tuple[int | str, ...] = PASSING_FAULTS
    latency: float = 0.0
    ranges: bool = True
    """Whether the Range header is honoured."""
    rule: Callable[[str, dict[str, str]], int | str | None] | None = None
    """Given the path, with its query, and the headers, it names the fault for that request, if any."""
    requests: int = 0
    failures: int = 0
    bytes_sent: int = 0
    most_at_once: int = 0
    seed: int = 0
    _at_once: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.server.connections.add(self.connection)

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        site, chance = self.server.site, self.server.chance
        with site._lock:
            site.requests += 1
            site._at_once += 1
            site.most_at_once = max(site.most_at_once, site._at_once)
            fault = site.rule(self.path, dict(self.headers)) if site.rule else None
            if fault is None and chance.random() < site.failure_rate:
                fault = chance.choice(site.faults)
            site.failures += fault is not None
        time.sleep(site.latency)
        with site._lock:
            site._at_once -= 1
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
        elif isinstance(fault, int):
            self._answer(fault, b"a fault was injected")
        else:
            self._serve(short=fault == "short")

    do_HEAD = do_GET

    def _serve(self, short):
        folder = self.server.folder
        path = (folder / unquote(self.path.partition("?")[0]).lstrip("/")).resolve()
        if not path.is_relative_to(folder) or not path.is_file():
            return self._answer(404, b"no such file")
        status = path.stat()
        size, headers = status.st_size, {"ETag": f'"{status.st_mtime_ns}"'}
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not asked or not self.server.site.ranges:
            return self._answer(200, path.read_bytes(), headers, short)
        first = int(asked[1]) if asked[1] else max(0, size - int(asked[2]))
        last = min(int(asked[2]), size - 1) if asked[1] and asked[2] else size - 1
        if first >= size:
            return self._answer(416, b"")
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last - first + 1)
        return self._answer(206, body, {**headers, "Content-Range": f"bytes {first}-{last}/{size}"}, short)

    def _answer(self, status, body, headers=None, short=False):
        self.send_response(status)
        for name, value in {**(headers or {}), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if short:
            body, self.close_connection = body[: len(body) // 2], True
        if self.command == "GET":
            with self.server.site._lock:
                self.server.site.bytes_sent += len(body) if status < 300 else 0
            self.wfile.write(body)


@contextmanager
def http_server(folder: Path, **settings) -> Iterator[Site]:
    """Serve the files in a folder at `site.url`. `settings` are fields of Site."""
    server = _Server(("127.0.0.1", 0), _Handler)
    server.site = Site(f"http://127.0.0.1:{server.server_port}", **settings)
    server.folder, server.chance = Path(folder).resolve(), random.Random(server.site.seed)
    server.connections = set()
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    try:
        yield server.site
    finally:
        server.shutdown()
        for connection in list(server.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        server.server_close()
        thread.join()


@dataclass(frozen=True)
class Bucket:
    """An empty bucket on a running S3 server."""

    url: str
    storage_options: dict[str, str]
    client: object

    def upload(self, path: Path) -> str:
        """Copy in a file or a folder, under its own name, and return its URL."""
        path = Path(path)
        for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
            key = file.relative_to(path.parent).as_posix()
            self.client.put_object(Bucket=self.url.removeprefix("s3://"), Key=key, Body=file.read_bytes())
        return f"{self.url}/{path.name}"


@contextmanager
def s3_server() -> Iterator[Bucket]:
    """moto's S3 server. While it runs, the environment leads this process and its children only to it."""
    import boto3
    from moto.server import ThreadedMotoServer

    log = logging.getLogger("werkzeug")
    level = log.level
    log.setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy-key-id", "secret": "dummy-secret-key", "endpoint_url": endpoint}
    environment = {
        **{name: value for name, value in os.environ.items() if not name.startswith("AWS_")},
        "AWS_ACCESS_KEY_ID": options["key"],
        "AWS_SECRET_ACCESS_KEY": options["secret"],
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            client = boto3.session.Session().client("s3", endpoint_url=endpoint)
            name = f"bucket-{uuid.uuid4().hex[:8]}"
            client.create_bucket(Bucket=name)
            yield Bucket(f"s3://{name}", options, client)
    finally:
        server.stop()
        log.setLevel(level)


@contextmanager
def local_cluster(workers: int) -> Iterator[object]:
    """The client of a Dask cluster of this many worker processes, with one thread each."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client
