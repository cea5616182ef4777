"""Sends HTTP calls with aiohttp's pool, TLS, tunnels and parser.

Its sessions and requests are left out. They add only what a proxy must undo: cookies, redirects, resending, headers of
their own, and a trip from bytes to text and back.
"""

import asyncio
from functools import lru_cache

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError, RawResponseMessage, StreamWriter
from yarl import URL

from gateway.guard.call import Call
from gateway.providers.exchange import Headers
from gateway.proxy.body import Body
from gateway.proxy.upstream.pool import open_pool
from gateway.proxy.upstream.reaching import LARGEST_HEADER, options, passed_on
from gateway.refusal import Refusal

_CONTROLS = bytes([*range(9), *range(10, 32), 127])  # all but the tab
_SURELY_READ = 65_536  # of a body, by a provider that refuses it
_USUALLY_BODILESS = ("GET", "HEAD", "OPTIONS", "TRACE")


class Response:
    """A reply whose head has arrived. Its connection goes back to the pool as soon as its body has."""

    __slots__ = ("_connection", "_maybe_unread", "_upload", "content", "headers", "raw_headers", "status")

    def __init__(
        self,
        connection: Connection,
        upload: "asyncio.Task[None] | None",
        sent: int,
        head: RawResponseMessage,
        content: aiohttp.StreamReader,
    ) -> None:
        self.status, self.headers, self.raw_headers, self.content = head.code, head.headers, head.raw_headers, content
        self._connection = connection
        self._upload = upload
        self._maybe_unread = head.code >= 300 and sent > _SURELY_READ
        content.on_eof(self._release)

    def _release(self) -> None:
        upload, transport = self._upload, self._connection.transport
        written = upload is None or upload.done()
        # A provider may answer before it has read the request. It would take the next call for the rest of this one.
        if written and not self._maybe_unread and transport and not transport.get_write_buffer_size():
            self._connection.release()
        else:
            _abandon(self._connection, upload)

    def unread(self) -> bytes:
        """What arrived before the reply broke off. aiohttp raises the error ahead of it."""
        return b"".join(self.content._buffer)

    def close(self) -> None:
        """Give up whatever is still to come."""
        if self._connection.protocol is not None:
            self.content.set_exception(aiohttp.ClientConnectionError())
            _abandon(self._connection, self._upload)


class _Origin:
    """What all calls to one provider share."""

    def __init__(self, base_url: str, ca_file: str | None, timeout: float) -> None:
        url = URL(base_url, encoded=True)
        proxy, ssl, self.timeout = options(base_url, ca_file, timeout)
        # Never sent: it tells the pool where to connect.
        self.request = aiohttp.ClientRequest("GET", url, proxy=proxy, ssl=ssl, loop=asyncio.get_running_loop())
        self._prefix = url.raw_path.rstrip("/")
        self._headers = [(b"host", self.request.headers["Host"].encode())]
        if proxy and url.scheme == "http":  # there is no tunnel, so the proxy reads each request
            self._prefix = base_url
            if proxy.raw_user or proxy.raw_password:
                login = aiohttp.encode_basic_auth(proxy.user or "", proxy.password or "", "latin-1")
                self._headers.append((b"proxy-authorization", login.encode()))

    def head(self, call: Call, headers: Headers, size: int) -> bytes:
        request = call.request
        target = f"{request.method} {self._prefix}{request.path}".encode()
        lines = [b"%s?%s HTTP/1.1" % (target, request.query) if request.query else target + b" HTTP/1.1"]
        lines += map(b": ".join, self._headers + passed_on(call, headers))
        if size or request.method not in _USUALLY_BODILESS:
            lines.append(b"content-length: %d" % size)
        head = b"\r\n".join(lines)
        # Servers let no such request in, but one slip would smuggle an unpriced call past the guard.
        controls, separators = len(head) - len(head.translate(None, _CONTROLS)), 2 * (len(lines) - 1)
        if controls != separators or b" " in request.query:
            raise Refusal("bad_request", "A header or the query holds a control character, or the query a space.")
        return head + b"\r\n\r\n"


class Client:
    def __init__(self) -> None:
        self._pool: aiohttp.TCPConnector | None = None
        self._origin = lru_cache(maxsize=64)(_Origin)

    async def request(self, call: Call, headers: Headers, body: Body) -> Response:
        settings = call.place.site.settings
        origin = self._origin(settings.base_url, settings.ca_file, settings.timeout)
        head = origin.head(call, headers, body.size)
        loop = asyncio.get_running_loop()
        deadline = loop.time() + settings.timeout
        self._pool = self._pool or open_pool()
        try:
            connection = await self._pool.connect(origin.request, [], origin.timeout)
        except TimeoutError:
            raise aiohttp.ConnectionTimeoutError from None
        protocol, upload = connection.protocol, None
        assert protocol is not None
        alarm = loop.call_at(deadline, _time_out, protocol)  # cheaper than `asyncio.timeout`
        try:
            if protocol.transport is None or protocol.transport.is_closing():
                raise aiohttp.ServerDisconnectedError
            protocol.set_response_params(
                skip_payload=call.request.method == "HEAD",
                read_until_eof=True,
                auto_decompress=False,
                max_field_size=LARGEST_HEADER,
            )
            protocol.transport.write(head + body.data)
            if body.spooled:
                upload = asyncio.create_task(_upload(protocol, body))
            while True:
                reply, content = await protocol.read()
                if not 100 <= reply.code < 200 or reply.code == 101:
                    return Response(connection, upload, body.size, reply, content)
        except BaseException as error:
            _abandon(connection, upload)
            if isinstance(error, OSError | HttpProcessingError) and not isinstance(error, aiohttp.ClientError):
                raise aiohttp.ClientOSError from None
            raise
        finally:
            alarm.cancel()

    async def close(self) -> None:
        self._origin.cache_clear()
        if pool := self._pool:
            self._pool = None
            await pool.close()


def _time_out(protocol: ResponseHandler) -> None:
    protocol.set_exception(aiohttp.SocketTimeoutError())


async def _upload(protocol: ResponseHandler, body: Body) -> None:
    """Ends with all of it written, or with the connection broken."""
    writer = StreamWriter(protocol, asyncio.get_running_loop())
    try:
        async for chunk in body.chunks():
            await writer.write(chunk)
    except Exception:
        if protocol.transport:
            protocol.transport.abort()  # which the wait for the reply reports


def _abandon(connection: Connection, upload: "asyncio.Task[None] | None") -> None:
    if upload:
        upload.cancel()
    if transport := connection.transport:
        transport.abort()  # closing would wait for a provider that may never read on
    connection.close()
