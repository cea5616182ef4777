"""Remembers answers, so that an exact repeat of a call is free."""

import hashlib
from dataclasses import dataclass

from cachetools import FIFOCache

from gateway.sandbox.apertis.keys import key_of
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import to_json
from gateway.sandbox.llm.chat import Answer

ANSWERS_KEPT = 1000


@dataclass(frozen=True, slots=True)
class Cached:
    answer: Answer
    headers: dict[str, str]
    at: float


class ResponseCache:
    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings
        self._answers: FIFOCache[bytes, Cached] = FIFOCache(ANSWERS_KEPT)

    def find(self, call: Call) -> Cached | None:
        cached = self._answers.get(_digest(call)) if self._applies(call) else None
        return cached if cached and self._account.now < cached.at + self._settings.response_cache_seconds else None

    def keep(self, call: Call, answer: Answer, headers: dict[str, str]) -> None:
        if self._applies(call):
            self._answers[_digest(call)] = Cached(answer, headers, self._account.now)

    def _applies(self, call: Call) -> bool:
        # A body that was too big to keep cannot be known to be a repeat.
        return bool(self._settings.response_cache_seconds) and call.record.json is not None


def _digest(call: Call) -> bytes:
    return hashlib.sha256(to_json([key_of(call), call.record.path, call.record.json]).encode()).digest()
