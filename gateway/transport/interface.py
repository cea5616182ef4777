"""What every transport takes and gives. A transport has one method: a request goes in, and a response comes out."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol

from msgspec import Struct
from starlette.types import Receive, Send

from gateway.transport.body import Body
from gateway.transport.headers import Headers

_MOST_BUFFERED = 131_072


class Destination(Struct, frozen=True):
    base_url: str
    ca_file: str | None
    timeout: float  # For a reply's head, and for each silence after it.


class Outgoing(Struct, frozen=True):
    destination: Destination
    method: str
    path: str
    query: bytes
    headers: Headers
    body: Body
    subprotocols: Sequence[str] | None = None  # None unless it opens a WebSocket.
    abandoned: Callable[[], Awaitable[None]] | None = None  # It returns once nobody waits for the reply.


class TransportError(Exception):
    """There was no reply, or only part of one."""


class NotSent(TransportError):
    """Nothing of the request reached the provider."""


class Untrusted(NotSent):
    """The provider's certificate could not be verified."""


class Unsendable(NotSent):
    """The request holds bytes that could smuggle a second request."""


class Dropped(TransportError):
    """The request may have been carried out."""


class TimedOut(Dropped):
    pass


class AppFailed(Dropped):
    """The guarded app gave no reply. Its own exception is raised later, for the server to answer."""


class Source(Protocol):
    """Where a response's body comes from."""

    def pause(self) -> None: ...

    def resume(self) -> None: ...

    def abort(self) -> None: ...


class Socket(Protocol):
    """A WebSocket that the provider has accepted."""

    subprotocol: str | None

    async def relay(self, receive: Receive, send: Send) -> None:
        """Pass messages both ways until either side closes."""

    async def close(self) -> None: ...


class Response:
    """A reply whose head has arrived. Its source feeds it the body, and is paused while the reader lags."""

    __slots__ = (
        "_chunks", "_deadline", "_size", "_source", "_timer", "_waiter", "_wanted",
        "ended", "error", "headers", "socket", "status",
    )  # fmt: skip

    def __init__(self, status: int, headers: Headers, source: Source | None, socket: Socket | None = None) -> None:
        self.status = status
        self.headers = headers
        self.socket = socket
        self.ended = False
        self.error: TransportError | None = None  # Why it ended before it was whole.
        self._source = source
        self._chunks: list[bytes] = []
        self._size = self._wanted = 0
        self._waiter: asyncio.Future[bool] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = 0.0

    def feed(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._size += len(chunk)
        if self._size >= _MOST_BUFFERED and self._source:
            self._source.pause()
        if self._waiter and self._size >= self._wanted:
            self._wake(True)

    def end(self, error: TransportError | None = None) -> None:
        if not self.ended:
            self.ended, self.error, self._source = True, error, None
            self._stop_timer()
            self._wake(True)

    async def wait(self, seconds: float | None, size: int = 1) -> bool:
        """Wait until `size` bytes can be taken, or the reply has ended. False if the time ran out first."""
        if self.ended or self._size >= size:
            return True
        loop = asyncio.get_running_loop()
        self._waiter = loop.create_future()
        self._wanted, deadline = size, math.inf if seconds is None else loop.time() + seconds
        # One timer serves all of a stream's waits, as setting one for each event would cost more than relaying it.
        if self._timer and deadline < self._deadline:
            self._stop_timer()
        self._deadline = deadline
        if self._timer is None and seconds is not None:
            self._timer = loop.call_at(deadline, self._time_out, deadline)
        return await self._waiter

    def _time_out(self, deadline: float) -> None:
        self._timer = None
        if self._deadline <= deadline:
            self._wake(False)
        elif self._waiter and self._deadline < math.inf:
            self._timer = asyncio.get_running_loop().call_at(self._deadline, self._time_out, self._deadline)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def peek(self) -> bytes:
        return b"".join(self._chunks)

    def take(self) -> bytes:
        """All that has arrived since the last take."""
        data, self._chunks, self._size = b"".join(self._chunks), [], 0
        if len(data) >= _MOST_BUFFERED and self._source:
            self._source.resume()
        return data

    def close(self, error: TransportError | None = None) -> None:
        """Give up whatever is still to come."""
        if source := self._source:
            self.end(error or Dropped())
            source.abort()

    def _wake(self, in_time: bool) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter and not waiter.done():
            waiter.set_result(in_time)


class Transport(Protocol):
    async def send(self, request: Outgoing) -> Response:
        """Returns once the reply's head has arrived, or raises `TransportError`."""
