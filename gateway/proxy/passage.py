"""One admitted call's way to the app behind the guard, and its reply's way back."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from starlette.types import Message, Receive, Send

from gateway.guard.call import Call
from gateway.providers.exchange import Reply
from gateway.proxy.body import Body
from gateway.proxy.masking import CompressedMask, StreamMask, mask_headers, mask_stream, mask_whole, secret_to_hide
from gateway.proxy.replies import cost_headers
from gateway.proxy.tap import Tap

Listener = Callable[[Reply, bytes | None], Awaitable[None]]  # given the reply, and its decoded body if that is small

_LARGEST_ERROR = 65_536


class Passage:
    """The listener hears of a reply before its last byte leaves, so a caller never sees it ahead of the ledger."""

    __slots__ = (
        "_chunks", "_held", "_listener", "_mask", "_reads_reply", "_receive", "_send", "_tap",
        "body", "call", "heard", "reply", "started",
    )  # fmt: skip

    def __init__(
        self, call: Call, body: Body, receive: Receive, send: Send, listener: Listener | None, reads_reply: bool
    ) -> None:
        self.call = call
        self.body = body
        self.reply: Reply | None = None
        self.started = False
        self.heard = False
        self._receive = receive
        self._send = send
        self._listener = listener
        self._reads_reply = reads_reply
        self._chunks: AsyncIterator[bytes] | None = None
        self._held = b""
        self._tap: Tap | None = None
        self._mask: StreamMask | CompressedMask | None = None

    async def receive(self) -> Message:
        self._chunks = self._chunks or self.body.chunks()
        async for chunk in self._chunks:
            if not self.body.spooled:
                return {"type": "http.request", "body": chunk}
            return {"type": "http.request", "body": chunk, "more_body": True}
        if self.body.spooled:
            self.body.close()
            return {"type": "http.request"}
        await self.abandoned()
        return {"type": "http.disconnect"}

    async def abandoned(self) -> None:
        """Returns once the caller has left and the rest of the reply is of no use."""
        while (await self._receive())["type"] != "http.disconnect":
            pass
        call, reply = self.call, self.reply
        by_tokens = call.quote is not None and call.quote.price.per_million_tokens is not None
        if call.hold and not self.heard and (by_tokens or reply is None or "json" in reply.header(b"content-type")):
            await asyncio.sleep(call.place.site.settings.timeout)

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.begin(message["status"], list(message.get("headers", ())))
        elif message["type"] == "http.response.body":
            await self.write(message.get("body", b""), more=message.get("more_body", False))
        else:
            await self.write(b"", more=True, force=True)
            await self._send(message)

    def begin(self, status: int, headers: list[tuple[bytes, bytes]]) -> None:
        self.call.status = status
        self.reply = Reply(status, headers)
        if self._reads_reply or status == 401:
            self._tap = Tap(self.reply)

    async def write(self, chunk: bytes, *, more: bool, force: bool = False) -> None:
        reply, call = self.reply, self.call
        assert reply is not None
        if self._tap:
            self._tap.feed(chunk)
        if not more and self._listener:
            await self.tell_listener()
        if not self.started:
            chunk, self._held = self._held + chunk, b""
            if more and not force and reply.status >= 400 and len(chunk) < _LARGEST_ERROR:
                self._held = chunk  # an error is masked whole, as it may be compressed
                return
            headers = reply.headers
            if secret := secret_to_hide(call, reply.status):
                if more:
                    headers, self._mask = mask_headers(headers, secret), mask_stream(reply, secret)
                else:
                    headers, chunk = mask_whole(reply, chunk, secret)
            if call.hold:
                headers = [*headers, *cost_headers(call)]
            self.started = True
            await self._pass_on({"type": "http.response.start", "status": reply.status, "headers": headers})
        if self._mask:
            chunk = self._mask.feed(chunk, last=not more)
        await self._pass_on({"type": "http.response.body", "body": chunk, "more_body": more})

    async def _pass_on(self, message: Message) -> None:
        try:  # noqa: SIM105 (`suppress` costs a microsecond, twice a call)
            await self._send(message)
        except OSError:  # how some servers say that the caller has left, which changes nothing
            pass

    async def tell_listener(self) -> None:
        if self._listener and self.reply and not self.heard:
            self.heard = True
            if self._tap:
                self._tap.finish()
            await self._listener(self.reply, self._tap.body if self._tap and self.reply.complete else None)
