"""How a provider is reached, and what a failure to reach it means."""

from functools import lru_cache
from ssl import SSLContext
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from yarl import URL

from gateway.guard.call import Call
from gateway.providers.api import tls_context
from gateway.providers.exchange import Headers
from gateway.proxy.headers import end_to_end
from gateway.refusal import Refusal

NEVER_SENT = aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError
LARGEST_HEADER = 65_536
_SET_BY_THE_CLIENT = frozenset((b"host", b"content-length", b"expect"))
_CONNECT_TIMEOUT = 10.0


@lru_cache(maxsize=64)
def options(
    base_url: str, ca_file: str | None, timeout: float
) -> tuple[URL | None, SSLContext | bool, aiohttp.ClientTimeout]:
    # aiohttp's `trust_env` would look the proxy up on a thread for every call, and add logins from ~/.netrc.
    url, proxies = URL(base_url), getproxies_environment()
    bypassed = proxy_bypass_environment(f"{url.host}:{url.port}", proxies)
    proxy = None if bypassed else proxies.get(url.scheme) or proxies.get("all")
    return (
        URL(proxy if "://" in proxy else f"http://{proxy}") if proxy else None,
        tls_context(ca_file) if url.scheme == "https" else True,
        aiohttp.ClientTimeout(connect=min(_CONNECT_TIMEOUT, timeout * 0.9)),
    )


def passed_on(call: Call, headers: Headers) -> Headers:
    passed = end_to_end(headers, keep=call.place.site.credential_headers)
    return [header for header in passed if header[0] not in _SET_BY_THE_CLIENT]


def failure(provider: str, error: Exception | None) -> Refusal:
    if isinstance(error, aiohttp.ClientSSLError):
        return Refusal("upstream_unreachable", f"The gateway could not verify the TLS certificate of {provider}.")
    if isinstance(error, NEVER_SENT):
        return Refusal("upstream_unreachable", f"The gateway could not connect to {provider}.")
    if isinstance(error, TimeoutError):
        return Refusal("upstream_timeout", f"{provider} did not answer in time. It may have carried the call out.")
    return Refusal("upstream_unreachable", f"{provider} gave no valid reply. It may have carried the call out.")
