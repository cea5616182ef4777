"""`Idempotency-Key` on the three generate routes."""

from collections.abc import Callable

from cachetools import LRUCache
from starlette.responses import Response

from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, json_reply
from gateway.sandbox.core.routing import Handler

KEYS_KEPT = 10_000
REPLAYED = {"Idempotency-Replayed": "true"}


class Idempotency:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self._account, self._settings = account, settings
        self._replies: LRUCache[tuple[str, str], tuple[float, int, Json]] = LRUCache(KEYS_KEPT)

    def once(self, submit: Callable[[Call], Json]) -> Handler:
        def submit_once(call: Call) -> Response | Json:
            if first := self._first_reply(call):
                return first
            reply = submit(call)
            self.remember(call, 200, reply)
            return reply

        return submit_once

    def remember(self, call: Call, status: int, body: Json) -> None:
        key = call.header("idempotency-key")
        if key and self._settings.revision != "early" and not self._first_reply(call):
            expires = self._account.now + self._settings.idempotency_seconds
            self._replies[call.record.path, key] = expires, status, body

    def _first_reply(self, call: Call) -> Response | None:
        if known := self._replies.get((call.record.path, call.header("idempotency-key"))):
            expires, status, body = known
            if self._account.now < expires:
                return json_reply(body, status, REPLAYED)
        return None
