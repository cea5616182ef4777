"""A stand-in for AgentHuman, counted in minutes."""

import math
from dataclasses import dataclass
from decimal import Decimal

from pydantic import PositiveInt

from gateway.sandbox.core.account import ZERO, Session
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.controls import Controls
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, always, reached
from gateway.sandbox.core.settings import Settings

LONGEST_SESSION_MINUTES = 180
PLATFORMS = ("daily", "livekit", "proxy")


class AgentHumanSettings(Settings):
    rate_limit: PositiveInt | None = 60
    concurrency: PositiveInt = 20
    nets_running: bool = False  # AgentHuman does not say whether `total_remaining` allows for running sessions


@dataclass(eq=False, kw_only=True)
class AgentHumanSession(Session):
    metadata: object

    def run_up(self, at: float) -> Decimal:
        return Decimal(math.ceil(self.elapsed(at) / 60))

    def view(self) -> Json:
        return {
            "session_id": self.id,
            "status": "started" if self.live else "ended",
            "duration": math.ceil(self.elapsed(self.account.now if self.ended is None else self.ended)),
            "started_at": timestamp(self.started),
            "ended_at": timestamp(self.ended),
            "expiration": timestamp(self.started + LONGEST_SESSION_MINUTES * 60),
            "metadata": self.metadata,
        }


class AgentHuman(Sandbox):
    settings_type = AgentHumanSettings
    settings: AgentHumanSettings
    tells_retry_after = False

    def empty_room(self, room_name: str) -> None:
        """A room goes by its URL, or by the last part of it."""
        with self.account:
            for session in list(self.account.live.values()):
                if session.room and room_name in (session.room, session.room.rpartition("/")[2]):
                    self._stop(session)

    def controls(self) -> Controls:
        return {**super().controls(), "POST /_sandbox/empty-room": self.empty_room}

    def open(self) -> Routes:
        return {
            "GET /v1/usage": self._usage,
            "POST /v1/sessions": self._start,
            "GET /v1/sessions": self._list,
            "GET /v1/sessions/{id}": lambda call: {"success": True, "session": self._find(call).view()},
            "POST /v1/sessions/{id}/end": self._end,
            "PUT /v1/sessions/{id}/end": self._end,
            "POST /v1/avatars/upload-face": always({"success": True, "avatar_id": "avatar_1"}),
            "POST /v1/avatars/preview": reached,
        }

    def authenticate(self, call: Call) -> None:
        if not self.settings.accepts(call.header("x-api-key")):
            raise Refused(401, "The API key is missing or not valid")

    def error_body(self, refusal: Refused, call: Call) -> Json:
        if refusal.status == 401:
            return {"error": refusal.message}
        if refusal.status == 429:
            return {"success": False, "error": refusal.message}
        code = refusal.code or ("INSUFFICIENT_MINUTES" if refusal.status == 402 else None)
        return {"success": False, "error": {"message": refusal.message} | ({"code": code} if code else {})}

    def _usage(self, _: Call) -> Json:
        remaining, (start, end) = self._remaining(), month_around(self.account.now)
        running = [session for session in self.account.live.values() if isinstance(session, AgentHumanSession)]
        used = self.account.billed
        usage = {
            "period": {"start": timestamp(start), "end": timestamp(end - 1)},
            "included_minutes": {"total": remaining + used, "used": used, "remaining": remaining},
            "purchased_minutes": {"total": 0, "remaining": 0},
            "total_remaining": remaining,
            "active_sessions": [session.view() | {"status": "active"} for session in running],
            "active_minutes": self.account.running,
            "concurrency": self._concurrency(),
            "plan": {"key": "pro", "name": "Pro", "max_session_duration": LONGEST_SESSION_MINUTES, "will_renew": True},
        }
        return {"success": True, "usage": usage}

    def _remaining(self) -> Decimal:
        lag = self.settings.lag
        minutes = (
            self.account.lagging_balance(lag) if self.settings.nets_running else self.account.lagging("funds", lag)
        )
        return max(minutes, ZERO)

    def _concurrency(self) -> dict[str, int]:
        current, most = len(self.account.live), self.settings.concurrency
        return {"current": current, "max": most, "available": max(most - current, 0)}

    def _start(self, call: Call) -> Json:
        room = call.fields.get("room", {})
        if not isinstance(room, dict) or room.get("platform", "livekit") not in PLATFORMS:
            raise Refused(400, f"room must be an object whose platform is one of {', '.join(PLATFORMS)}")
        if self.account.balance <= 0:
            raise Refused(402, "No minutes are left")
        if not self._concurrency()["available"]:
            raise Refused(403, "Too many sessions at once", "CONCURRENCY_LIMIT")
        session = AgentHumanSession(
            account=self.account,
            id=self.account.new_id("sess_"),
            room=str(room["url"]) if "url" in room else None,
            started=self.account.now,
            metadata=call.fields.get("metadata", {}) if call.record.json else {},  # a huge one is not kept
        )
        self.account.live[session.id] = session
        self.account.after(LONGEST_SESSION_MINUTES * 60, lambda: self._stop(session))
        view = session.view() | {"session_token": f"token-{session.id}"}
        if room.get("platform") == "proxy":
            view["room"] = {"roomURL": "ws://rooms.localhost:9", "participantToken": f"token-{session.id}"}
        usage = {"concurrency": self._concurrency(), "minutes": {"total_remaining": self._remaining()}}
        return {"success": True, "message": "Session started", "session": view, "usage": usage}

    def _list(self, call: Call) -> Json:
        views = (session.view() for session in self.account.sessions if isinstance(session, AgentHumanSession))
        wanted = call.query.get("status", "all")
        return {"success": True, "sessions": [view for view in views if wanted in ("all", view["status"])]}

    def _end(self, call: Call) -> Json:
        session = self._find(call)
        self._stop(session)
        view = session.view()
        # The documented reply has no duration, so a client that wants it must read the session.
        shown = ("session_id", "status", "started_at", "ended_at")
        return {"success": True, "session": {name: view[name] for name in shown}}

    def _stop(self, session: Session) -> None:
        if session.live:
            self.account.end(session, session.run_up(self.account.now))

    def _find(self, call: Call) -> AgentHumanSession:
        session = self.account.find(call.params["id"])
        if not isinstance(session, AgentHumanSession):
            raise Refused(404, "No such session")
        return session
