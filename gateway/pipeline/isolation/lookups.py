"""A read that the gateway makes on a caller's behalf, with the caller's own headers."""

from contextlib import AsyncExitStack
from typing import Any

from gateway.documents import parse_json
from gateway.pipeline.exchange import Exchange
from gateway.pipeline.headers import for_provider
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall, Request
from gateway.refusal import KnownReply, Refusal
from gateway.transport.asgi import AppTransport
from gateway.transport.body import Body
from gateway.transport.headers import end_to_end, without
from gateway.transport.interface import Outgoing, TimedOut, TransportError
from gateway.transport.retries import Retries, send_with_retries

_LARGEST = 16_000_000
# These are about the caller's own body, or would get less than a whole plain reply.
_LEFT_OUT = b"content-length content-type content-encoding accept-encoding expect range if-none-match if-modified-since"


async def look_up(
    services: Services, request: Request, call: GuardedCall, path: str, query: bytes = b"", *, or_missing: bool = False
) -> tuple[int, Any]:
    """Its status and its JSON. Any error, except a 404 with `or_missing`, becomes the caller's reply."""
    upstream = call.route.upstream
    headers = without(for_provider(request, call, None, True), *_LEFT_OUT.split(), b"idempotency-key")
    own_keys = [part for part in call.query.split(b"&") if part and upstream.credentials.find([], part)]
    query = upstream.credentials.query_with(
        b"&".join(filter(None, (query, *own_keys))), call.caller.credential, call.secret
    )
    outgoing = Outgoing(upstream.destination, "GET", path, query, [*headers, (b"accept-encoding", b"identity")], Body())
    attempts = 1 if request.to_own_app else upstream.settings.retry.attempts
    retries = Retries(attempts, upstream.settings.retry.deadline, True, Exchange(request, call, None).is_out_of_money)
    async with AsyncExitStack() as stack:
        transport = request.transport
        if isinstance(transport, AppTransport):
            transport = await stack.enter_async_context(transport.for_a_read())
        response = (await send_with_retries(transport, outgoing, retries, services.context.clock)).result
        if isinstance(response, TransportError):
            raise _failed(call, response)
        stack.callback(response.close)
        body = bytearray(response.take())
        while not response.ended and len(body) <= _LARGEST:
            if not await response.wait(upstream.settings.timeout):
                response.close(TimedOut())
            body += response.take()
        if response.error or len(body) > _LARGEST:
            raise _failed(call, response.error or TransportError())
    if response.status < 300 or (or_missing and response.status == 404):
        return response.status, parse_json(bytes(body))
    if response.status < 400:  # A redirect would lead the caller to the whole list.
        raise _failed(call, TransportError())
    raise KnownReply("provider_error", response.status, end_to_end(response.headers), bytes(body))


def _failed(call: GuardedCall, error: TransportError) -> Refusal:
    reason = "upstream_timeout" if isinstance(error, TimedOut) else "upstream_unreachable"
    return Refusal(reason, f"{call.route.upstream.name} gave no valid reply to a read that this call needs.")
