"""The proxy variables, against a proxy and servers on the loopback interface."""

import datetime
import ipaddress
import logging
import socket
import ssl
import traceback

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from reading import everything, sample
from servers import http_server, isolated_aws, proxy_server
from systems import store
from yarl import URL

from oocsolve.errors import StorageError
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.stores import remote
from oocsolve.storage.stores.faults import Fault
from oocsolve.storage.stores.proxies import proxy_for

VALUES = sample((40, 6))
SECRET = "hunter" + "2"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    np.save(folder / "a.npy", VALUES)
    store(folder / "a.zarr", VALUES, VALUES[:, 0], chunks=(10, 6))
    return folder


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """A file with a key and a self-signed certificate for 127.0.0.1."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed, pem = builder.add_extension(hosts, critical=False).sign(key, hashes.SHA256()), serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path = tmp_path_factory.mktemp("tls") / "server.pem"
    path.write_bytes(private + signed.public_bytes(pem))
    return path


@pytest.fixture
def sites(folder, certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    with http_server(folder) as plain, http_server(folder, tls=context) as secure:
        yield {"http": plain, "https": secure}


@pytest.fixture
def read(certificate, monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE", 1e-4)

    def read(source, **options):
        trust = {"ssl": ssl.create_default_context(cafile=certificate)}
        with open_matrix(source, storage_options=trust | options) as matrix:
            return everything(matrix)

    return read


@pytest.mark.parametrize(("scheme", "method"), [("http", "GET"), ("https", "CONNECT")])
@pytest.mark.parametrize("variable", ["{}_proxy", "{}_PROXY", "all_proxy"])
@pytest.mark.parametrize(("prefix", "login"), [("http://", None), ("", None), ("http://me:p%40ss@", "me:p@ss")])
def test_requests_go_through_the_proxy(sites, read, monkeypatch, scheme, method, variable, prefix, login):
    site, seen = sites[scheme], []
    site.rule = lambda path, headers: seen.extend(headers)
    with proxy_server(login) as proxy:
        monkeypatch.setenv(variable.format(scheme if variable.islower() else scheme.upper()), prefix + proxy.address)
        np.testing.assert_array_equal(read(f"{site.url}/a.zarr::A"), VALUES)
    assert {request[0] for request in proxy.requests} == {method}
    assert scheme == "https" or len(proxy.requests) == site.requests
    assert not [name for name in seen if "Authorization" in name]


@pytest.mark.parametrize("reason", ["no_proxy", "other scheme", "socks", "trust_env"])
def test_requests_that_go_directly(sites, read, monkeypatch, reason):
    with proxy_server() as proxy:
        variables = {
            "no_proxy": {"http_proxy": proxy.address, "NO_PROXY": "example.org, 127.0.0.1"},
            "other scheme": {"https_proxy": proxy.address},
            "socks": {"all_proxy": f"socks5://{proxy.address}"},
            "trust_env": {"http_proxy": proxy.address},
        }[reason]
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        options = {"client_kwargs": {"trust_env": False}} if reason == "trust_env" else {}
        np.testing.assert_array_equal(read(f"{sites['http'].url}/a.npy", **options), VALUES)
    assert proxy.requests == []


def test_a_proxy_in_the_options_comes_first(sites, read, monkeypatch):
    with proxy_server() as general, proxy_server() as chosen:
        monkeypatch.setenv("http_proxy", general.address)
        np.testing.assert_array_equal(read(f"{sites['http'].url}/a.npy", proxy=f"http://{chosen.address}"), VALUES)
    assert (len(general.requests), len(chosen.requests)) == (0, sites["http"].requests)


def test_each_step_of_a_redirection_takes_its_own_route(sites, read, monkeypatch):
    sites["http"].rule = lambda path, headers: 302
    sites["http"].fault_headers = {"Location": f"{sites['https'].url}/a.npy"}
    with proxy_server() as proxy:
        monkeypatch.setenv("https_proxy", proxy.address)
        np.testing.assert_array_equal(read(f"{sites['http'].url}/moved.npy"), VALUES)
    assert set(proxy.requests) == {("CONNECT", sites["https"].url.removeprefix("https://"))}


@pytest.mark.parametrize(
    ("entry", "exempt", "proxied"),
    [
        ("*", "data.example.org", None),
        ("example.org", "data.Example.org", "counterexample.org"),
        (".example.org", "example.org", "example.org.uk"),
        ("*.example.org", "data.example.org", "example.com"),
        ("example.org:8080", "example.org:8080", "example.org"),
        ("10.0.0.0/8", "10.1.2.3", "11.1.2.3"),
        ("10.1.2.3:81", "10.1.2.3:81", "10.1.2.3:82"),
        ("::1", "[::1]:81", "[::2]"),
        ("[::1]:81", "[::1]:81", "[::1]:82"),
    ],
)
def test_entries_of_no_proxy(monkeypatch, entry, exempt, proxied):
    """No request is made."""
    monkeypatch.setenv("http_proxy", "127.0.0.1:3128")
    monkeypatch.setenv("no_proxy", f"other,{entry}")
    assert proxy_for(URL(f"http://{exempt}/a")) is None
    assert proxied is None or proxy_for(URL(f"http://{proxied}/a")) == URL("http://127.0.0.1:3128")


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.0.1", "localhost", "data.localhost", "[::1]", "0.0.0.0"])
def test_this_machine_is_reached_only_through_a_proxy_on_this_machine(monkeypatch, host):
    """No request is made."""
    local, distant = URL(f"http://{host}:8000/a"), URL("http://data.example.org/a")
    monkeypatch.setenv("http_proxy", "proxy.example.org:3128")
    assert (proxy_for(local), proxy_for(distant)) == (None, URL("http://proxy.example.org:3128"))
    monkeypatch.setenv("http_proxy", "localhost:3128")
    assert proxy_for(local) == URL("http://localhost:3128")
    monkeypatch.setenv("http_proxy", "socks5://localhost:1080")
    assert proxy_for(local) is None
    with pytest.raises(Fault, match="http_proxy is not of the form"):
        proxy_for(distant)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("http://me:{secret}@{proxy}", "through the proxy 127.0.0.1.*other credentials.*407"),
        ("http://me:{secret}@{closed}", "through the proxy 127.0.0.1.*ProxyConnection"),
        ("ftp://me:{secret}@{proxy}", "_proxy is not of the form"),
        ("http://me:{secret}/x@{proxy}", "_proxy is not of the form"),
        ("http://{secret}:1#x@{proxy}", "_proxy is not of the form"),
    ],
)
def test_a_failing_proxy_is_named_without_its_credentials(sites, read, monkeypatch, caplog, scheme, form, message):
    caplog.set_level(logging.DEBUG)
    with proxy_server("me:another") as proxy, socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        closed = f"127.0.0.1:{unanswered.getsockname()[1]}"
        monkeypatch.setenv(f"{scheme}_proxy", form.format(secret=SECRET, proxy=proxy.address, closed=closed))
        with pytest.raises(StorageError, match=message) as caught:
            read(f"{sites[scheme].url}/a.npy")
    assert (caught.value.__cause__, caught.value.__context__, sites[scheme].requests) == (None, None, 0)
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_bucket_is_reached_through_the_proxy(sites, certificate, monkeypatch, scheme):
    options = {"key": "dummy-key-id", "secret": "dummy-secret-key", "endpoint_url": sites[scheme].url}
    options["client_kwargs"] = {"verify": str(certificate)}
    with proxy_server(f"me:{SECRET}") as proxy:
        monkeypatch.setenv(f"{scheme}_proxy", f"http://me:{SECRET}@{proxy.address}")
        with isolated_aws(), open_matrix("s3://a.zarr/A/", storage_options=options) as matrix:
            np.testing.assert_array_equal(everything(matrix), VALUES)
    assert {request[0] for request in proxy.requests} == {"GET" if scheme == "http" else "CONNECT"}
