"""The routes under `/v1/sessions`."""

from gateway.sandbox.agenthuman.avatars import Avatars
from gateway.sandbox.agenthuman.sessions import AgentHumanSession, Sessions
from gateway.sandbox.core.body import LONGEST_VALUE
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

PLATFORMS = ("daily", "livekit", "proxy")


class SessionRoutes:
    def __init__(self, sessions: Sessions, avatars: Avatars) -> None:
        self._sessions, self._avatars = sessions, avatars

    def routes(self) -> Routes:
        return {
            "POST /v1/sessions": self._start,
            "GET /v1/sessions": self._list,
            "GET /v1/sessions/{id}": self._read,
            "POST /v1/sessions/{id}/end": self._end,
            "PUT /v1/sessions/{id}/end": self._end_by_put,
        }

    def _start(self, call: Call) -> Json:
        room = call.fields.get("room", {})
        if not isinstance(room, dict) or room.get("platform", "livekit") not in PLATFORMS:
            raise Refused(400, f"room must be an object whose platform is one of {', '.join(PLATFORMS)}")
        self._sessions.admit()
        avatar_id = self._avatars.store_if_image(call.text("avatar") or "")
        metadata = call.fields.get("metadata", {})
        session = self._sessions.start(
            str(room["url"]) if "url" in room else None, metadata if len(str(metadata)) <= LONGEST_VALUE else {}
        )
        view = session.view() | {"session_token": f"token-{session.id}"}
        del view["duration"]
        if avatar_id:
            view["avatar_id"] = avatar_id
        if room.get("platform") == "proxy":
            view["room"] = {"roomURL": "ws://rooms.localhost:9", "participantToken": f"token-{session.id}"}
        minutes = {"total_remaining": self._sessions.minutes.report(lag=0)["total_remaining"]}
        usage = {"concurrency": self._sessions.concurrency(), "minutes": minutes}
        return {"success": True, "message": "Session started", "session": view, "usage": usage}

    def _list(self, call: Call) -> Json:
        wanted = call.choice("status", "all", "started", "ended")
        views = (each.view() | ({} if each.live else {"billing": _billing(each)}) for each in self._sessions.all())
        return {"success": True, "sessions": [view for view in views if wanted in ("all", view["status"])]}

    def _read(self, call: Call) -> Json:
        return {"success": True, "session": self._sessions.find(call.params["id"]).view()}

    def _end(self, call: Call) -> Json:
        session = self._sessions.find(call.params["id"])
        self._sessions.end(session)
        view = session.view()
        # The documented reply has no duration, so a client that wants it must read the session.
        shown = ("session_id", "status", "started_at", "ended_at")
        return {"success": True, "session": {name: view[name] for name in shown}}

    def _end_by_put(self, call: Call) -> Json:
        if not self._sessions.settings.takes_put:
            raise Refused(404, f"No route for PUT {call.record.path}")
        return self._end(call) | {"message": "Session ended"}


def _billing(session: AgentHumanSession) -> Json:
    sources = {"included": session.credits - session.from_purchased, "purchased": session.from_purchased}
    return {"minutes_consumed": session.credits, "sources": sources}
