"""Which authorities the gateway trusts, and which proxy it uses. Forwarded calls and its own calls share both."""

import os
import ssl
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit

import certifi


@lru_cache(maxsize=16)
def tls_context(ca_file: str | None) -> ssl.SSLContext:
    """The system's authorities, or those in SSL_CERT_FILE, and the policy's."""
    context = ssl.create_default_context()
    if ssl.get_default_verify_paths().cafile is None:
        context.load_verify_locations(certifi.where())
    if ca_file:
        context.load_verify_locations(ca_file)
    return context


def proxy_for(url: str) -> str | None:
    """The variables are read as curl reads them, except that HTTP_PROXY counts in capitals too."""
    parts = urlsplit(url)
    host, port = parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    if any(_exempts(entry, host, port) for entry in _variable("no_proxy").lower().replace(",", " ").split()):
        return None
    proxy = _variable(f"{parts.scheme}_proxy") or _variable("all_proxy")
    return (proxy if "://" in proxy else f"http://{proxy}") if proxy else None


def _variable(name: str) -> str:
    return os.environ.get(name, os.environ.get(name.upper(), "")).strip()


def _exempts(entry: str, host: str, port: int) -> bool:
    with suppress(ValueError):
        return ip_address(host) in ip_network(entry.strip("[]"), strict=False)
    name = entry.removesuffix(f":{port}").strip(".[]")
    return entry == "*" or f".{host.rstrip('.')}".endswith(f".{name}")
