"""The realtime voice relay, over WebSocket and WebRTC."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from starlette.responses import Response
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from gateway.sandbox.bithuman.api_secrets import ApiSecrets
from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import HOUR, Sessions
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused, to_json
from gateway.sandbox.core.routing import Routes

SDP_ANSWER = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=sandbox\r\nt=0 0\r\n"
POLICY_VIOLATION = 1008
# The clock may jump at any moment, so a quiet socket checks this often whether its session is over.
CHECK_EVERY = 0.1


class Realtime:
    def __init__(self, sessions: Sessions, api_secrets: ApiSecrets) -> None:
        self._sessions, self._account, self._api_secrets = sessions, sessions.account, api_secrets
        self._with_sockets: list[BithumanSession] = []

    def routes(self) -> Routes:
        return {"GET /v1/realtime": self._upgrade, "POST /v1/realtime/connect": self._connect}

    def _upgrade(self, call: Call) -> Response:
        if not call.is_websocket:
            raise Refused(426, "This route takes a WebSocket")
        self._sessions.admit("relay", "voice")
        return Echo(lambda: self._start_socket(call), self._end)

    def _connect(self, call: Call) -> Response | Json:
        if call.header("content-type").lower().startswith("application/sdp"):
            self._sessions.admit("relay", "voice")
            return Response(SDP_ANSWER, 201, {"X-Bithuman-Call": self._start(call).id}, "application/sdp")
        if call.text("action") != "hangup":
            raise Refused(400, "Send an SDP offer, or the action hangup")
        self._end(self._sessions.find(call.required("call"), "relay"))
        return {"success": True}

    def _start(self, call: Call) -> BithumanSession:
        session = self._sessions.start("relay", "voice", key_alias=self._api_secrets.alias(call))
        self._account.after(HOUR, lambda: self._sessions.end(session, "SESSION_DURATION_LIMIT"))
        return session

    def _start_socket(self, call: Call) -> BithumanSession:
        with self._account:
            if not self._with_sockets:
                self._account.after(1, self._check_balance)
            self._with_sockets.append(session := self._start(call))
            return session

    def _check_balance(self) -> None:
        """Runs every second while a socket is open, so that a jump of the clock stops it at the right instant."""
        if self._account.balance <= 0 and not self._sessions.settings.enterprise:
            for session in self._with_sockets:
                self._sessions.end(session, "INSUFFICIENT_BALANCE")
        self._with_sockets = [session for session in self._with_sockets if session.live]
        if self._with_sockets:
            self._account.after(1, self._check_balance)

    def _end(self, session: BithumanSession) -> None:
        with self._account:
            self._sessions.end(session)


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
    error = {"type": "bithuman_relay", "code": session.stop_code, "message": "The relay has stopped the session"}
    await socket.send_text(to_json({"type": "error", "error": error}))
    await socket.close(POLICY_VIOLATION, session.stop_code)
