"""Opens a WebSocket to a provider, and passes its messages both ways until either side closes."""

import asyncio
import ssl
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from starlette.types import Receive, Send
from websockets import ConnectionClosed, InvalidHandshake, InvalidStatus, ProxyError, Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect
from websockets.http11 import Response as Handshake

from gateway.transport.headers import Headers
from gateway.transport.interface import Dropped, NotSent, Response, TimedOut, Untrusted
from gateway.transport.pool import Pool, open_socket

_LARGEST_MESSAGE = 16 * 1024 * 1024
_BAD_GATEWAY = 502
_NO_CODE, _UNSENDABLE_CODES = 1005, (1006, 1015)


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc  # Following a redirect could carry the secret to another host.


async def open_websocket(
    pool: Pool, target: bytes, headers: Headers, subprotocols: Sequence[str], seconds: float
) -> Response:
    """If the provider refuses the handshake, its refusal is the response."""
    url = f"{'wss' if pool.tls else 'ws'}://{pool.url.netloc}{pool.url.path}{target.decode('latin-1')}"
    options: dict[str, Any] = {"ssl": pool.tls, "proxy": pool.proxy}
    try:
        if not pool.proxy:
            options["sock"] = await asyncio.wait_for(open_socket(pool.address), pool.connect_timeout)
    except OSError:
        raise NotSent from None
    try:
        connection = await _Connect(
            url,
            additional_headers=[(name.decode(), value.decode("latin-1")) for name, value in _relayed(headers)],
            subprotocols=[*map(Subprotocol, subprotocols)] or None,
            user_agent_header=None,
            compression=None,
            ping_interval=None,
            open_timeout=seconds,
            close_timeout=1,
            max_size=_LARGEST_MESSAGE,
            max_queue=1,
            **options,
        )
    except InvalidStatus as refusal:
        return _response(refusal.response, None)
    except TimeoutError:
        raise TimedOut from None
    except (OSError, ValueError, WebSocketException) as error:
        was_sent = isinstance(error, InvalidHandshake) and not isinstance(error, ProxyError)
        raise (Untrusted if isinstance(error, ssl.SSLError) else Dropped if was_sent else NotSent) from None
    assert connection.response is not None
    return _response(connection.response, _ProviderSocket(connection))


def _relayed(headers: Headers) -> Headers:
    """Each side of the gateway negotiates its own key, protocol and extensions."""
    return [pair for pair in headers if not pair[0].lower().startswith(b"sec-websocket-")]


def _response(handshake: Handshake, socket: "_ProviderSocket | None") -> Response:
    headers = [(name.encode(), value.encode("latin-1")) for name, value in handshake.headers.raw_items()]
    status = handshake.status_code if socket or 300 <= handshake.status_code < 600 else _BAD_GATEWAY
    response = Response(status, _relayed(headers) if socket else headers, None, socket)
    response.feed(bytes(handshake.body))
    response.end()
    return response


class _ProviderSocket:
    """Each direction waits for its send before it reads again, which is what passes back-pressure along."""

    def __init__(self, connection: ClientConnection) -> None:
        self._connection = connection
        self.subprotocol: str | None = connection.subprotocol

    async def relay(self, receive: Receive, send: Send) -> None:
        both = [asyncio.create_task(self._to_provider(receive)), asyncio.create_task(self._to_caller(send))]
        try:
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for direction in both:
                direction.cancel()
            await asyncio.gather(*both, return_exceptions=True)

    async def close(self) -> None:
        await self._connection.close()

    async def _to_provider(self, receive: Receive) -> None:
        while (message := await receive())["type"] != "websocket.disconnect":
            if message["type"] == "websocket.receive":
                with suppress(ConnectionClosed):  # The provider's last messages may still be on their way.
                    await self._connection.send(message["bytes"] if message.get("text") is None else message["text"])
        await asyncio.shield(self._connection.close(_sendable(message.get("code"), 1001), message.get("reason") or ""))

    async def _to_caller(self, send: Send) -> None:
        try:
            while True:
                data = await self._connection.recv()
                await send({"type": "websocket.send", "text" if isinstance(data, str) else "bytes": data})
        except ConnectionClosed as closed:
            code, reason = (closed.rcvd.code, closed.rcvd.reason) if closed.rcvd else (None, "")
        await send({"type": "websocket.close", "code": _sendable(code, 1011), "reason": reason})


def _sendable(code: int | None, otherwise: int) -> int:
    return 1000 if code == _NO_CODE else code if code and code not in _UNSENDABLE_CODES else otherwise
