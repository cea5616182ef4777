"""Writes to the caller: a reply's head and body, a refusal, or a reply that the gateway already has."""

from gateway.documents import encode_json
from gateway.ledger.records import new_id
from gateway.money import format_amount
from gateway.pipeline.decision_log import without_credential
from gateway.pipeline.headers import LONGEST_CLIENT_WAIT, NO_RETRY
from gateway.pipeline.services import Services
from gateway.pipeline.values import Charge, Decision, GuardedCall, Request
from gateway.refusal import KnownReply, Refusal
from gateway.transport.body import HungUp
from gateway.transport.headers import Headers, without
from gateway.transport.masking import mask_whole

JSON = (b"content-type", b"application/json")

_HUNG_UP = 499


async def send_head(request: Request, status: int, headers: Headers) -> None:
    try:  # noqa: SIM105 (`suppress` costs a microsecond)
        await request.send({"type": "http.response.start", "status": status, "headers": headers})
    except OSError:  # This is how some servers say that the caller has left, which changes nothing.
        pass


async def send_body(request: Request, chunk: bytes, *, more: bool) -> None:
    try:  # noqa: SIM105
        await request.send({"type": "http.response.body", "body": chunk, "more_body": more})
    except OSError:
        pass


async def respond(request: Request, status: int, headers: Headers, body: bytes) -> None:
    """`headers` have no length."""
    headers = [*headers, (b"content-length", b"%d" % len(body))]
    if request.scope["type"] == "http":
        await send_head(request, status, headers)
        await send_body(request, body, more=False)
    elif "websocket.http.response" in (request.scope.get("extensions") or ()):
        await request.send({"type": "websocket.http.response.start", "status": status, "headers": headers})
        await request.send({"type": "websocket.http.response.body", "body": body})
    else:
        await request.send({"type": "websocket.close", "code": 1008})


async def answer_instead(
    services: Services, request: Request, call: GuardedCall, answer: Refusal | KnownReply | HungUp
) -> Decision:
    """For a call that is not forwarded."""
    answer.__traceback__ = None  # Otherwise the call's objects would wait for the garbage collector.
    if isinstance(answer, HungUp):
        return Decision(call, _HUNG_UP)
    if isinstance(answer, Refusal):
        services.decisions.refused(call, answer, id := new_id())
        await refuse(request, call, answer, [(b"x-creditgate-id", id.encode())])
        return Decision(call, answer.status, answer.reason, id)
    headers, body = answer.headers, answer.body
    if secrets := call.secrets_to_hide(answer.status):
        headers, body = mask_whole(headers, body, secrets)
    added = [(b"x-creditgate-cost", b"0"), (b"x-creditgate-id", answer.id.encode())] if answer.id else []
    headers = without(headers, b"content-length")
    await respond(request, answer.status, [*headers, (b"x-creditgate-reason", answer.reason.encode()), *added], body)
    return Decision(call, answer.status, answer.reason, answer.id)


async def refuse(
    request: Request, call: GuardedCall, refusal: Refusal, added: Headers, *, retried: bool = False
) -> None:
    refusal.message = without_credential(refusal.message, call)
    headers = [JSON, (b"x-creditgate-reason", refusal.reason.encode()), *added]
    if refusal.retry_after:
        headers.append((b"retry-after", b"%d" % refusal.retry_after))
    if refusal.status == 402 or (refusal.retry_after or 0) > LONGEST_CLIENT_WAIT or retried:
        headers.append(NO_RETRY)
    status, document = call.route.abilities.errors.error_reply(refusal, call)
    await respond(request, status, headers, encode_json(document))


def cost_headers(charge: Charge | None) -> Headers:
    if charge is None:
        return []
    headers = [(b"x-creditgate-id", charge.id.encode()), (b"x-creditgate-cost", format_amount(charge.amount).encode())]
    if charge.available is not None:
        headers.append((b"x-creditgate-remaining", format_amount(max(0, charge.available - charge.amount)).encode()))
    if charge.output_limit is not None:
        headers.append((b"x-creditgate-output-limit", b"%d" % charge.output_limit))
    if charge.would_refuse:
        headers.append((b"x-creditgate-shadow", charge.would_refuse.encode()))
    return headers
