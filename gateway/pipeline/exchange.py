"""One reply's way back to the caller: read for its cost, cleared of the secret, and streamed as it arrives."""

import asyncio
from collections.abc import Awaitable, Callable

from gateway.pipeline.headers import for_caller
from gateway.pipeline.reply_reader import ReplyReader, read_so_far
from gateway.pipeline.respond import cost_headers, send_body, send_head
from gateway.pipeline.usage_filter import ASK_FOR_USAGE, UsageFilter, is_plain_stream
from gateway.pipeline.values import Admitted, Forwarded, GuardedCall, Request
from gateway.refusal import Refusal
from gateway.runtime.upstream import Upstream
from gateway.transport.headers import Headers, header, without
from gateway.transport.interface import (
    AppFailed,
    Dropped,
    NotSent,
    Response,
    TimedOut,
    TransportError,
    Unsendable,
    Untrusted,
)
from gateway.transport.masking import Echoed, Filter, mask_headers, mask_whole, stream_masks

_SMALL_REPLY = 65_536
_SMALL_REPLY_WAIT = 0.05
_ERROR_WAIT = 1.0


class Exchange:
    __slots__ = ("_admitted", "_call", "_is_abandoned", "_on_events", "_request", "_response")

    def __init__(
        self,
        request: Request,
        call: GuardedCall,
        admitted: Admitted | None,
        on_events: Callable[[bytes], Awaitable[None]] | None = None,
    ) -> None:
        """`on_events` is given each piece of an event stream before the caller is."""
        self._request, self._call, self._admitted, self._on_events = request, call, admitted, on_events
        self._response: Response | None = None
        self._is_abandoned = False

    async def is_out_of_money(self, response: Response) -> bool:
        await response.wait(0 if self._request.to_own_app else _ERROR_WAIT, _SMALL_REPLY)
        return self._call.route.abilities.is_out_of_money(read_so_far(response))

    async def abandoned(self) -> None:
        """Returns once the caller has left, and the rest of the reply could tell nothing about the cost."""
        await self._request.caller_left()
        if admitted := self._admitted:
            is_json = self._response is None or "json" in header(self._response.headers, b"content-type")
            if is_json or admitted.quote.price.per_million_tokens:
                await asyncio.sleep(self._call.route.upstream.settings.timeout)
        self._is_abandoned = True

    async def pass_back(self, response: Response, retried: bool, now: float, reads_reply: bool) -> Forwarded:
        request, self._response = self._request, response
        # The user's own app listens for the caller's leaving itself.
        watch = (
            None if response.ended or request.to_own_app else asyncio.create_task(self._close_if_abandoned(response))
        )
        try:
            if not response.ended:
                await self._wait_for_start(response)
            headers = (
                response.headers if request.to_own_app else for_caller(request, self._call, response, retried, now)
            )
            reader = ReplyReader(
                response, self._call.route.upstream.reply_names, reads_body=reads_reply or response.status == 401
            )
            if self._admitted and ASK_FOR_USAGE in self._admitted.edits and is_plain_stream(headers):
                return await self._stream(response, without(headers, b"content-length"), reader, UsageFilter())
            if self._on_events and not (response.status < 300 and is_plain_stream(headers)):
                self._on_events = None
            if not response.ended or response.error or self._on_events:
                return await self._stream(response, headers, reader)
            reader.feed(body := response.take())
            if secrets := self._call.secrets_to_hide(response.status):
                headers, body = mask_whole(headers, body, secrets)
            return Forwarded(reader.read(), unsent_headers=headers, unsent_body=body, socket=response.socket)
        finally:
            response.close()
            if watch:
                watch.cancel()

    async def _close_if_abandoned(self, response: Response) -> None:
        await self.abandoned()
        response.close()

    async def _wait_for_start(self, response: Response) -> None:
        if response.status >= 400:  # An error is masked whole, as it may be compressed.
            await self._wait(response, _SMALL_REPLY)
        elif self._request.to_own_app:
            await self._wait(response)
        elif (length := header(response.headers, b"content-length")).isdecimal() and int(length) < _SMALL_REPLY:
            # A small body is a moment behind its headers, and may tell the cost that goes in ours.
            await response.wait(_SMALL_REPLY_WAIT, _SMALL_REPLY)

    @property
    def _timeout(self) -> float | None:
        return None if self._request.to_own_app else self._call.route.upstream.settings.timeout

    async def _wait(self, response: Response, size: int = 1) -> None:
        if not await response.wait(self._timeout, size):
            response.close(TimedOut())

    async def _stream(self, response: Response, headers: Headers, reader: ReplyReader, *first: Filter) -> Forwarded:
        request, secrets = self._request, self._call.secrets_to_hide(response.status)
        charge = self._admitted.charge if self._admitted else None
        filters = [*first, *stream_masks(headers, secrets)]
        unsent: Headers | None = mask_headers(headers, secrets)
        timeout = self._timeout
        try:
            while True:
                reader.feed(chunk := response.take())
                if self._on_events:
                    await self._on_events(chunk)
                for own in filters:
                    chunk = own.feed(chunk, last=response.ended and not response.error)
                if response.ended:
                    break
                if unsent is not None:
                    await send_head(request, response.status, [*unsent, *cost_headers(charge)])
                    unsent = None
                await send_body(request, chunk, more=True)
                if not await response.wait(timeout):
                    response.close(TimedOut())
            error = response.error
        except Echoed:
            chunk, error = b"", Dropped()
        failure = refusal_for_failure(self._call.route.upstream, error) if error and not self._is_abandoned else None
        return Forwarded(
            reader.read(), failure=failure, unsent_headers=unsent, unsent_body=chunk, breaks_off=bool(error)
        )


def refusal_for_failure(upstream: Upstream, error: TransportError) -> Refusal | None:
    """None if the user's own app failed, which its server answers for."""
    match error:
        case AppFailed():
            return None
        case Untrusted():
            return Refusal(
                "upstream_unreachable", f"The gateway could not verify the TLS certificate of {upstream.name}."
            )
        case Unsendable():
            return Refusal("bad_request", "The request's path or headers hold a control character.")
        case NotSent():
            return Refusal("upstream_unreachable", f"The gateway could not connect to {upstream.name}.")
        case TimedOut():
            return Refusal(
                "upstream_timeout", f"{upstream.name} did not answer in time. It may have carried the call out."
            )
    return Refusal("upstream_unreachable", f"{upstream.name} gave no valid reply. It may have carried the call out.")
