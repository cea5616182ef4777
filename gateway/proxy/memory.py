"""Replies that are given again without asking the provider."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cachetools import TLRUCache, TTLCache

from gateway.clock import Clock
from gateway.guard.balances import REJECTION_LIFETIME
from gateway.guard.call import Answer, Call
from gateway.providers.exchange import Reply

_CACHE_BYTES = 16_000_000
_STRIKES = 2  # one 401 may be a blip
_LARGEST_REJECTION = 4096
_VARYING = (b"accept", b"accept-language", b"range", b"origin")
_NOT_KEPT = (b"content-encoding", b"content-length", b"set-cookie")

_Kept = tuple[Reply, bytes, float]  # with its lifetime


class ReplyCache:
    """For operations with `cache`. A reply is only ever shown again to the same credential."""

    def __init__(self, clock: Clock) -> None:
        self._replies: TLRUCache[object, _Kept] = TLRUCache(
            _CACHE_BYTES, lambda _, kept, now: now + kept[2], clock.now, lambda kept: len(kept[1]) + 8192
        )
        self._flights: dict[object, asyncio.Event] = {}

    @asynccontextmanager
    async def turn(self, call: Call) -> AsyncIterator[None]:
        """Raises the cached answer if there is one. Callers that ask at once share one request."""
        name = _name(call)
        if flight := self._flights.get(name):
            await flight.wait()
        if kept := self._replies.get(name):
            raise Answer("cached", kept[0], kept[1])
        mine = self._flights.setdefault(name, asyncio.Event())
        try:
            yield
        finally:
            self._flights.pop(name, None)
            mine.set()

    def keep(self, call: Call, reply: Reply, body: bytes | None) -> None:
        if reply.status == 200 and body is not None:
            self._replies[_name(call)] = _bare(reply), body, call.place.operation.cache


class Rejections:
    """Providers throttle failed logins by IP address, which all of the gateway's callers share."""

    def __init__(self, clock: Clock) -> None:
        self._seen: TTLCache[object, tuple[int, Reply, bytes]] = TTLCache(2000, REJECTION_LIFETIME, clock.now)
        self.any = False

    def check(self, call: Call) -> None:
        strikes, reply, body = self._seen.get(_route(call), (0, None, b""))
        if reply and strikes >= _STRIKES:
            raise Answer("bad_key", reply, body)

    def note(self, call: Call, reply: Reply, body: bytes | None) -> None:
        refused = reply.status == 401 and not call.place.site.adapter.is_out_of_money(reply)
        if refused and body is not None and len(body) <= _LARGEST_REJECTION:
            self._seen[_route(call)] = self._seen.get(_route(call), (0,))[0] + 1, _bare(reply), body
            self.any = True
        elif self.any:
            self._seen.pop(_route(call), None)
            self.any = bool(self._seen)


def _name(call: Call) -> object:
    request = call.request
    varying = tuple(header for header in request.headers if header[0] in _VARYING)
    name = call.place.site.name, call.credential, call.secret, request.path, request.query, varying
    return hashlib.sha256(repr(name).encode()).digest()  # of one size, however long the request


def _route(call: Call) -> object:
    return call.place.site.name, call.secret_digest, call.request.operation or call.request.path[:200]


def _bare(reply: Reply) -> Reply:
    return Reply(reply.status, [header for header in reply.headers if header[0].lower() not in _NOT_KEPT])
