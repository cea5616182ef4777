"""uvicorn, set up to pass traffic through untouched."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from gateway.refusal import OperatorError
from gateway.server.connection import Connection

_BACKLOG = 4096


def listen(host: str, port: int, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise OperatorError(f"cannot listen on {host}:{port}: {cause}; choose another with {flag}") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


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
                connection.abort_if_stalled()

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
