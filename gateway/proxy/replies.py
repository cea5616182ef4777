"""Replies that the gateway makes itself."""

from typing import Any

import msgspec
from starlette.types import Scope, Send

from gateway.guard.call import Call
from gateway.guard.journal import without_credential
from gateway.money import format_amount
from gateway.providers.exchange import Headers
from gateway.proxy.retries import LONGEST_CLIENT_WAIT, NO_RETRY
from gateway.refusal import Refusal

encode_json = msgspec.json.Encoder(decimal_format="number").encode

JSON = (b"content-type", b"application/json")


async def respond(scope: Scope, send: Send, status: int, headers: Headers, body: bytes) -> None:
    kind = "http.response"
    if scope["type"] == "websocket":
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or ()):
            await send({"type": "websocket.close", "code": 1008})
            return
    headers = [header for header in headers if header[0].lower() != b"content-length"]
    headers.append((b"content-length", b"%d" % len(body)))
    await send({"type": f"{kind}.start", "status": status, "headers": headers})
    await send({"type": f"{kind}.body", "body": body})


async def respond_json(scope: Scope, send: Send, status: int, document: Any) -> None:
    await respond(scope, send, status, [JSON, (b"cache-control", b"no-store")], encode_json(document))


async def refuse(scope: Scope, send: Send, call: Call, refusal: Refusal) -> None:
    call.status, call.reason = refusal.status, refusal.reason
    refusal.message = without_credential(refusal.message, call)
    headers = [JSON, (b"x-creditgate-reason", refusal.reason.encode()), *cost_headers(call)]
    if refusal.retry_after:
        headers.append((b"retry-after", b"%d" % refusal.retry_after))
    if refusal.status == 402 or (refusal.retry_after or 0) > LONGEST_CLIENT_WAIT or call.attempts > 1:
        headers.append(NO_RETRY)
    status, document = call.place.site.adapter.error_reply(refusal, call.request)
    await respond(scope, send, status, headers, encode_json(document))


def cost_headers(call: Call) -> Headers:
    headers = [(b"x-creditgate-id", call.id.encode())] if call.id else []
    if call.hold:
        headers.append((b"x-creditgate-cost", format_amount(call.charged).encode()))
        if call.remaining is not None:
            remaining = max(0, call.remaining + call.hold.amount - call.charged)
            headers.append((b"x-creditgate-remaining", format_amount(remaining).encode()))
    if call.overlooked:
        headers.append((b"x-creditgate-shadow", call.overlooked.encode()))
    return headers
