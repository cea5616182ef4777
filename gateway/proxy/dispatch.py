"""One request's steps: identify, match, price, admit, forward, settle."""

import hashlib
from contextlib import suppress
from functools import partial
from urllib.parse import quote, unquote

from starlette.types import ASGIApp, Receive, Scope, Send

from gateway.guard import statements
from gateway.guard.call import Answer, Call
from gateway.guard.guard import Guard
from gateway.ledger.records import Hold, Link, new_id
from gateway.policy.field_reader import FieldReader
from gateway.providers.exchange import NO_FIELDS, Reply
from gateway.proxy.body import Body, HungUp
from gateway.proxy.headers import for_provider
from gateway.proxy.masking import SHORTEST_SECRET, Echoed, mask, mask_whole, secret_to_hide
from gateway.proxy.memory import Rejections, ReplyCache
from gateway.proxy.own_routes import serve_own_route
from gateway.proxy.passage import Passage
from gateway.proxy.replies import JSON, cost_headers, encode_json, refuse, respond
from gateway.proxy.sockets import GuardedSocket
from gateway.refusal import Refusal

MOST_IN_FLIGHT = 10_000
_LARGEST_REPLAY = 16_384
_HUNG_UP = 499


class Dispatcher:
    def __init__(self, app: ASGIApp, guard: Guard) -> None:
        self._app = app
        self._guard = guard
        self._cache = ReplyCache(guard.context.clock)
        self._rejections = Rejections(guard.context.clock)
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        guard = self._guard
        rules, method, websocket = guard.context.rules, scope.get("method", "GET"), scope["type"] == "websocket"
        malformed = None
        try:
            place = rules.locate(method, _own_path(scope))
        except Refusal as refusal:
            place, malformed = rules.first.place("", "/", ()), refusal
        call = guard.open(place, method, scope["query_string"], scope["headers"], websocket=websocket)
        body = Body()
        self._in_flight += 1
        try:
            if malformed:
                raise malformed
            if place.own_route:
                await serve_own_route(guard, call, scope, receive, send)
            else:
                await self._guard_call(call, body, scope, receive, send)
        except Refusal as refusal:
            refusal.__traceback__ = None  # or the call's objects would wait for the garbage collector
            if not call.attempts:
                call.id = new_id()
                guard.journal.refused(call, refusal, call.id)
            await refuse(scope, send, call, refusal)
        except Answer as answer:
            await _give(answer, call, scope, send)
        except HungUp:
            call.status = _HUNG_UP
        finally:
            self._in_flight -= 1
            body.close()
            if call.status or not place.own_route:
                guard.journal.finished(call)

    async def _guard_call(self, call: Call, body: Body, scope: Scope, receive: Receive, send: Send) -> None:
        guard, place, request = self._guard, call.place, call.request
        if self._in_flight > MOST_IN_FLIGHT:
            raise Refusal("overloaded", "The gateway has too many calls in flight.")
        await guard.callers.identify(call)
        if not call.keyed:
            guard.watcher.notice_secret(call)
            if self._rejections.any:
                self._rejections.check(call)
        adapter = place.site.adapter
        if place.priced:
            replay = await _read_priced(call, body, receive)
            guard.interpret(call)
            if call.intent.kind != "free":
                await guard.gate.admit(call, replay)
            request.fields = NO_FIELDS  # A slow provider must not keep them in memory.
        else:
            guard.interpret(call)
            if call.keyed and request.operation in adapter.balance_views:
                raise Answer("own_balance", Reply(200, [JSON]), encode_json(await statements.own_balance(guard, call)))
            if not request.websocket:
                await body.receive(receive, request.header(b"content-length"), None)
        link = await guard.callers.session_of(call) if call.intent.kind == "free" else None
        if place.operation.cache and request.method == "GET" and not request.websocket:
            async with self._cache.turn(call):
                await self._pass(call, body, link, scope, receive, send)
        else:
            await self._pass(call, body, link, scope, receive, send)

    async def _pass(
        self, call: Call, body: Body, link: Link | None, scope: Scope, receive: Receive, send: Send
    ) -> None:
        guard, request = self._guard, call.request
        jobs = guard.watcher.jobs.polled_by(call) if request.operation in call.place.site.adapter.job_polls else []
        reads_reply = bool(call.hold or link or jobs or call.place.operation.cache)
        headers = for_provider(call, reads_reply=reads_reply)
        path = quote(root) + request.path if (root := scope.get("root_path")) else request.path
        scope = {**scope, "path": unquote(path), "raw_path": path.encode(), "headers": headers}
        if request.websocket:
            scope["creditgate"] = call
            await GuardedSocket(guard, call, send).run(self._app, scope, receive)
            return
        listener = partial(self._hear, call, link, jobs) if reads_reply or not call.keyed else None
        scope["creditgate"] = passage = Passage(call, body, receive, send, listener, reads_reply)
        call.doubtful = call.repeat
        try:
            await self._app(scope, passage.receive, passage.send)
        finally:
            if not call.attempts:  # the user's own app, which may have done the work and then failed to answer
                call.attempts, call.doubtful = 1, call.doubtful or not passage.reply
                call.status = call.status or 500
            if passage.reply and not passage.heard:
                passage.reply.complete = False
                await passage.tell_listener()
            if call.hold and not passage.heard:
                await guard.settle(call, None)
        if not passage.started and passage.reply:
            with suppress(Echoed):
                await passage.write(b"", more=True, force=True)

    async def _hear(self, call: Call, link: Link | None, jobs: list[Hold], reply: Reply, body: bytes | None) -> None:
        guard = self._guard
        if not call.keyed and call.secret and call.place.site.settings.base_url:
            self._rejections.note(call, reply, body)
        if call.hold:
            await guard.settle(call, reply, _for_replay(call, body) if call.hold.replay else None)
        elif 200 <= reply.status < 300:
            if call.place.operation.cache and call.request.method == "GET":
                self._cache.keep(call, reply, body)
            if jobs:
                await guard.watcher.jobs.overhear(call, reply, jobs)
            if link:
                await guard.overhear_session(call, reply, link)


def _own_path(scope: Scope) -> bytes:
    """As it was sent, less the prefix that the app is mounted at: its router leaves that out too."""
    path, root = scope["path"], scope.get("root_path")
    raw: bytes = scope.get("raw_path") or b""
    if root and f"{path}/".startswith(f"{root}/"):
        is_as_sent = raw.startswith(quote(root).encode() + b"/")
        return raw.removeprefix(quote(root).encode()) if is_as_sent else quote(path.removeprefix(root)).encode()
    return raw or quote(path).encode()


def _for_replay(call: Call, body: bytes | None) -> bytes | None:
    """What the ledger may keep of a reply."""
    if body is None or len(body) > _LARGEST_REPLAY:
        return None
    return mask(body, call.secret.encode("latin-1")) if len(call.secret) >= SHORTEST_SECRET else body


async def _read_priced(call: Call, body: Body, receive: Receive) -> str:
    """Read a priced call's fields. Returns what names it for replays, if it has an idempotency key."""
    request, adapter = call.request, call.place.site.adapter
    reader = _reader(call)
    if key := call.place.operation.idempotent and request.header(b"idempotency-key"):
        body.hash = hashlib.sha256(repr((key, request.method, request.path, request.query)).encode())
    if not request.websocket:
        priced_by = len(request.headers)
        await body.receive(receive, request.header(b"content-length"), reader)
        del request.headers[priced_by:]  # uvicorn appends trailers, which could change how the body is read
    request.fields, request.size, request.checksum = reader.finish(request.query), body.size, body.checksum
    if adapter.rewrites(request):
        rewritten = adapter.rewrite(request, await body.whole())
        reader = _reader(call)
        reader.feed(rewritten)
        await body.replace(rewritten)
        request.fields = reader.finish(request.query)
    return body.hash.hexdigest() if body.hash else ""


def _reader(call: Call) -> FieldReader:
    site, headers = call.place.site, call.request.headers
    encoded = any(name == b"content-encoding" and value.lower() != b"identity" for name, value in headers)
    content_types = [value for name, value in headers if name == b"content-type"]
    return FieldReader(site.field_names, content_types, encoded=encoded, references=site.counts_tokens)


async def _give(answer: Answer, call: Call, scope: Scope, send: Send) -> None:
    call.status, call.reason = answer.reply.status, answer.reason
    headers, body = answer.reply.headers, answer.body
    if secret := secret_to_hide(call, call.status):
        headers, body = mask_whole(answer.reply, body, secret)
    added = [(b"x-creditgate-reason", answer.reason.encode())] if answer.reason else []
    if answer.reason == "replay":
        added.append((b"x-creditgate-cost", b"0"))
    await respond(scope, send, call.status, [*headers, *added, *cost_headers(call)], body)
