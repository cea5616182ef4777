"""Guards a WebSocket: meters it from the moment it is accepted, and closes it when it must end."""

import asyncio
from contextlib import suppress
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.guard.call import Answer, Call
from gateway.guard.guard import Guard
from gateway.guard.sessions import Session
from gateway.providers.exchange import Reply, SessionState
from gateway.proxy.masking import mask, secret_to_hide
from gateway.proxy.replies import cost_headers, encode_json

_POLICY_VIOLATION = 1008
_CLOSE_TIMEOUT = 2.0


class GuardedSocket:
    def __init__(self, guard: Guard, call: Call, send: Send) -> None:
        self._guard = guard
        self._call = call
        self._send = send
        self._session: Session | None = None
        self._settled = call.hold is None
        self._stop: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._secret = secret_to_hide(call, 101)

    async def run(self, app: ASGIApp, scope: Scope, receive: Receive) -> None:
        serving = asyncio.ensure_future(app(scope, receive, self._pass_on))
        refused: Reply | None = None
        try:
            either: list[asyncio.Future[Any]] = [serving, self._stop]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if serving.done():
                await serving
            else:
                await self._close(serving, self._stop.result())
        except Answer as answer:
            refused = answer.reply
            raise
        finally:
            serving.cancel()
            if self._session:
                await self._guard.watcher.sessions.finish(self._session.hold, SessionState(ended=True))
                self._call.charged = self._session.hold.amount
            elif not self._settled:
                await self._guard.settle(self._call, refused)

    async def _close(self, serving: "asyncio.Future[None]", reason: str) -> None:
        serving.cancel()  # first, since a caller that has stopped reading must not keep the provider's side open
        event, text = self._call.place.site.adapter.socket_ending(reason)
        with suppress(OSError, RuntimeError, TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                if event:
                    await self._send({"type": "websocket.send", "text": encode_json(event).decode()})
                await self._send({"type": "websocket.close", "code": _POLICY_VIOLATION, "reason": text})
        await asyncio.wait([serving], timeout=_CLOSE_TIMEOUT)

    async def _pass_on(self, message: Message) -> None:
        call = self._call
        if message["type"] == "websocket.accept":
            call.status = 101
            if call.hold and not self._settled:
                self._settled = True
                await self._guard.settle(call, Reply(101, []))
                self._session = self._guard.watcher.sessions.live.get(call.hold.id)
                if self._session:
                    self._session.stop_reason.add_done_callback(lambda reason: self._stop.set_result(reason.result()))
            message = {**message, "headers": [*message.get("headers", ()), *cost_headers(call)]}
        elif self._secret:
            message = {name: _masked(value, self._secret) for name, value in message.items()}
        await self._send(message)


def _masked(value: Any, secret: bytes) -> Any:
    if isinstance(value, str):
        return value.replace(secret.decode("latin-1"), "*" * len(secret))
    return mask(value, secret) if isinstance(value, bytes) else value
