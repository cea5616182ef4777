"""Preview links, each of which lets a browser start one session without any call to the API."""

import secrets

from cachetools import LRUCache

from gateway.sandbox.agenthuman.avatars import FILE_HOST
from gateway.sandbox.agenthuman.sessions import AgentHumanSession, Sessions
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes

LINKS_KEPT = 10_000
LINK_SECONDS = 300


class Previews:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions, self._account = sessions, sessions.account
        self._expiries: LRUCache[str, float] = LRUCache(LINKS_KEPT)

    def routes(self) -> Routes:
        return {"POST /v1/avatars/preview": self._mint}

    def open(self, url: str) -> AgentHumanSession:
        if url not in self._expiries or self._expiries[url] <= self._account.now:
            raise ValueError("the link is unknown, used or expired")
        self._sessions.admit()
        del self._expiries[url]
        room = self._account.new_id("preview-")
        return self._sessions.start(room, {}, is_billed=self._sessions.settings.bills_previews)

    def _mint(self, _: Call) -> Json:
        url = f"{FILE_HOST}/preview/{secrets.token_hex(16)}"
        self._expiries[url] = self._account.now + LINK_SECONDS
        return {"success": True, "url": url}
