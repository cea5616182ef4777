"""The realtime voice relay, over WebSocket and WebRTC."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from starlette.responses import Response
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from gateway.sandbox.bithuman.sessions import HOUR, BithumanSession, Sessions
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

SDP_ANSWER = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=sandbox\r\nt=0 0\r\n"
# The clock may jump at any moment, so a quiet socket checks this often whether its session is over.
CHECK_EVERY = 0.1


class Realtime:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions

    def routes(self) -> Routes:
        return {
            "GET /v1/realtime": self._upgrade,
            "POST /v1/realtime/connect": self._connect,
            "POST /v1/realtime/ephemeral-token": self._gone,
        }

    def _start(self) -> BithumanSession:
        with self._sessions.account:
            session = self._sessions.start("voice")
            self._sessions.account.after(HOUR, lambda: self._end(session))
            return session

    def _end(self, session: BithumanSession) -> None:
        with self._sessions.account:
            self._sessions.end(session)

    def _upgrade(self, call: Call) -> Response:
        if not call.is_websocket:
            raise Refused(426, "This route takes a WebSocket")
        self._sessions.admit()
        return Echo(self._start, self._end)

    def _connect(self, call: Call) -> Response | Json:
        if call.header("content-type").lower().startswith("application/sdp"):
            self._sessions.admit()
            return Response(SDP_ANSWER, 201, {"X-Bithuman-Call": self._start().id}, "application/sdp")
        if call.text("action") != "hangup":
            raise Refused(400, "Send an SDP offer, or the action hangup")
        self._end(self._sessions.find(call.required("call")))
        return {"success": True}

    def _gone(self, _: Call) -> Json:
        raise Refused(410, "Ephemeral tokens are no longer issued")


class Echo(Response):
    """Accepts a WebSocket and returns each frame. The session lasts as long as the socket, and the reverse."""

    def __init__(self, start: Callable[[], BithumanSession], end: Callable[[BithumanSession], None]) -> None:
        super().__init__(status_code=101)
        self._start, self._end = start, end

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        session = self._start()
        try:
            with suppress(WebSocketDisconnect):
                await _echo(WebSocket(scope, receive, send), session)
        finally:
            self._end(session)


async def _echo(socket: WebSocket, session: BithumanSession) -> None:
    await socket.accept(next(iter(socket.scope.get("subprotocols", ())), None))
    while session.live:
        try:
            async with asyncio.timeout(CHECK_EVERY):
                frame = await socket.receive()
        except TimeoutError:
            continue
        if frame["type"] == "websocket.disconnect":
            return
        await socket.send({**frame, "type": "websocket.send"})
    await socket.close(reason="The session has ended")
