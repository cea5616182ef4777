"""Reads a request's body for the fields that decide its price, and works out what the call would do."""

import hashlib
import itertools
import zlib

from msgspec import structs

from gateway.labels import REQUEST_DIGITS
from gateway.pipeline.services import Services
from gateway.pipeline.values import Caller, GuardedCall, Request
from gateway.pricing.closer_look import CloserLook
from gateway.pricing.field_reader import FieldReader
from gateway.pricing.fields import Fields
from gateway.providers.calls import CALL, plain_intent
from gateway.runtime.upstream import Route
from gateway.transport.body import Body
from gateway.transport.headers import Headers

_numbers = itertools.count()


async def read_call(services: Services, request: Request, route: Route, caller: Caller) -> GuardedCall:
    """The body of a route that has no price is left unread, as the call may yet be refused."""
    call, body = unread_call(request, route, caller), request.body
    if services.rejections.any and not caller.has_key:
        services.rejections.check(call)
    if not route.priced:
        return with_intent(call)
    reader, checksum = _field_reader(call), 0
    key = route.operation.idempotent and call.header(b"idempotency-key")
    replay = hashlib.sha256(repr((key, call.method, route.path, call.query)).encode()) if key else None
    same = None
    if services.context.policy.counts_requests:
        who = caller.first_team, caller.key, caller.secret_digest, caller.own_labels
        same = hashlib.sha256(repr((who, route.upstream.name, call.method, route.path, call.query)).encode())

    def take(chunk: bytes) -> None:
        nonlocal checksum
        reader.feed(chunk)
        checksum = zlib.crc32(chunk, checksum)
        if replay:
            replay.update(chunk)
        if same:
            same.update(chunk)

    if not call.is_websocket:
        await body.receive(request.receive, call.header(b"content-length"), take)
    fields = _with_parts(reader.finish(call.query), call)
    call = structs.replace(
        call,
        fields=await _after_closer_look(fields, body) if fields.contents.marks and fields.has_references else fields,
        size=body.size,
        checksum=checksum,
        number=next(_numbers),
        replay=replay.hexdigest() if replay else "",
        request=same.hexdigest()[:REQUEST_DIGITS] if same else "",
    )
    rewriting = route.upstream.abilities.rewriting
    if rewriting and rewriting.needs_rewriting(call):
        headers, rewritten = rewriting.rewrite(call, await body.whole())
        await body.splice([(0, body.size, rewritten)])
        call = with_body(structs.replace(call, headers=headers), rewritten)
    return with_intent(call)


def unread_call(request: Request, route: Route, caller: Caller) -> GuardedCall:
    scope = request.scope
    # The headers are copied because uvicorn appends trailers, which could change how the body is read.
    headers, is_websocket = [*scope["headers"]], scope["type"] == "websocket"
    return new_call(
        route, caller, scope.get("method", "GET"), scope["query_string"], headers, request.began, is_websocket
    )


def new_call(
    route: Route, caller: Caller, method: str, query: bytes, headers: Headers, at: float, is_websocket: bool = False
) -> GuardedCall:
    return GuardedCall(
        method, route.plain_path, headers, route.name, route.ids, caller.secret, is_websocket, False, at,
        route=route, caller=caller, query=query,
    )  # fmt: skip


def with_body(call: GuardedCall, body: bytes) -> GuardedCall:
    reader = _field_reader(call)
    reader.feed(body)
    fields = _with_parts(reader.finish(call.query), call)
    if fields.has_references:
        (look := CloserLook()).feed(body)
        fields = look.applied_to(fields)
    return structs.replace(call, fields=fields, size=len(body))


def _with_parts(fields: Fields, call: GuardedCall) -> Fields:
    return structs.replace(fields, parts=call.route.parts) if call.route.parts else fields


async def _after_closer_look(fields: Fields, body: Body) -> Fields:
    look = CloserLook()
    async for chunk in body.chunks():
        look.feed(chunk)
    return look.applied_to(fields)


def with_intent(call: GuardedCall) -> GuardedCall:
    intents = call.route.abilities.intents
    intent = intents.intent(call) if intents else plain_intent(call)
    return (
        call if intent is CALL else structs.replace(call, intent=intent, operation=intent.operation or call.operation)
    )


def _field_reader(call: GuardedCall) -> FieldReader:
    upstream, content_types, encoded = call.route.upstream, [], False
    for name, value in call.headers:
        if name == b"content-type":
            content_types.append(value)
        elif name == b"content-encoding":
            encoded |= value.lower() != b"identity"
    return FieldReader(upstream.field_names, content_types, encoded=encoded, references=upstream.counts_tokens)
