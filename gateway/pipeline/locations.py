"""Rewrites the addresses in a reply's headers, so that a caller who follows one stays behind the gateway."""

from urllib.parse import SplitResult, quote, urljoin, urlsplit

from gateway.runtime.upstream import Route
from gateway.transport.headers import Headers

_NAMES = (b"location", b"content-location")
_DEFAULT_PORTS = (None, 80, 443)


def through_gateway(headers: Headers, route: Route, root: str) -> Headers:
    """`root` is the path that the gateway is mounted at."""
    return [
        (name, _rewritten(value, route, root)) if name.lower() in _NAMES else (name, value) for name, value in headers
    ]


def _rewritten(value: bytes, route: Route, root: str) -> bytes:
    base_url = route.upstream.settings.base_url or ""
    base = urlsplit(base_url)
    try:
        address = urljoin(base_url + route.path, value.decode("latin-1"))
        target = urlsplit(address)
        if _host(target) != _host(base):
            return value
    except ValueError:
        return value
    if not f"{target.path}/".startswith(f"{base.path}/"):
        return address.encode("latin-1")  # The gateway has no way there, so it must not look like one of its paths.
    path = "/" + target.path.removeprefix(base.path).lstrip("/")
    prefix = f"/{route.upstream.name}" if route.prefix or path.split("/")[1] in route.upstream.reserved_names else ""
    return SplitResult("", "", quote(root) + prefix + path, target.query, target.fragment).geturl().encode("latin-1")


def _host(url: SplitResult) -> tuple[str | None, int | None]:
    # The scheme is left out, as a server behind a TLS proxy often gives its own address with http.
    return url.hostname, None if url.port in _DEFAULT_PORTS else url.port
