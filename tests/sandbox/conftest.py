import asyncio
import socket
from contextlib import AsyncExitStack, asynccontextmanager

import httpx
import pytest
import uvicorn

from gateway.sandbox import create_sandbox

CREDENTIALS = {
    "api-secret": "secret",
    "x-api-key": "secret",
    "x-goog-api-key": "secret",
    "authorization": "Bearer secret",
    "anthropic-version": "2023-06-01",
}


class Clock:
    now = 1_797_843_600.0  # 2026-12-21 09:00 UTC

    def __call__(self):
        return self.now


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def stand_in(clock):
    """Makes a sandbox and a client that calls it in process."""
    async with AsyncExitStack() as clients:

        async def make(provider="bithuman", **settings):
            box = create_sandbox(provider, clock=clock, **settings)
            client = httpx.AsyncClient(transport=httpx.ASGITransport(box), base_url="http://box", headers=CREDENTIALS)
            return box, await clients.enter_async_context(client)

        yield make


@pytest.fixture
def listening():
    """Serves a sandbox on a loopback socket, and gives its address."""

    @asynccontextmanager
    async def listen(box):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            server = uvicorn.Server(uvicorn.Config(box, log_config=None, lifespan="on", ws="websockets-sansio"))
            serving = asyncio.create_task(server.serve([listener]))
            try:
                yield f"127.0.0.1:{listener.getsockname()[1]}"
            finally:
                server.should_exit = True
                await serving

    return listen
