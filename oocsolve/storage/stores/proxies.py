"""The proxy that the environment names for a URL: http_proxy, https_proxy, all_proxy and no_proxy.

aiohttp's own `trust_env` is not used, because it would also send the passwords in ~/.netrc, and would bypass a
proxy that is written without a scheme or is itself reached over TLS.
"""

from __future__ import annotations

from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any
from urllib.request import getproxies_environment

from aiohttp import ClientRequest
from yarl import URL

from oocsolve.storage.stores.faults import Fault


class ProxiedRequest(ClientRequest):  # type: ignore[misc]
    """A request that chooses its own proxy, so that each step of a redirection gets the proxy that suits it."""

    def __init__(self, method: str, url: URL, **options: Any) -> None:
        if options.get("proxy") is None:
            options["proxy"] = proxy_for(url)
        super().__init__(method, url, **options)


def proxy_for(url: URL) -> URL | None:
    """The URL of the proxy for `url`, which may hold credentials. None for a direct connection."""
    variables = getproxies_environment()
    name = url.scheme if url.scheme in variables else "all"
    text = variables.get(name, "").strip()
    if not text or any(_exempts(entry, url) for entry in variables.get("no", "").replace(",", " ").lower().split()):
        return None
    with suppress(ValueError):
        proxy = URL(text if "://" in text else f"http://{text}")
        # An unescaped / ? or # in a password would leave a part of the credentials in the place of the host.
        if proxy.scheme in ("http", "https") and proxy.host and proxy.port and proxy.path_qs + proxy.fragment in "/":
            # A proxy on another machine would resolve a loopback address to itself, so it is bypassed.
            return None if _is_loopback(url) and not _is_loopback(proxy) else proxy
    if name == "all":
        return None  # all_proxy commonly names a SOCKS proxy that is meant for other programs.
    if text.lower().startswith("socks") and _is_loopback(url):
        return None
    raise Fault(f"{name}_proxy is not of the form http://[USER:PASSWORD@]HOST:PORT, with the password %-encoded")


def describe_route(url: URL) -> str:
    """A phrase for an error message that names the proxy without its credentials. Empty if there is no proxy."""
    with suppress(Fault):
        if proxy := proxy_for(url):
            return f" through the proxy {proxy.host}:{proxy.port} (no_proxy exempts a host)"
    return ""


def _is_loopback(url: URL) -> bool:
    host = (url.host or "").lower()
    with suppress(ValueError):
        address = ip_address(host)
        return address.is_loopback or address.is_unspecified
    return host == "localhost" or host.endswith(".localhost")


def _exempts(entry: str, url: URL) -> bool:
    """Whether an entry of no_proxy covers a URL. An entry is *, a network, or a host or domain with optional port."""
    host = (url.host or "").lower()
    with suppress(ValueError):
        return ip_address(host) in ip_network(entry.strip("[]"), strict=False)
    domain = entry.removesuffix(f":{url.port}").strip("[]").lstrip("*.")
    return entry == "*" or host == domain or host.endswith(f".{domain}")
