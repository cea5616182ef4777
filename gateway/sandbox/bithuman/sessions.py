"""Live sessions of every kind: their billing, and the account's list of them."""

import math
from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.core.account import ZERO, Session
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

HOUR = 3600
PRICING_CODES = {"voice": "usage_agent_chat_on_imaginex", "camera": "usage_agent_video_chat_on_imaginex"}


@dataclass(eq=False, kw_only=True)
class BithumanSession(Session):
    list_id: str
    item: str  # its line in the price list
    model: str | None
    agent_code: str | None
    rate: Decimal
    terminated: bool = False

    @property
    def pricing_code(self) -> str:
        return PRICING_CODES.get(self.item) or f"usage_{self.model}_model_{self.item}".replace("-", "_")

    def sixtieths(self, at: float) -> Decimal:
        """The cost so far, in a unit that keeps it exact. A self-hosted session pays as it reports instead."""
        return ZERO if self.item == "self_hosted" else self.rate * math.floor(self.elapsed(at))

    def run_up(self, at: float) -> Decimal:
        return self.sixtieths(at) // 60

    def row(self) -> Json:
        return {
            "id": self.list_id,
            "agent_code": self.agent_code,
            "billing_type": self.pricing_code,
            "room_name": self.room,
            "started": timestamp(self.started),
            "minutes": round(self.seconds / 60, 2),
            "credits": self.credits,
            "burn_rate_cr_per_min": self.rate,
            "status": "live" if self.live else "ended",
        }


class Sessions:
    def __init__(self, billing: Billing) -> None:
        self.billing, self.account, self.settings = billing, billing.account, billing.settings
        self._carried_sixtieths = ZERO

    def routes(self) -> Routes:
        return {
            "GET /v2/{user}/runtime-sessions": self._list,
            "POST /v2/{user}/runtime-sessions/{id}/terminate": self._terminate,
        }

    def all(self) -> list[BithumanSession]:
        return [session for session in self.account.sessions if isinstance(session, BithumanSession)]

    def find(self, session_id: str) -> BithumanSession:
        session = self.account.find(session_id)
        if not isinstance(session, BithumanSession):
            raise Refused(404, "No such session")
        return session

    def admit(self) -> None:
        self.billing.require()
        if len(self.account.live) >= self.settings.concurrency:
            raise Refused(403, "Too many sessions at once", "CONCURRENCY_LIMIT_REACHED")

    def start(
        self, item: str, model: str | None = None, agent_code: str | None = None, room: str | None = None
    ) -> BithumanSession:
        session = BithumanSession(
            account=self.account,
            id=self.account.new_id("sess_"),
            list_id=self.account.new_id("row_"),
            room=room,
            started=self.account.now,
            item=item,
            model=model,
            agent_code=agent_code,
            rate=self.settings.price(item, model),
        )
        self.account.live[session.id] = session
        return session

    def end(self, session: BithumanSession) -> None:
        if session.live:
            owed = session.sixtieths(self.account.now) + self._carried_sixtieths
            cost, self._carried_sixtieths = divmod(owed, 60)
            self.account.end(session, cost)
            self.billing.note(cost, session.pricing_code, session.agent_code, session.room)

    def _of_user(self, call: Call) -> list[BithumanSession]:
        if call.params["user"] != self.settings.user_id:
            raise Refused(403, "That is another account")
        return self.all()

    def _list(self, call: Call) -> Json:
        window = call.query.get("window", "recent")
        ended_since = {"live": math.inf, "recent": self.account.now - HOUR, "all": -math.inf}.get(window)
        if ended_since is None:
            raise Refused(400, "window must be live, recent or all")
        found = [each for each in reversed(self._of_user(call)) if each.ended is None or each.ended >= ended_since]
        page = call.page(default_limit=50, max_limit=200)
        return {"success": True, "data": {"sessions": [session.row() for session in found[page]]}}

    def _terminate(self, call: Call) -> Json:
        for session in self._of_user(call):
            if session.list_id == call.params["id"]:
                session.terminated |= session.live
                self.end(session)
                return {"success": True, "data": session.row()}
        raise Refused(404, "No such session")
