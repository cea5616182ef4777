"""One caller's connection: uvicorn's, with bounds on what a caller can make it wait for or keep.

uvicorn takes a protocol class, but does not promise that its own stays the same, and it has no public hook for an
upgrade that it declines. So this file alone extends that class, and pyproject.toml caps uvicorn's version.
"""

import asyncio
import sys
from types import SimpleNamespace
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

STALL_SECONDS = 20
_SLOWEST_UPLOAD = 1024  # bytes a second
_LARGEST_HEAD = 131_072
_LONGEST_PIPELINE = 100
_FRAMING = b"content-length", b"transfer-encoding"


class _Corked:
    """A transport that sends a reply's head and its first piece of body together, which saves a system call."""

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport = transport
        self._loop = loop
        self._head = b""
        self.is_closing = transport.is_closing  # It is asked on every request.

    def write(self, data: bytes) -> None:
        if self._head:
            data, self._head = self._head + data, b""
        elif data.startswith(b"HTTP/1.1 "):
            self._head = data
            self._loop.call_soon(self._flush)
            return
        self._transport.write(data)

    def _flush(self) -> None:
        head, self._head = self._head, b""
        if head and not self._transport.is_closing():
            self._transport.write(head)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class Connection(HttpToolsProtocol):
    """Notes its progress. One look a second at every connection costs less than a timer for each request."""

    _received = 0
    _head = 0  # bytes since the last complete head or piece of a body, which the parser may be keeping
    _data = b""
    _progress: tuple[object, ...] = ()
    _stalled = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._plain = transport
        self.transport = cast(asyncio.Transport, _Corked(transport, self.loop))

    def handle_websocket_upgrade(self) -> None:
        self.transport = self._plain
        super().handle_websocket_upgrade()

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        self._head += len(data)
        self._data, cycle = data, self.cycle
        super().data_received(data)
        self._data = b""
        if self.cycle is not cycle:
            self._head = 0
        if self._head > _LARGEST_HEAD or len(self.pipeline) > _LONGEST_PIPELINE:
            self.transport.abort()

    def on_body(self, body: bytes) -> None:
        self._head = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        if self.pipeline or self.transport.is_closing():
            super().on_response_complete()
        else:
            self.flow.resume_reading()  # and set no timer: `abort_if_stalled` closes an idle connection

    def _unsupported_upgrade_warning(self) -> None:
        """Java offers h2c with every call. The parser stops at the offer, so a second one reads the body."""
        offer = sys.exception()
        assert isinstance(offer, httptools.HttpParserUpgrade)
        framing = b"".join(b"%s: %s\r\n" % header for header in self.headers if header[0] in _FRAMING)
        self.cycle.more_body, self.cycle.keep_alive = True, False
        self.parser = httptools.HttpRequestParser(
            SimpleNamespace(on_body=self.on_body, on_message_complete=self.on_message_complete)
        )
        super().data_received(
            b"POST / HTTP/1.1\r\nconnection: close\r\n%s\r\n%s" % (framing, self._data[offer.args[0] :])
        )

    def abort_if_stalled(self) -> None:
        cycle, unsent = self.cycle, self.transport.get_write_buffer_size()
        progress: tuple[object, ...]
        if unsent:
            progress = cycle, "reading", unsent
        elif cycle is None or cycle.response_complete:
            progress = cycle, "sending a head"
        elif cycle.more_body and not self.flow.read_paused:
            progress = cycle, "sending a body", self._received // (_SLOWEST_UPLOAD * STALL_SECONDS)
        else:
            progress = ()  # it is the one kept waiting
        self._stalled = self._stalled + 1 if progress and progress == self._progress else 0
        self._progress = progress
        if self._stalled >= STALL_SECONDS:
            self.transport.abort()
