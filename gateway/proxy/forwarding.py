"""The app behind the guard in a reverse proxy: it sends each call on, so that a client cannot tell the difference."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import aiohttp
from starlette.types import Receive, Scope, Send

from gateway.clock import Clock
from gateway.guard.call import Answer, Call
from gateway.providers.exchange import Headers, Reply
from gateway.proxy.body import Body
from gateway.proxy.headers import end_to_end
from gateway.proxy.locations import through_gateway
from gateway.proxy.masking import Echoed
from gateway.proxy.passage import Passage
from gateway.proxy.relay import relay
from gateway.proxy.retries import (
    LONGEST_CLIENT_WAIT,
    NO_RETRY,
    RETRIED_STATUSES,
    may_resend,
    retry_after,
    wait_before_retry,
)
from gateway.proxy.tap import Tap
from gateway.proxy.upstream.calls import Client, Response
from gateway.proxy.upstream.handshakes import SocketClient
from gateway.proxy.upstream.reaching import NEVER_SENT, failure

T = TypeVar("T")

_SMALL_REPLY = 65_536
_SMALL_REPLY_WAIT = 0.05
_ERROR_WAIT = 1.0
_BODILESS = (204, 304)


class _Start(NamedTuple):
    """A reply's head, and as much of an error's body as has been read."""

    reply: Reply
    body: bytes


class Forwarder:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._client = Client()
        self._sockets = SocketClient()

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if scope["type"] == "http":
            return self._forward(scope["creditgate"], scope["headers"], scope.get("root_path", ""))
        if scope["type"] == "websocket":
            return self._relay(scope["creditgate"], scope, receive, send)
        return self._lifespan(receive, send)

    async def _lifespan(self, receive: Receive, send: Send) -> None:
        while (await receive())["type"] == "lifespan.startup":
            await send({"type": "lifespan.startup.complete"})
        await self._client.close()
        await self._sockets.close()
        await send({"type": "lifespan.shutdown.complete"})

    async def _forward(self, passage: Passage, headers: Headers, root: str) -> None:
        call = passage.call
        response, start = await self._with_retries(call, lambda: self._attempt(call, headers, passage.body))
        try:
            status, returned = response.status, self._returned(call, start, root)
            if not 200 <= status < 600:
                call.doubtful = True
                raise failure(call.place.site.name, None)
            if status in _BODILESS:  # the server would wait for a body of that length
                returned = [header for header in returned if header[0].lower() != b"content-length"]
            passage.begin(status, returned)
            if start.body:
                await passage.write(start.body, more=True)
            if response.content.is_eof() and not response.content.exception():
                await passage.write(response.content.read_nowait(), more=False)
            else:
                await self._stream(passage, response)
        finally:
            response.close()

    async def _attempt(self, call: Call, headers: Headers, body: Body) -> tuple[Response, "_Start"]:
        response = await self._client.request(call, headers, body)
        reply, data = Reply(response.status, end_to_end(response.raw_headers)), b""
        if response.status >= 400:  # Only its body tells whether an error means that the money has run out.
            with suppress(aiohttp.ClientError, TimeoutError):
                async with asyncio.timeout(_ERROR_WAIT):
                    while len(data) < _SMALL_REPLY and (chunk := await response.content.readany()):
                        data += chunk
            tap = Tap(reply)
            tap.feed(data)
            tap.finish()
        return response, _Start(reply, data)

    def _returned(self, call: Call, start: "_Start", root: str) -> Headers:
        reply = start.reply
        headers = through_gateway(reply.headers, call.place, root)
        if reply.status < 400:
            return headers
        gave_up = call.attempts > 1 or retry_after(reply, self._clock.now()) > LONGEST_CLIENT_WAIT
        if (reply.status in RETRIED_STATUSES and gave_up) or call.place.site.adapter.is_out_of_money(reply):
            return [*(header for header in headers if header[0].lower() != NO_RETRY[0]), NO_RETRY]
        return headers

    async def _with_retries(self, call: Call, attempt: Callable[[], Awaitable[T]]) -> T:
        clock, site = self._clock, call.place.site
        first_sent = clock.now()

        def wait_after(reply: Reply) -> float | None:
            if reply.status not in RETRIED_STATUSES or site.adapter.is_out_of_money(reply):
                return None
            return wait_before_retry(call, first_sent, clock.now(), retry_after(reply, clock.now()))

        while True:
            call.attempts += 1
            wait: float | None = None
            try:
                result = await attempt()
                if not isinstance(result, tuple) or (wait := wait_after(result[1].reply)) is None:
                    return result
                result[0].close()
            except Answer as answer:
                if (wait := wait_after(answer.reply)) is None:
                    raise
            except (aiohttp.ClientError, TimeoutError) as error:
                never_sent = isinstance(error, NEVER_SENT)
                call.doubtful |= not never_sent
                if (never_sent or may_resend(call)) and not isinstance(error, aiohttp.ClientSSLError):
                    wait = wait_before_retry(call, first_sent, clock.now())
                if wait is None:
                    raise failure(site.name, error) from None
            except asyncio.CancelledError:
                call.doubtful = True
                raise
            finally:
                call.waited = clock.now() - first_sent
            await clock.sleep(wait)

    async def _stream(self, passage: Passage, response: Response) -> None:
        """Returning before the last chunk makes the server break the connection, as the provider's was."""
        content, call = response.content, passage.call
        began = self._clock.now()
        watch = asyncio.create_task(passage.abandoned())
        watch.add_done_callback(lambda done: None if done.cancelled() else response.close())
        try:
            if 0 < int(response.headers.get("Content-Length", 0)) < _SMALL_REPLY:
                # A small body is a moment behind its headers, and may tell the cost that goes in ours.
                with suppress(TimeoutError):
                    await asyncio.wait_for(content.wait_eof(), _SMALL_REPLY_WAIT)
            chunk = content.read_nowait()
            while not content.at_eof():
                await passage.write(chunk, more=True)
                async with asyncio.timeout(call.place.site.settings.timeout):
                    chunk = await content.readany()
            await passage.write(chunk, more=False)
        except Echoed:
            call.reason = "upstream_unreachable"
        except (aiohttp.ClientError, TimeoutError, RuntimeError) as error:
            if not watch.done():
                call.reason = failure(call.place.site.name, error).reason
                with suppress(Echoed, RuntimeError):
                    await passage.write(response.unread(), more=True)
        finally:
            watch.cancel()
            call.waited += self._clock.now() - began

    async def _relay(self, call: Call, scope: Scope, receive: Receive, send: Send) -> None:
        await receive()
        upstream = await self._with_retries(
            call, lambda: self._sockets.open(call, scope["headers"], scope.get("subprotocols", ()))
        )
        try:
            await relay(upstream, receive, send)
        finally:
            call.waited = self._clock.now() - call.began
