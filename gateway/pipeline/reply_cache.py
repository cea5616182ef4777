"""Replies that are given again without asking the provider."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cachetools import TLRUCache, TTLCache

from gateway.clock import Clock
from gateway.pipeline.values import GuardedCall
from gateway.providers.calls import Reply
from gateway.refusal import KnownReply
from gateway.transport.headers import Headers, without
from gateway.watchers.balances import REJECTION_LIFETIME

_CACHE_BYTES = 16_000_000
_STRIKES = 2  # one 401 may be a blip
_LARGEST_REJECTION = 4096
_VARYING = (b"accept", b"accept-language", b"range", b"origin")
_NOT_KEPT = (b"content-encoding", b"content-length", b"set-cookie")

_Kept = tuple[Headers, bytes, float]  # with its lifetime


class ReplyCache:
    """For operations with `cache`. A reply is only ever shown again to the same credential."""

    def __init__(self, clock: Clock) -> None:
        self._replies: TLRUCache[object, _Kept] = TLRUCache(
            _CACHE_BYTES, lambda _, kept, now: now + kept[2], clock.now, lambda kept: len(kept[1]) + 8192
        )
        self._asking: dict[object, asyncio.Event] = {}

    @asynccontextmanager
    async def turn(self, call: GuardedCall) -> AsyncIterator[None]:
        """Raises the cached answer if there is one. Callers that ask at once share one request."""
        name = _name(call)
        if first := self._asking.get(name):
            await first.wait()
        if kept := self._replies.get(name):
            raise KnownReply("cached", 200, kept[0], kept[1])
        mine = self._asking.setdefault(name, asyncio.Event())
        try:
            yield
        finally:
            self._asking.pop(name, None)
            mine.set()

    def keep(self, call: GuardedCall, reply: Reply | None) -> None:
        if reply and reply.status == 200 and reply.body is not None:
            self._replies[_name(call)] = without(reply.headers, *_NOT_KEPT), reply.body, call.route.operation.cache


class Rejections:
    """Providers throttle failed logins by IP address, which all of the gateway's callers share."""

    def __init__(self, clock: Clock) -> None:
        self._seen: TTLCache[object, tuple[int, Headers, bytes]] = TTLCache(2000, REJECTION_LIFETIME, clock.now)
        self.any = False

    def check(self, call: GuardedCall) -> None:
        seen = self._seen.get(_route(call))
        if seen and seen[0] >= _STRIKES:
            raise KnownReply("bad_key", 401, seen[1], seen[2])

    def note(self, call: GuardedCall, reply: Reply) -> None:
        body = reply.body
        refused = reply.status == 401 and not call.route.abilities.is_out_of_money(reply)
        if refused and body is not None and len(body) <= _LARGEST_REJECTION:
            self._seen[_route(call)] = (
                self._seen.get(_route(call), (0,))[0] + 1,
                without(reply.headers, *_NOT_KEPT),
                body,
            )
            self.any = True
        elif self.any:
            self._seen.pop(_route(call), None)
            self.any = bool(self._seen)


def _name(call: GuardedCall) -> object:
    varying = tuple(header for header in call.headers if header[0] in _VARYING)
    name = call.route.upstream.name, call.caller.credential, call.secret, call.route.path, call.query, varying
    return hashlib.sha256(repr(name).encode()).digest()  # of one size, however long the request


def _route(call: GuardedCall) -> object:
    return call.route.upstream.name, call.caller.secret_digest, call.operation or call.route.path[:200]
