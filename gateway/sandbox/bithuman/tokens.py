"""Scoped tokens and embed tokens, each good for any number of starts within an hour."""

import secrets
from dataclasses import dataclass

from cachetools import LRUCache

from gateway.sandbox.bithuman.sessions import HOUR
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.replies import Refused

SCOPED, EMBED = "sandbox-scoped-", "sandbox-embed-"
TOKENS_KEPT = 10_000


@dataclass(frozen=True, slots=True)
class Grant:
    agent_code: str
    key_alias: str | None = None
    room: str | None = None
    model: str | None = None
    sid: str | None = None


class Tokens:
    def __init__(self, account: Account, prefix: str) -> None:
        self._account, self._prefix = account, prefix
        self._grants: LRUCache[str, tuple[float, Grant]] = LRUCache(TOKENS_KEPT)

    def mint(self, grant: Grant) -> str:
        token = self._prefix + secrets.token_hex(16)
        self._grants[token] = self._account.now + HOUR, grant
        return token

    def grant(self, token: str) -> Grant:
        known = self._grants.get(token)
        if known is None or known[0] <= self._account.now:
            raise Refused(401, "The token is unknown or has expired")
        return known[1]
