"""uvicorn, set up to pass traffic through untouched and to drop callers that stall."""

import asyncio
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any

import httptools
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gateway.cli.shared import CommandError

STALL_SECONDS = 20
_SLOWEST_UPLOAD = 1024  # bytes a second
_LARGEST_HEAD = 131_072
_LONGEST_PIPELINE = 100
_BACKLOG = 4096
_FRAMING = b"content-length", b"transfer-encoding"


def listen(host: str, port: int, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise CommandError(f"cannot listen on {host}:{port}: {cause}; choose another with {flag}") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Connection(HttpToolsProtocol):
    """Notes its progress. One look a second at every connection costs less than a timer for each request."""

    _received = 0
    _head = 0  # bytes since the last complete head or piece of a body, which the parser may be keeping
    _data = b""
    _progress: tuple[object, ...] = ()
    _stalled = 0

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

    def look(self) -> None:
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


class Server(uvicorn.Server):
    def __init__(self, app: ASGIApp, *, drain: float = 1, **options: Any) -> None:
        config = uvicorn.Config(
            app,
            http=Connection,
            log_config=None,
            access_log=False,
            server_header=False,
            date_header=False,
            proxy_headers=False,
            ws_per_message_deflate=False,
            backlog=_BACKLOG,
            timeout_keep_alive=STALL_SECONDS - 5,
            timeout_graceful_shutdown=int(drain),
            **options,
        )
        super().__init__(config)
        self._stopping = asyncio.Event()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # several servers share one process, so its owner handles signals

    async def main_loop(self) -> None:
        while not self._stopping.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), 1)
            self.drop_stalled()

    def drop_stalled(self) -> None:
        for connection in list(self.server_state.connections):
            if isinstance(connection, Connection):
                connection.look()

    async def start(self, listener: socket.socket) -> None:
        self._serving = asyncio.create_task(self.serve([listener]))
        while not (self.started or self._serving.done()):  # noqa: ASYNC110 (uvicorn has no event for it)
            await asyncio.sleep(0.005)

    async def stop(self) -> None:
        """Stop accepting, and let calls in flight finish."""
        self._stopping.set()
        while not (await asyncio.wait([self._serving], timeout=1))[0]:
            self.drop_stalled()  # or one stalled caller would hold the drain up
        await self._serving
