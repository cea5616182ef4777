"""The transport to a user's own ASGI app, for one request. The app runs as a task of its own."""

import asyncio
from typing import Self
from urllib.parse import quote, unquote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.transport.interface import AppFailed, Outgoing, Response

_UNREADABLE_REPLIES = ("http.response.pathsend", "http.response.zerocopysend", "http.response.trailers")


class AppTransport:
    """Leaving its `async with` waits for the app, which may work on after its reply, and raises what the app raised."""

    def __init__(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        self.subprotocol: str | None = None
        self._app, self._scope, self._receive, self._send = app, scope, receive, send
        self._task: asyncio.Future[None] | None = None
        self._head: asyncio.Future[Response] = asyncio.get_running_loop().create_future()
        self._may_send, self._over = asyncio.Event(), asyncio.Event()
        self._may_send.set()

    def for_a_read(self) -> "AppTransport":
        """Each one carries a single request. This gives another, for a GET of the gateway's own."""
        return AppTransport(self._app, {**self._scope, "type": "http", "method": "GET"}, self._receive, self._send)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failed: type[BaseException] | None, *_: object) -> None:
        self.abort()
        if self._task and failed:
            self._task.cancel()
        elif self._task and not self._task.cancelled():
            await self._task

    async def send(self, request: Outgoing) -> Response:
        path = quote(self._scope.get("root_path", "")) + request.path
        scope = {
            **self._scope,
            "path": unquote(path),
            "raw_path": path.encode(),
            "query_string": request.query,
            "headers": request.headers,
        }
        if extensions := scope.get("extensions"):
            scope["extensions"] = {name: item for name, item in extensions.items() if name not in _UNREADABLE_REPLIES}
        self._request, self._unread, self._chunks = request, request.body.size or 1, request.body.chunks()
        receive = self._give if scope["type"] == "http" else self._receive
        self._task = asyncio.ensure_future(self._app(scope, receive, self._take))
        self._task.add_done_callback(self._app_returned)
        return await self._head

    async def _give(self) -> Message:
        if self._unread > 0 and not self._over.is_set():
            chunk = await anext(self._chunks)
            self._unread -= len(chunk) or 1
            return {"type": "http.request", "body": chunk, "more_body": self._unread > 0}
        reasons = [asyncio.ensure_future(wait()) for wait in (self._over.wait, self._request.abandoned) if wait]
        try:
            await asyncio.wait(reasons, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for reason in reasons:
                reason.cancel()
        return {"type": "http.disconnect"}

    async def _take(self, message: Message) -> None:
        kind, headers = message["type"].removeprefix("websocket."), list(message.get("headers") or ())
        if self._head.cancelled():
            return
        if kind == "http.response.start":
            self._head.set_result(Response(message["status"], headers, self))
        elif kind == "http.response.body":
            await self._may_send.wait()
            if not (response := self._head.result()).ended:
                response.feed(message.get("body", b""))
                if not message.get("more_body"):
                    response.end()
        elif kind in ("accept", "close") and not self._head.done():
            self.subprotocol = message.get("subprotocol")
            response = Response(101, headers, None, self) if kind == "accept" else Response(403, [], None)
            response.end()
            self._head.set_result(response)
            self.pause()  # The caller is accepted first, and only then do messages pass.
            await self._may_send.wait()
        else:
            await self._send(message)

    def _app_returned(self, _: object) -> None:
        if not self._head.done():
            self._head.set_exception(AppFailed())
        elif not self._head.cancelled():
            self._head.result().end(AppFailed())

    # What a `Response` asks of its source.

    def pause(self) -> None:
        self._may_send.clear()

    def resume(self) -> None:
        self._may_send.set()

    def abort(self) -> None:
        self._over.set()
        self._may_send.set()

    # What is asked of a `Socket`.

    async def relay(self, receive: Receive, send: Send) -> None:
        assert self._task is not None
        self._send = send
        self.resume()
        await asyncio.wait([self._task])

    async def close(self) -> None:
        if self._task and self._task.cancel():
            await asyncio.wait([self._task], timeout=2)
