"""One HTTP/1.1 connection to a provider, on asyncio's protocols and httptools' parser."""

import asyncio
from collections.abc import Callable
from typing import Any

import httptools

from gateway.transport.body import Body
from gateway.transport.headers import Headers, header
from gateway.transport.interface import Dropped, Response, TimedOut, TransportError

LARGEST_HEADER = 65_536
LARGEST_HEAD = 262_144
_SURELY_READ = 65_536  # A provider that refuses a request has read at least this much of its body.


class _Stop(Exception):
    """Raised through the parser, so that it reads no further."""


class Connection(asyncio.Protocol):
    """It carries one request at a time, and calls `release` when it is fit for the next."""

    def __init__(self, release: Callable[["Connection"], None]) -> None:
        self.transport: Any = None
        self.idle_since = 0.0
        self._loop = asyncio.get_running_loop()
        self._release = release
        self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._parser = self._new_parser()
        self._head: asyncio.Future[Response] | None = None  # None while idle.
        self._response: Response | None = None
        self._upload: asyncio.Task[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._headers: Headers = []
        self._unparsed = self._head_size = self._sent = 0
        self._bodiless = self._complete = self._reusable = False

    async def exchange(self, head: bytes, body: Body | None, seconds: float, *, bodiless: bool = False) -> Response:
        """`bodiless` says that the reply has no body whatever its headers say, as after HEAD or CONNECT."""
        loop = self._loop
        arrival: asyncio.Future[Response] = loop.create_future()
        self._head = arrival
        self._bodiless, self._complete, self._sent = bodiless, False, body.size if body else 0
        self._unparsed = self._head_size = 0
        if self.transport.is_closing():
            raise Dropped
        self.transport.write(head + body.data if body else head)
        if body and body.spooled:
            self._upload = loop.create_task(self._send_spooled(body))
        # One timer serves many requests, as setting one for each would cost more than the rest of this method.
        self._deadline = loop.time() + seconds
        self._timer = self._timer or loop.call_at(self._deadline, self._time_out)
        try:
            return await arrival
        except asyncio.CancelledError:
            if self._head is arrival:  # Otherwise the connection has moved on to another request.
                self.abort()
            raise

    async def _send_spooled(self, body: Body) -> None:
        try:
            async for chunk in body.chunks():
                await self._writable.wait()
                self.transport.write(chunk)
        except (OSError, RuntimeError, ValueError):
            self.abort()

    def _time_out(self) -> None:
        self._timer = None
        if self._response is None and self._head:
            if self._loop.time() < self._deadline:
                self._timer = self._loop.call_at(self._deadline, self._time_out)
            else:
                self.abort(TimedOut())

    # What a `Response` asks of its source.

    def pause(self) -> None:
        self.transport.pause_reading()

    def resume(self) -> None:
        if not self.transport.is_closing():
            self.transport.resume_reading()

    def abort(self, error: TransportError | None = None) -> None:
        head, response, self._head, self._response = self._head, self._response, None, None
        if response:
            response.end(error or Dropped())
        elif head and not head.done():
            head.set_exception(error or Dropped())
        for waiting in (self._upload, self._timer):
            if waiting:
                waiting.cancel()
        self.transport.abort()  # Closing would wait for a provider that may never read on.

    # What asyncio calls.

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        if hasattr(transport, "set_read_buffer_limits"):
            # uvloop drops what it has not decrypted when the provider closes, so it must not read on to the close.
            transport.set_read_buffer_limits(high=1, low=0)

    def data_received(self, data: bytes) -> None:
        if self._head is None:
            self.abort()  # A reply that nobody asked for would be taken for the next call's.
            return
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._reusable = False  # Junk after a whole reply spoils the connection, but not the reply.
            if not self._complete:
                self.abort()
        if self._complete:
            self._finish()
        elif self._unparsed > LARGEST_HEAD:
            self.abort()

    def connection_lost(self, error: Exception | None) -> None:
        response = self._response
        if response and error is None and _ends_with_connection(response.headers):
            response.end()
        self.abort()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    # What the parser calls.

    def on_message_begin(self) -> None:
        if self._complete:
            raise _Stop
        self._headers = []

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._response is None:  # Trailers are dropped.
            self._head_size += len(name) + len(value)
            if len(value) > LARGEST_HEADER or self._head_size > LARGEST_HEAD:
                raise _Stop
            self._headers.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if status == 101 or not 100 <= status < 600 or self._head is None or self._head.done():
            raise _Stop
        if status >= 200:
            self._response, self._unparsed = Response(status, self._headers, self), 0
            self._head.set_result(self._response)
            if self._bodiless:
                self.on_message_complete()

    def on_body(self, chunk: bytes) -> None:
        if self._complete or self._response is None:
            raise _Stop
        self._unparsed = 0
        self._response.feed(chunk)

    def on_message_complete(self) -> None:
        if self._response and not self._complete:  # Otherwise it was an interim reply.
            self._complete, self._reusable = True, self._parser.should_keep_alive()
            if self._bodiless:  # The parser takes a head with no length for one that ends with its connection.
                self._reusable = "close" not in header(self._headers, b"connection").lower()

    def _finish(self) -> None:
        response, upload = self._response, self._upload
        assert response is not None
        response.end()
        self._head = self._response = None
        # A provider may answer before it has read the request. It would take the next call for the rest of this one.
        unread = (response.status >= 300 and self._sent > _SURELY_READ) or self.transport.get_write_buffer_size()
        if not self._reusable or unread or (upload and not upload.done()):
            self.abort()
            return
        if self._bodiless:
            self._parser = self._new_parser()  # The old one still waits for a body.
        self._upload = None
        self.resume()
        self._release(self)

    def _new_parser(self) -> httptools.HttpResponseParser:
        parser = httptools.HttpResponseParser(self)
        # Clients forgive these two slips, and the reply is framed afresh for the caller.
        parser.set_dangerous_leniencies(lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True)
        return parser


def _ends_with_connection(headers: Headers) -> bool:
    return not (header(headers, b"content-length") or "chunked" in header(headers, b"transfer-encoding").lower())
