"""Servers on the loopback interface, for tests and benchmarks of remote reading."""

import base64
import logging
import os
import random
import re
import select
import socket
import ssl
import struct
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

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
    longest_range: int | None = None
    """Ranges are cut short at this many bytes."""
    block: int = 1
    """Ranges are rounded outwards to multiples of this."""
    lengths: bool = True
    """If not, bodies are sent in chunks, and Content-Range does not tell the size of the file."""
    fault_headers: dict[str, str] = field(default_factory=dict)
    """Sent with a fault that is an HTTP status."""
    fault_body: bytes = b"a fault was injected"
    folder_page: Callable[[], bytes] | None = None
    """Makes the answer for a folder, which is otherwise a 404."""
    tls: ssl.SSLContext | None = None
    """Set at the start, it makes the server one of HTTPS."""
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
            self._answer(fault, site.fault_body, site.fault_headers)
        else:
            self._serve(short=fault == "short")

    do_HEAD = do_GET

    def _serve(self, short):
        folder, site = self.server.folder, self.server.site
        path = (folder / unquote(self.path.partition("?")[0]).lstrip("/")).resolve()
        if path.is_dir() and site.folder_page:
            return self._answer(200, site.folder_page())
        if not path.is_relative_to(folder) or not path.is_file():
            return self._answer(404, b"no such file")
        status = path.stat()
        size, headers = status.st_size, {"ETag": f'"{status.st_mtime_ns}"'}
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not asked or not site.ranges:
            return self._answer(200, path.read_bytes(), headers, short)
        first = int(asked[1]) if asked[1] else max(0, size - int(asked[2]))
        last = min(int(asked[2]), size - 1) if asked[1] and asked[2] else size - 1
        if first >= size:
            return self._answer(416, b"")
        first, last = first - first % site.block, min(last - last % site.block + site.block, size) - 1
        last = min(last, first + (site.longest_range or size) - 1)
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last - first + 1)
        headers["Content-Range"] = f"bytes {first}-{last}/{size if site.lengths else '*'}"
        return self._answer(206, body, headers, short)

    def _answer(self, status, body, headers=None, short=False):
        self.send_response_only(status)
        framing = {"Content-Length": len(body)}
        if not self.server.site.lengths and body:
            body, framing = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body), {"Transfer-Encoding": "chunked"}
        for name, value in {"Date": self.date_time_string(), **(headers or {}), **framing}.items():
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
    server.site = site = Site(f"http{'s' * ('tls' in settings)}://127.0.0.1:{server.server_port}", **settings)
    server.folder, server.chance = Path(folder).resolve(), random.Random(site.seed)
    if site.tls:
        server.socket = site.tls.wrap_socket(server.socket, server_side=True)
    with _running(server):
        yield site


@dataclass
class Proxy:
    """A running HTTP proxy, which leads only to 127.0.0.1."""

    address: str
    login: str | None
    """The USER:PASSWORD that it demands."""
    requests: list[tuple[str, str]] = field(default_factory=list)
    """The method and target of each request that it has passed on."""


class _ProxyHandler(_Handler):
    def do_GET(self):
        target = urlsplit(self.path)
        if self._admits(target):
            with closing(HTTPConnection("127.0.0.1", target.port)) as onward:
                headers = {name: value for name, value in self.headers.items() if not name.startswith("Proxy-")}
                onward.request(self.command, target._replace(scheme="", netloc="").geturl(), headers=headers)
                answer = onward.getresponse()
                self.send_response_only(answer.status)
                for name, value in answer.getheaders():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.read())

    do_HEAD = do_GET

    def do_CONNECT(self):
        target = urlsplit(f"//{self.path}")
        if self._admits(target):
            self.close_connection = True
            with socket.create_connection(("127.0.0.1", target.port)) as onward:
                self.send_response_only(200)
                self.end_headers()
                other = {self.connection: onward, onward: self.connection}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                    other[source].sendall(data)

    def _admits(self, target):
        proxy = self.server.proxy
        wanted = proxy.login and "Basic " + base64.b64encode(proxy.login.encode()).decode()
        if self.headers.get("Proxy-Authorization") != wanted or target.hostname != "127.0.0.1":
            self.send_error(407 if target.hostname == "127.0.0.1" else 403)
            return False
        proxy.requests.append((self.command, self.path))
        return True


@contextmanager
def proxy_server(login: str | None = None) -> Iterator[Proxy]:
    server = _Server(("127.0.0.1", 0), _ProxyHandler)
    server.proxy = Proxy(f"127.0.0.1:{server.server_port}", login)
    with _running(server):
        yield server.proxy


@contextmanager
def _running(server: _Server) -> Iterator[None]:
    server.connections = set()
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    try:
        yield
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
def isolated_aws(**variables: str) -> Iterator[None]:
    """Keep AWS clients, in this process and its children, from the machine's own settings and metadata service."""
    environment = {
        **{name: value for name, value in os.environ.items() if not name.startswith("AWS_")},
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with mock.patch.dict(os.environ, environment | variables, clear=True):
        yield


@contextmanager
def s3_server() -> Iterator[Bucket]:
    """moto's S3 server. While it runs, the environment leads this process and its children only to it."""
    import boto3
    import s3fs
    from moto.server import ThreadedMotoServer

    log = logging.getLogger("werkzeug")
    level = log.level
    log.setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy-key-id", "secret": "dummy-secret-key", "endpoint_url": endpoint}
    keys = {"AWS_ACCESS_KEY_ID": options["key"], "AWS_SECRET_ACCESS_KEY": options["secret"]}
    try:
        with isolated_aws(AWS_ENDPOINT_URL=endpoint, **keys):
            client = boto3.session.Session().client("s3", endpoint_url=endpoint)
            name = f"bucket-{uuid.uuid4().hex[:8]}"
            client.create_bucket(Bucket=name)
            yield Bucket(f"s3://{name}", options, client)
    finally:
        server.stop()
        s3fs.S3FileSystem.clear_instance_cache()  # A kept client would still go to this server's port.
        log.setLevel(level)


@contextmanager
def local_cluster(workers: int) -> Iterator[object]:
    """The client of a Dask cluster of this many worker processes, with one thread each."""
    import dask
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    # By default, a worker that is away 15 seconds after it was killed is given up, even if that is a later absence.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client
