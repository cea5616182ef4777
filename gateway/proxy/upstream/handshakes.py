"""Opens WebSockets to a provider."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

import aiohttp
from aiohttp import http_writer
from aiohttp.connector import Connection
from multidict import CIMultiDict
from yarl import URL

from gateway.guard.call import Answer, Call
from gateway.providers.exchange import Headers, Reply
from gateway.proxy.headers import end_to_end
from gateway.proxy.upstream.pool import open_pool
from gateway.proxy.upstream.reaching import LARGEST_HEADER, options, passed_on

_LARGEST_REFUSAL = 65_536
_LARGEST_MESSAGE = 16 * 1024 * 1024


class SocketClient:
    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def open(self, call: Call, headers: Headers, subprotocols: Sequence[str]) -> aiohttp.ClientWebSocketResponse:
        """Raises the provider's `Answer` if it refuses the handshake."""
        settings, request = call.place.site.settings, call.request
        proxy, ssl, timeout = options(settings.base_url, settings.ca_file, settings.timeout)
        self._session = self._session or aiohttp.ClientSession(
            connector=open_pool(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            timeout=timeout,
            request_class=_ExactRequest,
            middlewares=[_refuse_failed_handshake],
            max_field_size=LARGEST_HEADER,
        )
        self._session._retry_connection = False  # the gateway does its own retries
        query = f"?{_text(request.query)}" if request.query else ""
        opening = self._session.ws_connect(
            URL(f"{settings.base_url}{request.path}{query}", encoded=True),
            headers=CIMultiDict(
                (_text(name), _text(value))
                for name, value in passed_on(call, headers)
                if not name.startswith(b"sec-websocket-")
            ),
            protocols=subprotocols,
            max_msg_size=_LARGEST_MESSAGE,
            timeout=aiohttp.ClientWSTimeout(ws_close=1),
            ssl=ssl,
            proxy=proxy,
        )
        async with asyncio.timeout(settings.timeout):
            return await opening

    async def close(self) -> None:
        if session := self._session:
            self._session = None
            await session.close()


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


class _ExactRequest(aiohttp.ClientRequest):
    def update_auto_headers(self, skip_auto_headers: Iterable[str] | None) -> None:
        """Add no header of aiohttp's own."""

    async def send(self, conn: Connection) -> aiohttp.ClientResponse:
        """aiohttp silently drops the bytes of a head that are not UTF-8, and has no setting for it."""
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
    raise Answer("", Reply(status, end_to_end(response.raw_headers)), body)
