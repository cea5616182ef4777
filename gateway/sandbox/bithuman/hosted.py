"""Avatars that run at bitHuman: cloud sessions, the scoped tokens that start them, and embeds."""

import secrets
from dataclasses import dataclass

from cachetools import LRUCache

from gateway.sandbox.bithuman.sessions import HOUR, BithumanSession, Sessions
from gateway.sandbox.bithuman.settings import full_model_name
from gateway.sandbox.core.calls import Call, Missing
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

SCOPED, EMBED = "sandbox-scoped-", "sandbox-embed-"
TOKENS_KEPT = 10_000


@dataclass(frozen=True, slots=True)
class Grant:
    agent_code: str
    room: str | None
    expires: float


class Hosted:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions, self._account = sessions, sessions.account
        self._grants: LRUCache[str, Grant] = LRUCache(TOKENS_KEPT)

    def routes(self) -> Routes:
        return {
            "GET /v1/runtime-sessions/{id}": lambda call: _view(self._sessions.find(call.params["id"])),
            "POST /v1/runtime-sessions/{id}/end": self._end,
            "POST /v1/runtime-tokens/mint": self._mint_scoped,
            "POST /v1/embed-tokens/request": self._mint_embed,
        }

    def start_cloud(self, call: Call) -> Json:
        if call.text("mode") not in ("gpu", "cpu"):
            raise Refused(400, "mode must be gpu or cpu")
        if not (call.text("agent_id") or call.text("image")):
            raise Missing(400, "agent_id or image is required")
        call.required("livekit_url")
        call.required("livekit_token")
        room, model = (
            call.required("room_name"),
            full_model_name(call.text("model") or self._sessions.settings.default_model),
        )
        self._sessions.admit()
        session = self._sessions.start("cloud", model, call.text("agent_id"), room)
        return {"avatar_session_started": True, "session_id": session.id, "model": model}

    def start_embed(self, token: str, *, camera: bool) -> BithumanSession:
        grant = self._grant(token, EMBED)
        self._sessions.admit()
        return self._sessions.start(
            "camera" if camera else "voice", None, grant.agent_code, self._account.new_id("web-")
        )

    def check_scoped(self, token: str, call: Call) -> None:
        grant = self._grant(token, SCOPED)
        if call.record.path != "/v1/runtime-tokens/request" or not call.text("mode"):
            raise Refused(403, "A scoped token only starts a cloud avatar")
        if call.text("room_name") != grant.room:
            raise Refused(403, "This token is for another room")

    def _end(self, call: Call) -> Json:
        session = self._sessions.find(call.params["id"])
        self._sessions.end(session)
        return _view(session)

    def _mint_scoped(self, call: Call) -> Json:
        if call.required("scope") != "livekit-cloud":
            raise Refused(400, "scope must be livekit-cloud")
        token = self._mint(SCOPED, call.required("agent_code"), call.required("room_name"))
        return {"scoped_token": token, "expires_at": timestamp(self._grants[token].expires)}

    def _mint_embed(self, call: Call) -> Json:
        call.required("fingerprint")
        token = self._mint(EMBED, call.required("agent_id"), None)
        return {"status": "success", "status_code": 200, "data": {"token": token, "sid": self._account.new_id("sid_")}}

    def _mint(self, prefix: str, agent_code: str, room: str | None) -> str:
        token = prefix + secrets.token_hex(16)
        self._grants[token] = Grant(agent_code, room, self._account.now + HOUR)
        return token

    def _grant(self, token: str, prefix: str) -> Grant:
        grant = self._grants.get(token)
        if grant is None or not token.startswith(prefix) or grant.expires <= self._account.now:
            raise Refused(401, "The token is unknown or has expired")
        return grant


def _view(session: BithumanSession) -> Json:
    return {
        "session_id": session.id,
        "status": "live" if session.live else "ended",
        "model": session.model,
        "billed_seconds": session.seconds,
        "credits": session.credits,
    }
