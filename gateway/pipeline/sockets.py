"""Relays an accepted WebSocket, and closes it when its session must end."""

import asyncio
from contextlib import suppress
from typing import Any

from msgspec import structs
from starlette.types import Message

from gateway.billing import SessionState
from gateway.documents import encode_json
from gateway.pipeline.services import Services
from gateway.pipeline.values import Charge, GuardedCall, Request
from gateway.transport.headers import Headers
from gateway.transport.interface import Socket
from gateway.transport.masking import mask

_POLICY_VIOLATION = 1008
_CLOSE_TIMEOUT = 2.0


async def relay_socket(
    services: Services, request: Request, call: GuardedCall, socket: Socket, headers: Headers, charge: Charge | None
) -> Charge | None:
    """Returns the charge as it stands once the socket has closed."""
    session, secrets = services.sessions.live.get(charge.id) if charge else None, call.secrets_to_hide(101)

    async def send_masked(message: Message) -> None:
        await request.send({name: _masked(value, secrets) for name, value in message.items()})

    async def relay() -> None:
        with suppress(OSError):  # The caller has left.
            await request.send({"type": "websocket.accept", "subprotocol": socket.subprotocol, "headers": headers})
            await socket.relay(request.receive, send_masked if secrets else request.send)

    relaying = asyncio.create_task(relay())
    endings: list[asyncio.Future[Any]] = [relaying, session.stop_reason] if session else [relaying]
    try:
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped = relaying.cancel() and session and session.stop_reason.done()
        # Both sides close at once, since a caller that has stopped reading must not keep the provider's side open.
        telling = [_tell_caller(request, call, session.stop_reason.result())] if stopped and session else []
        await asyncio.gather(socket.close(), *telling)
        if session:
            await services.sessions.finish(session.hold, SessionState(ended=True))
    return structs.replace(charge, amount=session.hold.amount) if charge and session else charge


async def _tell_caller(request: Request, call: GuardedCall, reason: str) -> None:
    sockets = call.route.abilities.sockets
    event, text = sockets.socket_ending(reason) if sockets else (None, f"creditgate: {reason}")
    with suppress(OSError, RuntimeError, TimeoutError):
        async with asyncio.timeout(_CLOSE_TIMEOUT):
            if event:
                await request.send({"type": "websocket.send", "text": encode_json(event).decode()})
            await request.send({"type": "websocket.close", "code": _POLICY_VIOLATION, "reason": text})


def _masked(value: Any, secrets: list[bytes]) -> Any:
    if isinstance(value, str):
        return mask(value.encode(), secrets).decode()
    return mask(value, secrets) if isinstance(value, bytes) else value
