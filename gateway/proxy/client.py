"""aiohttp, set up to send exactly what it is given. Every use of its private parts is here, and has a test."""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from ssl import SSLContext
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from aiohttp import http_writer
from aiohttp.connector import Connection
from multidict import CIMultiDict
from yarl import URL

from gateway.guard.call import Answer, Call
from gateway.providers.api import tls_context
from gateway.providers.exchange import Headers, Reply
from gateway.proxy.body import Body
from gateway.proxy.headers import end_to_end
from gateway.refusal import Refusal

NEVER_SENT = aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError
_SET_BY_THE_CLIENT = b"host", b"content-length", b"expect"
_CONNECT_TIMEOUT = 10.0
# Shorter than servers keep an idle connection: a call sent down one as it closes could not be told from a lost one.
_KEEP_ALIVE = 4.0
_LARGEST_REFUSAL = 65_536
_LARGEST_MESSAGE = 16 * 1024 * 1024
_LARGEST_HEADER = 65_536


class Client:
    def __init__(self) -> None:
        self._pool: aiohttp.TCPConnector | None = None
        self._sockets: aiohttp.ClientSession | None = None

    async def request(self, call: Call, headers: Headers, body: Body) -> aiohttp.ClientResponse:
        """Straight to the pool. A session adds only what a proxy must undo: cookies, redirects and resending."""
        settings, method = call.place.site.settings, call.request.method
        try:
            kind, (url, sent) = _Request, _as_text(call, headers, "strict")
        except UnicodeDecodeError:
            kind, (url, sent) = _BytesRequest, _as_text(call, headers, "surrogateescape")
        if body.spooled:
            sent["Content-Length"] = str(body.size)
        data = body.chunks() if body.spooled else body.data or None
        proxy, ssl, timeout = _options(settings.base_url, settings.ca_file, settings.timeout)
        request = kind(method, url, headers=sent, data=data, proxy=proxy, ssl=ssl, loop=asyncio.get_running_loop())
        self._pool = self._pool or aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE)
        try:
            connection = await self._pool.connect(request, [], timeout)
        except TimeoutError:
            raise aiohttp.ConnectionTimeoutError from None
        try:
            assert connection.protocol is not None
            connection.protocol.set_response_params(
                skip_payload=method == "HEAD",
                read_until_eof=True,
                auto_decompress=False,
                max_field_size=_LARGEST_HEADER,
            )
            response = await request.send(connection)
            try:
                return await response.start(connection)
            except BaseException:
                response.close()
                raise
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError) and not isinstance(error, aiohttp.ClientError):
                raise aiohttp.ClientOSError from None
            raise

    def open_socket(
        self, call: Call, headers: Headers, subprotocols: Sequence[str]
    ) -> Awaitable[aiohttp.ClientWebSocketResponse]:
        """Raises the provider's `Answer` if it refuses the handshake."""
        settings = call.place.site.settings
        headers = [header for header in headers if not header[0].startswith(b"sec-websocket-")]
        url, sent = _as_text(call, headers, "surrogateescape")
        proxy, ssl, timeout = _options(settings.base_url, settings.ca_file, settings.timeout)
        self._sockets = self._sockets or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            timeout=timeout,
            request_class=_BytesRequest,
            middlewares=[_refuse_failed_handshake],
            max_field_size=_LARGEST_HEADER,
        )
        self._sockets._retry_connection = False  # the gateway does its own retries
        return self._sockets.ws_connect(
            url,
            headers=sent,
            protocols=subprotocols,
            max_msg_size=_LARGEST_MESSAGE,
            timeout=aiohttp.ClientWSTimeout(ws_close=1),
            ssl=ssl,
            proxy=proxy,
        )

    async def close(self) -> None:
        for opened in (self._pool, self._sockets):
            if opened is not None:
                await opened.close()
        self._pool = self._sockets = None


class _Request(aiohttp.ClientRequest):
    _NO_CONTENT_TYPE = CIMultiDict({"Content-Type": None})

    def update_auto_headers(self, skip_auto_headers: Iterable[str] | None) -> None:
        """Add no header of aiohttp's own."""
        self._skip_auto_headers = self._NO_CONTENT_TYPE


class _BytesRequest(_Request):
    """aiohttp silently drops the bytes of a head that are not UTF-8, and has no setting for it."""

    async def send(self, conn: Connection) -> aiohttp.ClientResponse:
        usual = http_writer._serialize_headers

        def exactly(status_line: str, headers: CIMultiDict[str]) -> bytes:
            with suppress(UnicodeEncodeError):
                usual(status_line, headers)  # for its check against line breaks
            lines = [status_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
            return "\r\n".join(lines).encode(errors="surrogateescape")

        http_writer._serialize_headers = exactly
        try:
            return await super().send(conn)  # never suspends, so no other request meets the stand-in
        finally:
            http_writer._serialize_headers = usual


async def _refuse_failed_handshake(
    request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would drop the provider's error body, or follow a redirect with the secret."""
    response = await handler(request)
    if response.status == 101:
        return response
    body = b""
    async with response:
        while len(body) < _LARGEST_REFUSAL and (chunk := await response.content.readany()):
            body += chunk
    status = response.status if 300 <= response.status < 600 else 502
    raise Answer("", Reply(status, end_to_end(list(response.raw_headers))), body)


def unread(content: aiohttp.StreamReader) -> bytes:
    """What arrived before a reply broke off. aiohttp raises the error ahead of it."""
    return b"".join(content._buffer)


def _as_text(call: Call, headers: Headers, errors: str) -> tuple[URL, CIMultiDict[str]]:
    site, request = call.place.site, call.request
    query = f"?{request.query.decode(errors=errors)}" if request.query else ""
    passed = end_to_end(headers, keep=tuple(site.credential_headers))
    return URL(f"{site.settings.base_url}{request.path}{query}", encoded=True), CIMultiDict(
        [(name.decode(), value.decode(errors=errors)) for name, value in passed if name not in _SET_BY_THE_CLIENT]
    )


@lru_cache(maxsize=64)
def _options(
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


def failure(provider: str, error: Exception | None) -> Refusal:
    if isinstance(error, aiohttp.ClientSSLError):
        return Refusal("upstream_unreachable", f"The gateway could not verify the TLS certificate of {provider}.")
    if isinstance(error, NEVER_SENT):
        return Refusal("upstream_unreachable", f"The gateway could not connect to {provider}.")
    if isinstance(error, TimeoutError):
        return Refusal("upstream_timeout", f"{provider} did not answer in time. It may have carried the call out.")
    return Refusal("upstream_unreachable", f"{provider} gave no valid reply. It may have carried the call out.")
