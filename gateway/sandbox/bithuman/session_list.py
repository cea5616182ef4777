"""The account's list of sessions, and terminating a row of it."""

from decimal import Decimal

from gateway.sandbox.bithuman.api_secrets import check_user
from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import HOUR, Sessions
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

WINDOWS = {"all": ("live", "idle", "ended"), "live": ("live",), "recent": ("idle", "ended")}


class SessionList:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings

    def routes(self) -> Routes:
        return {
            "GET /v2/{user}/runtime-sessions": self._list,
            "POST /v2/{user}/runtime-sessions/{id}/terminate": self._terminate,
        }

    def _list(self, call: Call) -> Json:
        check_user(call, self._settings)
        statuses = WINDOWS[call.choice("window", *WINDOWS)]
        kind = call.choice("kind", "all", "conversations", "self_hosted")
        page = call.page(default_limit=50, max_limit=200)
        everything = self._sessions.all()[::-1]
        found = [each for each in everything if each.status in statuses and kind in ("all", _listed_kind(each))]
        live = [each for each in everything if each.status == "live"]
        data = {
            # The list has no paging, so an offset changes nothing.
            "sessions": [self._row(session) for session in found[: page.stop - page.start]],
            "active_count": len(live),
            "live_burn_rate_cr_per_min": sum(session.burn_rate for session in live),
            "credits_this_hour": sum(self._credits_this_hour(session) for session in everything),
        }
        return {"success": True, "data": data}

    def _terminate(self, call: Call) -> Json:
        check_user(call, self._settings)
        if not call.is_json_object and (call.record.size or self._settings.terminate_needs_body):
            raise Refused(400, "The body must be a JSON object, sent as application/json")
        call.text("reason")
        session = next((each for each in self._sessions.all() if each.list_id == call.params["id"]), None)
        if session is None:
            raise Refused(404, "No such session")
        if closed := session.status != "ended":
            self._sessions.terminate(session)
        ended = closed and session.kind in ("embed", "relay")
        return {
            "success": True,
            "data": {"closed": closed, "ended": ended, "self_hosted": session.kind == "self_hosted"},
        }

    def _row(self, session: BithumanSession) -> Json:
        last_seen = session.terminated or session.last_heard or session.ended or session.idle_since
        return {
            "id": session.list_id,
            "agent_code": session.agent_code,
            "billing_type": session.pricing_code,
            "key_alias": session.key_alias,
            "room_name": session.room,
            "started": timestamp(session.started),
            "last_seen": timestamp(last_seen or self._account.now),
            "minutes": round(session.seconds / 60, 2),
            "credits": session.credits,
            "burn_rate_cr_per_min": session.burn_rate,
            "status": session.status,
        }

    def _credits_this_hour(self, session: BithumanSession) -> Decimal:
        since = self._account.now - HOUR
        return ZERO if session.ended is not None and session.ended <= since else session.credits - session.run_up(since)


def _listed_kind(session: BithumanSession) -> str:
    return "self_hosted" if "self_hosted" in (session.kind, session.item) else "conversations"
