"""Passes an open WebSocket's messages both ways until either side closes."""

import asyncio
from contextlib import suppress

import aiohttp
from starlette.types import Receive, Send


async def relay(upstream: aiohttp.ClientWebSocketResponse, receive: Receive, send: Send) -> None:
    pumps: list[asyncio.Task[None]] = []
    try:
        await send({"type": "websocket.accept", "subprotocol": upstream.protocol})
        pumps = [asyncio.create_task(_to_provider(receive, upstream)), asyncio.create_task(_to_caller(upstream, send))]
        await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for pump in pumps:
            pump.cancel()
        with suppress(TimeoutError):
            await asyncio.wait_for(upstream.close(), 1)
        await asyncio.gather(*pumps, return_exceptions=True)


# Each pump waits for its send before it reads again, which is what passes back-pressure along.


async def _to_provider(receive: Receive, upstream: aiohttp.ClientWebSocketResponse) -> None:
    while (message := await receive())["type"] == "websocket.receive":
        with suppress(ConnectionError):  # the provider has closed, and its last words are still on their way
            if message.get("text") is not None:
                await upstream.send_str(message["text"])
            else:
                await upstream.send_bytes(message["bytes"])
    reason = (message.get("reason") or "").encode()
    await asyncio.shield(upstream.close(code=_sendable(message.get("code"), 1001), message=reason))


async def _to_caller(upstream: aiohttp.ClientWebSocketResponse, send: Send) -> None:
    while (message := await upstream.receive()).type in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
        await send({"type": "websocket.send", "text" if isinstance(message.data, str) else "bytes": message.data})
    closed = message.type is aiohttp.WSMsgType.CLOSE
    code = _sendable(message.data or 1000, 1011) if closed else 1011
    await send({"type": "websocket.close", "code": code, "reason": message.extra if closed else ""})


def _sendable(code: int | None, otherwise: int) -> int:
    return 1000 if code == 1005 else code if code and code not in (1006, 1015) else otherwise
